//! Telling the kernel what has changed behind its back.
//!
//! A notice can wait, past any signal, for a lock that a request holds. If the daemon dies just then,
//! that thread lives on until a successor has answered the request. So such notices are sent by one
//! thread that shares no descriptor with the others: the repository and the control socket are then
//! free, and the keeper sees the daemon gone.

use std::collections::VecDeque;
use std::fs::File;
use std::io::IoSlice;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::errno::Errno;
use rustc_hash::FxHashSet;

use crate::apart::keep_only;
use crate::error::Result;
use crate::lock::{Condvar, Mutex};
use crate::object::Name;
use crate::view::Ino;

// The codes of `enum fuse_notify_code`.
const INVAL_INODE: u32 = 2;
const INVAL_ENTRY: u32 = 3;
const STORE: u32 = 4;
const RESEND: u32 = 7;
const PRUNE: u32 = 9;
const OUT_HEADER_BYTES: usize = 16;

/// What the kernel is to forget.
pub(super) enum Notice {
    /// A file's pages or a directory's listing, and its attributes. Dirty pages are written first.
    Contents(Ino),
    Name(Ino, Name),
    /// Those of these inodes that are not in use. It is refused before Linux 6.18.
    Unused(Vec<Ino>),
}

pub(super) struct Notifier {
    device: File,
    queue: Arc<Queue>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Queue {
    state: Mutex<QueueState>,
    changed: Condvar,
}

#[derive(Default)]
struct QueueState {
    waiting: VecDeque<Notice>,
    /// The inodes whose contents are among those.
    waiting_contents: FxHashSet<Ino>,
    /// The inode whose contents are being sent.
    sending_contents: Option<Ino>,
    posted: u64,
    taken: u64,
    sent: u64,
    is_stopped: bool,
}

impl Notifier {
    pub fn start(device: File) -> Result<Self> {
        let queue = Arc::<Queue>::default();
        let fd = device.as_raw_fd();
        let (is_alone, wait) = mpsc::channel::<()>();
        let own_queue = queue.clone();
        let thread = std::thread::Builder::new().name("notify".into()).spawn(move || {
            keep_only(&[fd]);
            drop(is_alone);
            // SAFETY: it is open in this thread's own table, or else until `drop` has joined it.
            own_queue.send_all(unsafe { BorrowedFd::borrow_raw(fd) });
        })?;
        // Nothing is ever sent: it fails once the sender has been dropped.
        _ = wait.recv();
        Ok(Self { device, queue, thread: Some(thread) })
    }

    /// It never waits.
    pub fn post(&self, notice: Notice) {
        let mut state = self.queue.state.lock();
        if matches!(notice, Notice::Contents(ino) if !state.waiting_contents.insert(ino)) {
            return;
        }
        state.waiting.push_back(notice);
        state.posted += 1;
        self.queue.changed.notify_all();
    }

    /// Returns once all that has been posted has been sent, or after `limit`.
    pub fn wait(&self, limit: Duration) {
        let mut state = self.queue.state.lock();
        let posted = state.posted;
        state.wait_while_for(&self.queue.changed, |state| state.sent < posted, limit);
    }

    /// Whether the kernel may still have contents of the inode that it is to forget.
    pub fn is_behind_with(&self, ino: Ino) -> bool {
        let state = self.queue.state.lock();
        state.sending_contents == Some(ino) || state.waiting_contents.contains(&ino)
    }

    /// Returns once no notice is under way, and none will be. The process can then end.
    pub fn stop(&self) {
        let mut state = self.queue.state.lock();
        state.is_stopped = true;
        self.queue.changed.notify_all();
        state.wait_while(&self.queue.changed, |state| state.sent < state.taken);
    }

    /// Has the kernel forget an inode's attributes, which waits for no request. Says whether the
    /// kernel may have that inode.
    pub fn forget_attributes(&self, ino: Ino) -> bool {
        send(&self.device, INVAL_INODE, &[&ino.0.to_ne_bytes(), &(-1i64).to_ne_bytes(), &[0; 8]])
            != Err(Errno::ENOENT)
    }

    /// Gives the kernel a file's first bytes. It waits for any read of them.
    pub fn store(&self, ino: Ino, bytes: &[u8]) {
        let size = (bytes.len() as u32).to_ne_bytes();
        // Otherwise they are read.
        _ = send(&self.device, STORE, &[&ino.0.to_ne_bytes(), &[0; 8], &size, &[0; 4], bytes]);
    }
}

impl Drop for Notifier {
    fn drop(&mut self) {
        self.stop();
        if let Some(thread) = self.thread.take() {
            // A panic has been logged by the thread itself.
            _ = thread.join();
        }
    }
}

impl Queue {
    fn send_all(&self, device: BorrowedFd) {
        let mut state = self.state.lock();
        loop {
            state.wait_while(&self.changed, |state| state.waiting.is_empty() && !state.is_stopped);
            let Some(notice) = state.waiting.pop_front().filter(|_| !state.is_stopped) else {
                return;
            };
            if let Notice::Contents(ino) = notice {
                state.waiting_contents.remove(&ino);
                state.sending_contents = Some(ino);
            }
            state.taken += 1;
            drop(state);
            // It fails if the kernel has nothing to forget, or the mount has ended.
            _ = notice.send(device);
            state = self.state.lock();
            state.sending_contents = None;
            state.sent += 1;
            self.changed.notify_all();
        }
    }
}

impl Notice {
    fn send(&self, device: BorrowedFd) -> nix::Result<()> {
        match self {
            Self::Contents(ino) => send(device, INVAL_INODE, &[&ino.0.to_ne_bytes(), &[0; 16]]),
            Self::Name(dir, name) => {
                let length = (name.as_bytes().len() as u32).to_ne_bytes();
                send(
                    device,
                    INVAL_ENTRY,
                    &[&dir.0.to_ne_bytes(), &length, &[0; 4], name.as_bytes(), &[0]],
                )
            }
            Self::Unused(inodes) => {
                let numbers = Vec::from_iter(inodes.iter().flat_map(|ino| ino.0.to_ne_bytes()));
                send(device, PRUNE, &[&(inodes.len() as u32).to_ne_bytes(), &[0; 12], &numbers])
            }
        }
    }
}

/// Has the kernel queue again the requests that were read and never answered.
pub(super) fn resend(device: impl AsFd) -> nix::Result<()> {
    send(device, RESEND, &[])
}

/// A notice is a reply to request 0, with its code in place of the error.
fn send(device: impl AsFd, code: u32, parts: &[&[u8]]) -> nix::Result<()> {
    let body = parts.concat();
    let length = (OUT_HEADER_BYTES + body.len()) as u32;
    let header = [length, code, 0, 0].map(u32::to_ne_bytes);
    nix::sys::uio::writev(device, &[IoSlice::new(header.as_flattened()), IoSlice::new(&body)])
        .map(drop)
}
