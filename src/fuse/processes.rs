//! What `/proc` tells of the processes that use a mount.
//!
//! A process that has just ended, or that is another user's, is passed over.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};

use crate::mount_table::MountDevice;
use crate::object::quote;
use crate::view::Ino;

/// Looking at a process waits while that is in `exec`, where it may be stuck on some other mount.
const MAX_SEARCH: Duration = Duration::from_secs(2);

/// The processes that have a file, a mapping or their directory in the mount, as far as visible.
pub(crate) fn users_of(point: &Path) -> Vec<String> {
    paths_in(Path::new("/proc")).filter_map(|process| describe_user(&process, point)).collect()
}

/// The name and id of the process whose directory in `/proc` this is, if it uses the mount.
fn describe_user(process: &Path, point: &Path) -> Option<String> {
    let pid = pid_of(process)?;
    let fixed = ["cwd", "root", "exe"].into_iter().map(|link| process.join(link));
    let mut links =
        fixed.chain(paths_in(&process.join("fd"))).chain(paths_in(&process.join("map_files")));
    if !links.any(|link| fs::read_link(link).is_ok_and(|path| path.starts_with(point))) {
        return None;
    }
    let name = fs::read(process.join("comm")).ok()?;
    Some(format!("{} (pid {pid})", quote(name.trim_ascii_end())))
}

/// The files of a mount for which some process has a descriptor that can write, as far as they
/// are found within `MAX_SEARCH`.
pub(super) fn open_for_writing(device: MountDevice) -> Vec<Ino> {
    let end = Instant::now() + MAX_SEARCH;
    let (finder, found) = mpsc::channel();
    let search = move || {
        let processes = paths_in(Path::new("/proc")).filter(|process| pid_of(process).is_some());
        let links = processes.flat_map(|process| paths_in(&process.join("fd")));
        let mut files = links.filter_map(|link| written_through(&link, device));
        files.try_for_each(|file| finder.send(file))
    };
    // Without the thread none is found, and what a missed writer writes is kept all the same.
    _ = std::thread::Builder::new().name("writers".into()).spawn(search);
    let next = || found.recv_timeout(end.saturating_duration_since(Instant::now())).ok();
    std::iter::from_fn(next).collect()
}

fn written_through(link: &Path, device: MountDevice) -> Option<Ino> {
    // The link's own mode says how the file was opened.
    if fs::symlink_metadata(link).ok()?.mode() & libc::S_IWUSR == 0 {
        return None;
    }
    // This asks no server, which might have stalled.
    let file = statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::INO).ok()?;
    (makedev(file.stx_dev_major, file.stx_dev_minor) == device.0).then_some(Ino(file.stx_ino))
}

fn pid_of(process: &Path) -> Option<u32> {
    process.file_name()?.to_str()?.parse().ok()
}

/// As much of a directory as can be read.
fn paths_in(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}
