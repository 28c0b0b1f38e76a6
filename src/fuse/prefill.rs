//! Gives the kernel a small stored file's bytes when it is first opened, which saves its `read`.
//!
//! Storing a page waits, past any signal, for a read of that page to be answered. A daemon that was
//! killed at that moment would never end. So only the very first open of an inode stores pages, and
//! no other open of it is answered meanwhile: nothing can be reading it.

use fuser::{INodeNo, InitFlags};

use super::serving::Requests;
use crate::lock::{Mutex, Rank};
use crate::view::Ino;

/// The most that is loaded for a file that may be opened and never read.
const MAX_PREFILLED_BYTES: u64 = 128 << 10;

/// One of these, chosen by inode, is held while an open finds out whether it is the first.
pub(super) struct Gates([Mutex<()>; 13]);

impl Default for Gates {
    fn default() -> Self {
        Self([const { Mutex::new(Rank::Prefill, ()) }; _])
    }
}

impl Requests {
    /// Must precede the answer to every open.
    pub(super) fn prefill(&self, ino: Ino) {
        // Kernels before 6.11 may leave rubbish after the end of a stored page, for a mapping to
        // see. This capability came with 6.12.
        if !self.capabilities.contains(InitFlags::FUSE_ALLOW_IDMAP) {
            return;
        }
        let view = &self.connection.view;
        let file = view.unopened_file(ino).filter(|file| file.size <= MAX_PREFILLED_BYTES);
        // What is damaged, or would have to be fetched, is left for the `read`.
        let source = view.repo().store.local();
        let bytes = file.and_then(|file| file.read(&source, 0, file.size as usize).ok());
        let _gate = self.gates.0[ino.0 as usize % self.gates.0.len()].lock();
        if view.mark_opened(ino)
            && let Some(bytes) = bytes.filter(|bytes| !bytes.is_empty())
        {
            self.connection.notify(|kernel| kernel.store(INodeNo(ino.0), 0, &bytes));
        }
    }
}
