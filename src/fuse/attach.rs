//! Making and removing the kernel's end of a mount: directly as root, by `fusermount3` otherwise.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, TryLockError};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags};
use nix::unistd::{getgid, getuid};
use serde::{Deserialize, Serialize};

use super::processes::users_of;
use crate::descriptors::receive_with_fd;
use crate::error::{Error, Result};
use crate::mount_table::{FILESYSTEM_TYPE, MountRecord};

const MAX_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct AttachOptions {
    pub read_only: bool,
    pub allow_other: bool,
    pub no_exec: bool,
}

pub(crate) fn open_device() -> Result<File> {
    File::options().read(true).write(true).open("/dev/fuse").map_err(|error| {
        let hint = match error.kind() {
            std::io::ErrorKind::PermissionDenied => {
                "it should have mode 666; ask the administrator"
            }
            _ => "load the driver with `modprobe fuse`; a container needs `--device /dev/fuse`",
        };
        Error::from(error).during("cannot open /dev/fuse").with_hint(hint)
    })
}

/// Mounts at `point`, and returns the descriptor on which requests arrive.
pub(crate) fn attach(repository: &Path, point: &Path, options: AttachOptions) -> Result<OwnedFd> {
    let device = open_device()?;
    let _lock = lock_parent(point);
    if MountRecord::at(point)?.is_some() {
        return Err(Error::failed("it is already a revfs mount")
            .with_hint("unmount it first, or choose another directory"));
    }
    // A racing mount that made the directory removes it when it loses.
    fs::create_dir_all(point)?;
    let checks =
        if options.allow_other { "default_permissions,allow_other" } else { "default_permissions" };
    let fd = device.as_raw_fd();
    let uid = getuid();
    let gid = getgid();
    let data = format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid},{checks}");
    let flags = flags_of(options);
    match nix::mount::mount(Some(repository), point, Some(FILESYSTEM_TYPE), flags, Some(&*data)) {
        Ok(()) => Ok(device.into()),
        Err(Errno::EPERM) => attach_by_helper(repository, point, options, checks),
        Err(errno) => Err(errno.into()),
    }
}

/// Makes a mount read-only, or writable again.
pub(crate) fn remount(point: &Path, options: AttachOptions) -> Result<()> {
    let none = None::<&str>;
    nix::mount::mount(none, point, none, flags_of(options) | MsFlags::MS_REMOUNT, none).map_err(
        |errno| {
            Error::from(errno).with_hint(match errno {
                Errno::EBUSY => "close the files in it that are open for writing",
                _ => "only root can remount; unmount, and mount again",
            })
        },
    )
}

fn flags_of(options: AttachOptions) -> MsFlags {
    let mut flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOATIME;
    flags.set(MsFlags::MS_RDONLY, options.read_only);
    flags.set(MsFlags::MS_NOEXEC, options.no_exec);
    flags
}

/// `checks` are the mount options that say who may use the mount.
fn attach_by_helper(
    repository: &Path,
    point: &Path,
    options: AttachOptions,
    checks: &str,
) -> Result<OwnedFd> {
    let access = if options.read_only { "ro" } else { "rw" };
    let exec = if options.no_exec { "noexec" } else { "exec" };
    let mut list =
        format!("{access},{exec},nosuid,nodev,noatime,{checks},subtype=revfs,fsname=").into_bytes();
    for &byte in repository.as_os_str().as_bytes() {
        if matches!(byte, b',' | b'\\') {
            list.push(b'\\');
        }
        list.push(byte);
    }
    let (ours, theirs) = UnixStream::pair()?;
    fusermount(&["-o".as_ref(), &OsString::from_vec(list)], point, OwnedFd::from(theirs).into())?;
    let (_, fd) = receive_with_fd(&ours, &mut [0])?;
    fd.ok_or_else(|| Error::failed("fusermount3 passed no connection"))
}

/// Locks the directory above `point`, so that of two racing mounts the second sees the first. Any
/// program can hold that lock, so it is not waited for long. A parent that cannot be opened is
/// done without.
fn lock_parent(point: &Path) -> Option<File> {
    let parent = File::open(point.parent()?).ok()?;
    let start = Instant::now();
    while matches!(parent.try_lock(), Err(TryLockError::WouldBlock)) && start.elapsed() < MAX_WAIT {
        std::thread::sleep(Duration::from_millis(1));
    }
    Some(parent)
}

/// Unmounts. If `lazy`, a busy mount leaves the tree at once and ends when its last user does.
pub(crate) fn detach(point: &Path, lazy: bool) -> Result<()> {
    let flags = if lazy { MntFlags::MNT_DETACH } else { MntFlags::empty() };
    let detached = match nix::mount::umount2(point, flags | MntFlags::UMOUNT_NOFOLLOW) {
        Err(Errno::EPERM) => {
            fusermount(&[if lazy { "-uz" } else { "-u" }.as_ref()], point, Stdio::null())
        }
        other => other.map_err(Error::from),
    };
    detached.map_err(|error| {
        // fusermount3 gives the errno only as text.
        if !error.to_string().contains(Errno::EBUSY.desc()) {
            return error;
        }
        let users = users_of(point);
        let by = if users.is_empty() { String::new() } else { format!(" by {}", users.join(", ")) };
        Error::failed(format!("it is in use{by}"))
            .with_hint("leave it and try again, or pass --lazy")
    })
}

/// Runs the helper, which sends the connection down the socket that is its standard input.
fn fusermount(options: &[&OsStr], point: &Path, socket: Stdio) -> Result<()> {
    let mut helper = Command::new("fusermount3");
    helper
        .args(options)
        .arg("--")
        .arg(point)
        .env("_FUSE_COMMFD", "0")
        .env("LC_ALL", "C")
        .stdin(socket);
    let output = helper.output().map_err(|error| {
        Error::from(error).during("cannot run fusermount3").with_hint("install the fuse3 package")
    })?;
    if output.status.success() {
        return Ok(());
    }
    Err(Error::failed(String::from_utf8_lossy(&output.stderr).trim()))
}
