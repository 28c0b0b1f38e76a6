//! A daemon's end of the link to its keeper.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::keeper_protocol::{
    Briefing, KeptMount, NO_FILES, ToDaemon, ToKeeper, receive_with_files, send_with_files,
};
use super::socket::has_hung_up;
use crate::error::{Error, Result};
use crate::lock::Mutex;

pub(super) struct KeeperLink {
    socket: UnixStream,
    /// Held while a message and its files are sent.
    sending: Mutex<()>,
    /// Set once the keeper is expected to hang up.
    is_leaving: AtomicBool,
    pub briefing: Briefing,
}

/// What a daemon starts with.
#[derive(Default)]
pub(super) struct Inheritance {
    pub mounts: Vec<(KeptMount, Vec<File>)>,
    /// The socket of the command for which the keeper was started.
    pub first_command: Option<UnixStream>,
}

impl KeeperLink {
    pub fn open(socket: UnixStream) -> Result<(Self, Inheritance)> {
        let mut inheritance = Inheritance::default();
        while let Some((message, mut files)) = receive_with_files(&socket)? {
            match message {
                ToDaemon::Mount(mount) => inheritance.mounts.push((mount, files)),
                ToDaemon::Start(briefing) => {
                    inheritance.first_command = files.pop().map(|file| OwnedFd::from(file).into());
                    let link = Self {
                        socket,
                        sending: Mutex::default(),
                        is_leaving: false.into(),
                        briefing,
                    };
                    return Ok((link, inheritance));
                }
                ToDaemon::Stop(_) => {}
            }
        }
        Err(Error::failed("the keeper ended as the daemon started"))
    }

    /// A keeper that has died is reported by whoever waits for its signals.
    pub fn tell(&self, message: &ToKeeper) {
        _ = self.send(message, NO_FILES);
    }

    pub fn send(&self, message: &ToKeeper, files: &[impl AsFd]) -> Result<()> {
        let _sending = self.sending.lock();
        if matches!(message, ToKeeper::Replace | ToKeeper::Ending(_)) {
            self.is_leaving.store(true, SeqCst);
        }
        send_with_files(&self.socket, message, files)
    }

    /// The next signal that the keeper passes on. `None` once it has hung up.
    pub fn next_signal(&self) -> Option<i32> {
        loop {
            if let (ToDaemon::Stop(signal), _) = receive_with_files(&self.socket).ok()?? {
                return Some(signal);
            }
        }
    }

    pub fn has_died(&self) -> bool {
        !self.is_leaving.load(SeqCst) && has_hung_up(&self.socket)
    }
}
