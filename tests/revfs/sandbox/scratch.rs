//! A scratch directory, and the end of the mounts and daemons in it.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use tempfile::TempDir;

/// Dropping it unmounts all that is mounted in it, which also ends the daemons.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        assert!(Path::new("/dev/fuse").exists(), "the tests need /dev/fuse");
        assert!(nix::unistd::geteuid().is_root(), "the tests need root; run scripts/test");
        isolate_mounts();
        let dir = tempfile::Builder::new().prefix("revfs-test-").tempdir().unwrap();
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o755)).unwrap();
        Self(dir)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// Forcing the mounts off frees whatever is stuck in them.
    pub fn unmount_all(&self) {
        let mounts = fs::read_to_string("/proc/thread-self/mounts").unwrap();
        let points = mounts.lines().rev().filter_map(|line| line.split(' ').nth(1));
        for point in points.map(|point| PathBuf::from(point.replace("\\040", " "))) {
            if point.starts_with(self.path()) {
                // The mount may have ended since it was listed.
                _ = umount2(&point, MntFlags::MNT_FORCE | MntFlags::MNT_DETACH);
            }
        }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.unmount_all();
        // Each daemon holds its repository's lock until it has ended.
        let start = Instant::now();
        for entry in fs::read_dir(self.path()).into_iter().flatten().flatten() {
            let Ok(lock) = File::open(entry.path().join("lock")) else { continue };
            while lock.try_lock().is_err() && start.elapsed() < Duration::from_secs(20) {
                std::thread::sleep(Duration::from_millis(5));
            }
        }
    }
}

/// Gives this thread, and the threads and processes that it starts, mounts of their own. A test
/// that copied a shared namespace would keep the mounts of all the others alive.
fn isolate_mounts() {
    thread_local!(static ISOLATED: () = {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        let none = None::<&str>;
        mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
    });
    ISOLATED.with(|()| {});
}
