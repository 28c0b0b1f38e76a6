//! Gives the kernel a small stored file's bytes when it is first opened, which saves its `read`.
//!
//! Storing a page waits, past any signal, for a read of that page to be answered. A daemon that was
//! killed at that moment would never end. So only the very first open of an inode stores pages, and
//! no other open of it is answered meanwhile: nothing can be reading it.

use fuser::InitFlags;

use super::connection::Connection;
use crate::lock::{Mutex, Rank};
use crate::view::Ino;

/// The most that is loaded for a file that may be opened and never read.
const MAX_PREFILLED_BYTES: u64 = 128 << 10;

/// The number of locks, of which an inode's number chooses one.
const LOCKS: usize = 13;

pub(super) struct Prefill {
    /// One is held from the moment that an open is found to be the first until its pages are stored.
    locks: [Mutex<()>; LOCKS],
}

impl Prefill {
    pub fn new() -> Self {
        Self { locks: [const { Mutex::new(Rank::Prefill, ()) }; LOCKS] }
    }

    /// Must precede the answer to every open.
    pub fn on_open(&self, connection: &Connection, ino: Ino) {
        // Kernels before 6.11 may leave rubbish after the end of a stored page, for a mapping to
        // see. This capability came with 6.12.
        if !connection.capabilities.contains(InitFlags::FUSE_ALLOW_IDMAP) {
            return;
        }
        let view = &connection.view;
        let file = view.unopened_file(ino).filter(|file| file.size <= MAX_PREFILLED_BYTES);
        // What is damaged, or would have to be fetched, is left for the `read`.
        let source = view.repo().store.local();
        let bytes = file.and_then(|file| file.read(&source, 0, file.size as usize).ok());
        let _lock = self.locks[ino.0 as usize % LOCKS].lock();
        if view.mark_opened(ino)
            && let Some(bytes) = bytes
            && !bytes.is_empty()
        {
            connection.notifier.store(ino, &bytes);
        }
    }
}
