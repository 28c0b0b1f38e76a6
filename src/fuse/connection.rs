//! One live connection to the kernel, and telling the kernel what has changed behind its back.

use std::num::NonZero;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use fuser::{Config, INodeNo, Notifier, Session, SessionACL};
use nix::sched::{CloneFlags, unshare};

use super::Ownership;
use super::files::OpenFiles;
use super::pacer::Pacer;
use super::serving::Requests;
use crate::error::{Context, Result};
use crate::history::{Observer, RevNo};
use crate::mount_table::MountDevice;
use crate::view::{Ino, Landmarks, View};
use crate::work::{NodeId, Stale, Watcher};

const READ_AHEAD_KIB: &str = "1024";
const FUSE_NOTIFY_PRUNE: u32 = 9;
const PRUNE_BATCH: usize = 4096;
/// The folders beside `revs/` that have files from revisions in them.
const SHOWING_REVISIONS: [&str; 3] = ["history", "changes", "info"];

pub(crate) struct Connection {
    pub view: View,
    pub device: MountDevice,
    pub point: PathBuf,
    pub(super) ownership: Ownership,
    pub(super) pacer: Pacer,
    /// The files that are open for both reading and writing, as a shared mapping requires.
    pub(super) mappable: OpenFiles,
    pub(super) write_only: OpenFiles,
    notifier: OnceLock<Notifier>,
    landmarks: Landmarks,
}

impl Connection {
    /// Greets the kernel on `fd`. The function that is returned serves until the mount ends.
    pub fn open(
        view: View,
        fd: OwnedFd,
        (device, point): (MountDevice, PathBuf),
        ownership: Ownership,
    ) -> Result<(Arc<Self>, impl FnOnce() -> Result<()> + Send)> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let threads = (2 * cores).clamp(4, 16);
        let landmarks = view.landmarks()?;
        let pacer = Pacer::new(fd.try_clone()?, threads, cores);
        let (mappable, write_only, notifier) = Default::default();
        let this = Arc::new(Self {
            view,
            device,
            point,
            ownership,
            pacer,
            mappable,
            write_only,
            notifier,
            landmarks,
        });

        let mut config = Config::default();
        config.n_threads = Some(threads);
        // The kernel decides who may use the mount.
        let session = Session::from_fd(Requests::new(this.clone()), fd, SessionACL::All, config)
            .context(|| "the kernel refused the connection")?;
        this.notifier.get_or_init(|| session.notifier());
        let weak = Arc::downgrade(&this);
        this.view.repo().history.observe(weak.clone());
        this.view.work().watch(weak);
        // Only root may raise it. The default of 128 KiB makes large reads slower, and no more.
        let (major, minor) = (libc::major(device.0), libc::minor(device.0));
        _ = std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), READ_AHEAD_KIB);
        Ok((this, move || Ok(session.run()?)))
    }

    /// Whether the kernel has let go of the mount.
    pub fn is_closed(&self) -> bool {
        self.pacer.is_closed()
    }

    /// Asks the kernel to forget what a walk of history has left behind. It keeps whatever is in use.
    pub fn shed_inodes(&self) {
        for inodes in self.view.left_behind().chunks(PRUNE_BATCH) {
            // fuser has no call for this: a `fuse_out_header`, a `fuse_notify_prune_out`, the numbers.
            let (length, count) = (32 + 8 * inodes.len() as u32, inodes.len() as u32);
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
    fn flush_by_path(&self, node: NodeId, path: &Path) -> bool {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
        let file = std::fs::File::options().read(true).custom_flags(flags).open(path);
        let opened = file.and_then(|file| file.metadata());
        opened.is_ok_and(|opened| {
            (opened.dev(), opened.ino()) == (self.device.0, Ino::of_work(node).0)
        })
    }
}

impl Observer for Connection {
    fn history_changed(&self, removed: &[RevNo]) {
        for ino in [self.landmarks.root, self.landmarks.revs] {
            // A negative offset drops only the attributes, which never waits for a request.
            self.notify(|kernel| kernel.inval_inode(INodeNo(ino.0), -1, 0));
        }
        for number in removed {
            self.notify(|kernel| {
                kernel.inval_entry(INodeNo(self.landmarks.revs.0), number.to_string().as_ref())
            });
        }
        // What the kernel has cached below these would keep the removed data from being collected.
        for name in SHOWING_REVISIONS.into_iter().filter(|_| !removed.is_empty()) {
            self.notify(|kernel| kernel.inval_entry(INodeNo(self.landmarks.root.0), name.as_ref()));
        }
    }
}

impl Watcher for Connection {
    /// A thread that waits for the mount while it holds the device could never be killed: the
    /// connection would outlive the threads that serve it. So the files are flushed from a thread
    /// with no descriptors. Invalidating, which also flushes, is left for those it cannot open.
    fn flush_mappings(&self) -> Result<()> {
        let nodes = self.mappable.nodes();
        let with_path = |node: NodeId| {
            Some((node, self.point.join(self.view.path_in_mount(&self.view.work().path(node)?))))
        };
        let mut files: Vec<_> = nodes.into_iter().filter_map(with_path).collect();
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
        files.iter().for_each(|(node, _)| self.forget_contents(Ino::of_work(*node)));
        Ok(())
    }

    fn open_for_writing(&self) -> Vec<NodeId> {
        [self.mappable.nodes(), self.write_only.nodes()].concat()
    }

    fn invalidate(&self, stale: &[Stale]) {
        for item in stale {
            match item {
                Stale::Directory(dir) => self.forget_contents(self.view.ino_of_work(*dir)),
                Stale::Name(dir, name) => {
                    self.notify(|kernel| {
                        kernel.inval_entry(INodeNo(self.view.ino_of_work(*dir).0), name.as_os_str())
                    });
                }
            }
        }
    }
}
