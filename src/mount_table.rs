//! The kernel's list of revfs mounts, which is how a path leads to its repository.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{Context, Result};

pub(crate) const FILESYSTEM_TYPE: &str = "fuse.revfs";

/// The device number of a mount, which is the same in every mount namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MountDevice(pub u64);

#[derive(Clone, Debug)]
pub(crate) struct MountRecord {
    pub device: MountDevice,
    pub point: PathBuf,
    pub repository: PathBuf,
}

impl MountRecord {
    /// The revfs mounts of this namespace, oldest first. No mount is touched to find them.
    pub fn all() -> Result<Vec<Self>> {
        let table =
            std::fs::read("/proc/thread-self/mountinfo").context(|| "cannot list the mounts")?;
        Ok(table.split(|byte| *byte == b'\n').filter_map(Self::parse).collect())
    }

    /// The innermost mount that holds `path`, which must be absolute and free of symlinks.
    pub fn holding(path: &Path) -> Result<Option<Self>> {
        let holders = Self::all()?.into_iter().filter(|mount| path.starts_with(&mount.point));
        Ok(holders.max_by_key(|mount| mount.point.as_os_str().len()))
    }

    pub fn at(point: &Path) -> Result<Option<Self>> {
        Ok(Self::holding(point)?.filter(|mount| mount.point == point))
    }

    /// Whether the mount's daemon has died.
    pub fn is_stale(&self) -> bool {
        use nix::errno::Errno::{ECONNABORTED, ENOTCONN};
        matches!(nix::sys::statvfs::statvfs(&self.point), Err(ENOTCONN | ECONNABORTED))
    }

    /// Reads one line in the format of proc_pid_mountinfo(5).
    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let tail = &fields[fields.iter().skip(6).position(|field| *field == b"-")? + 7..];
        let [kind, source, ..] = tail else { return None };
        let (major, minor) = str::from_utf8(fields[2]).ok()?.split_once(':')?;
        let device = MountDevice(libc::makedev(major.parse().ok()?, minor.parse().ok()?));
        (*kind == FILESYSTEM_TYPE.as_bytes()).then(|| Self {
            device,
            point: unescape(fields[4]),
            repository: unescape(source),
        })
    }
}

fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let octal = rest.get(..3).filter(|_| first == b'\\');
        let escaped =
            octal.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        path.push(escaped.unwrap_or(first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(path).into()
}
