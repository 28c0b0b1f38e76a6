//! One live connection to the kernel, and telling the kernel what has changed behind its back.

use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use nix::sched::{CloneFlags, unshare};

use super::open_files::OpenFiles;
use super::ownership::Ownership;
use super::pacer::Pacer;
use crate::error::Result;
use crate::history::{Observer, RevNo};
use crate::mount_table::MountDevice;
use crate::view::{Ino, View, WatchedFolders};
use crate::work::{NodeId, Stale, Watcher};

const FUSE_NOTIFY_PRUNE: u32 = 9;
/// A `fuse_out_header` and a `fuse_notify_prune_out`.
const PRUNE_HEADER_BYTES: u32 = 32;
const PRUNE_BATCH: usize = 4096;
/// The folders beside `revs/` that have files from revisions in them.
const SHOWING_REVISIONS: [&str; 3] = ["history", "changes", "info"];

/// Where the kernel has attached a mount.
pub(crate) struct MountPlace {
    pub device: MountDevice,
    pub point: PathBuf,
}

pub(crate) struct Connection {
    pub view: View,
    pub device: MountDevice,
    pub point: PathBuf,
    pub(super) ownership: Ownership,
    pub(super) pacer: Pacer,
    pub(super) open_files: OpenFiles,
    /// Set once the kernel has been greeted.
    notifier: OnceLock<Notifier>,
    watched_folders: WatchedFolders,
}

impl Connection {
    pub(super) fn new(
        view: View,
        place: MountPlace,
        ownership: Ownership,
        pacer: Pacer,
    ) -> Result<Self> {
        Ok(Self {
            watched_folders: view.watched_folders()?,
            view,
            device: place.device,
            point: place.point,
            ownership,
            pacer,
            open_files: OpenFiles::default(),
            notifier: OnceLock::new(),
        })
    }

    /// From now on, the kernel is told of changes to history and to the layer.
    pub(super) fn start_notifying(self: &Arc<Self>, notifier: Notifier) {
        self.notifier.get_or_init(|| notifier);
        let weak = Arc::downgrade(self);
        self.view.repo().history.observe(weak.clone());
        self.view.work().watch(weak);
    }

    /// Whether the kernel has let go of the mount.
    pub fn is_closed(&self) -> bool {
        self.pacer.is_closed()
    }

    /// Asks the kernel to forget what a walk of history has left behind. It keeps whatever is in use.
    pub fn shed_inodes(&self) {
        for inodes in self.view.left_behind().chunks(PRUNE_BATCH) {
            // fuser has no call for this: a `fuse_out_header`, a `fuse_notify_prune_out`, the numbers.
            let count = inodes.len() as u32;
            let length = PRUNE_HEADER_BYTES + size_of_val(inodes) as u32;
            let header = [length, FUSE_NOTIFY_PRUNE, 0, 0, count, 0, 0, 0].map(u32::to_ne_bytes);
            let mut message = header.as_flattened().to_vec();
            message.extend(inodes.iter().flat_map(|ino| ino.0.to_ne_bytes()));
            // Before Linux 6.18 it is refused, and the kernel forgets only when memory is short.
            _ = nix::unistd::write(&self.pacer.device, &message);
        }
    }

    pub(super) fn notify(&self, send: impl FnOnce(&Notifier) -> std::io::Result<()>) {
        // `ENOENT` means that the kernel has nothing to forget.
        if let Some(Err(error)) = self.notifier.get().map(send)
            && error.raw_os_error() != Some(libc::ENOENT)
            && !self.is_closed()
        {
            tracing::warn!("cannot update the kernel's cache: {error}");
        }
    }

    fn forget_contents(&self, ino: Ino) {
        self.notify(|kernel| kernel.inval_inode(INodeNo(ino.0), 0, 0));
    }

    /// Opens and closes a file through the mount, which makes the kernel write its dirty pages.
    /// Says whether that worked.
    fn flush_by_path(&self, node: NodeId, path: &Path) -> bool {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
        let file = std::fs::File::options().read(true).custom_flags(flags).open(path);
        let opened = file.and_then(|file| file.metadata());
        // The path may have come to lead elsewhere. The caller has another way for any failure.
        opened.is_ok_and(|opened| {
            opened.dev() == self.device.0 && opened.ino() == Ino::of_work(node).0
        })
    }
}

impl Observer for Connection {
    fn history_changed(&self, removed: &[RevNo]) {
        for ino in [self.watched_folders.root, self.watched_folders.revs] {
            // A negative offset drops only the attributes, which never waits for a request.
            self.notify(|kernel| kernel.inval_inode(INodeNo(ino.0), -1, 0));
        }
        if removed.is_empty() {
            return;
        }
        for number in removed {
            self.notify(|kernel| {
                kernel
                    .inval_entry(INodeNo(self.watched_folders.revs.0), number.to_string().as_ref())
            });
        }
        // What the kernel has cached below these would keep the removed data from being collected.
        for name in SHOWING_REVISIONS {
            self.notify(|kernel| {
                kernel.inval_entry(INodeNo(self.watched_folders.root.0), name.as_ref())
            });
        }
    }
}

impl Watcher for Connection {
    /// A thread that waits for the mount while it holds the device could never be killed: the
    /// connection would outlive the threads that serve it. So the files are flushed from a thread
    /// with no descriptors. Invalidating, which also flushes, is left for those it cannot open.
    fn flush_mappings(&self) -> Result<()> {
        let mut files = Vec::new();
        for node in self.open_files.mappable() {
            // A file with no name is in no snapshot.
            if let Some(path) = self.view.work().path(node) {
                files.push((node, self.point.join(self.view.path_in_mount(&path))));
            }
        }
        if files.is_empty() || self.is_closed() {
            return Ok(());
        }
        std::thread::scope(|scope| {
            scope.spawn(|| {
                if unshare(CloneFlags::CLONE_FILES).is_ok() {
                    // SAFETY: this thread now has its own copy of the descriptor table, and uses
                    // none of the descriptors that it inherited.
                    unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
                    files.retain(|(node, path)| !self.flush_by_path(*node, path));
                }
            });
        });
        for (node, _) in files {
            self.forget_contents(Ino::of_work(node));
        }
        Ok(())
    }

    fn open_for_writing(&self) -> Vec<NodeId> {
        self.open_files.writable()
    }

    fn invalidate(&self, stale: &[Stale]) {
        for item in stale {
            match item {
                Stale::Directory(node) | Stale::File(node) => {
                    self.forget_contents(self.view.ino_of_work(*node))
                }
                Stale::Name(dir, name) => {
                    self.notify(|kernel| {
                        kernel.inval_entry(INodeNo(self.view.ino_of_work(*dir).0), name.as_os_str())
                    });
                }
            }
        }
    }
}
