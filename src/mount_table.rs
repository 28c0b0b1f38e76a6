//! The kernel's list of revfs mounts, which is how a path leads to its repository.

use std::ffi::OsString;
use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::error::{Context, Error, Result};

pub(crate) const FILESYSTEM_TYPE: &str = "fuse.revfs";

/// The device number of a mount, which is the same in every mount namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MountDevice(pub u64);

/// The xattr by which any file of a live mount tells where its repository is now. It is not listed.
pub(crate) const REPOSITORY_XATTR: &str = "system.revfs.repository";

#[derive(Clone, Debug)]
pub(crate) struct MountRecord {
    pub device: MountDevice,
    pub point: PathBuf,
    /// Where it was when it was mounted.
    pub repository: PathBuf,
    pub is_read_only: bool,
}

/// What a mount says of its repository, in [`REPOSITORY_XATTR`].
#[derive(Serialize, Deserialize)]
pub(crate) struct RepositoryPlace {
    device: u64,
    inode: u64,
    /// As the daemon sees it. In another namespace, or after `umount -l`, it leads elsewhere.
    path: OsString,
    /// The daemon's descriptor of it, in `/proc`.
    link: PathBuf,
}

impl RepositoryPlace {
    pub fn of(handle: &File, path: PathBuf) -> Result<Self> {
        let metadata = handle.metadata()?;
        let link = format!("/proc/{}/fd/{}", std::process::id(), handle.as_raw_fd()).into();
        Ok(Self { device: metadata.dev(), inode: metadata.ino(), path: path.into(), link })
    }

    /// A path that leads this process to that very directory.
    fn find(self, when_mounted: &Path) -> Result<PathBuf> {
        let mut is_forbidden = false;
        for path in [self.path.into(), when_mounted.to_owned(), self.link] {
            match std::fs::metadata(&path) {
                Ok(found) if found.dev() == self.device && found.ino() == self.inode => {
                    return Ok(path);
                }
                Err(error) if error.kind() == ErrorKind::PermissionDenied => is_forbidden = true,
                Ok(_) | Err(_) => {}
            }
        }
        let message = format!("the repository {} cannot be reached", when_mounted.display());
        Err(Error::failed(message).with_hint(match is_forbidden {
            true => "only its owner and root can use a repository",
            false => "its disk may have been detached; unmount, and attach the disk again",
        }))
    }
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

    /// Where the repository is now, as far as the mount will say. Fails if it has been deleted.
    pub fn current_repository(&self) -> Result<PathBuf> {
        let mut value = vec![0; 8 * libc::PATH_MAX as usize];
        match rustix::fs::getxattr(&self.point, REPOSITORY_XATTR, &mut value[..]) {
            Ok(len) => {
                let place: RepositoryPlace =
                    serde_json::from_slice(&value[..len]).map_err(Error::failed)?;
                place.find(&self.repository)
            }
            Err(rustix::io::Errno::NOENT) => {
                let point = self.point.display();
                Err(Error::failed(format!(
                    "the repository {} has been deleted",
                    self.repository.display()
                ))
                .with_hint(format!("copy what you still need out of {point}, and unmount it")))
            }
            // It is dead, another user's, or served by an older release.
            Err(_) => Ok(self.repository.clone()),
        }
    }

    /// Whether the mount's daemon has died.
    pub fn is_stale(&self) -> bool {
        use nix::errno::Errno::{ECONNABORTED, ENOTCONN};
        matches!(nix::sys::statvfs::statvfs(&self.point), Err(ENOTCONN | ECONNABORTED))
    }

    /// Reads one line in the format of proc_pid_mountinfo(5).
    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [_, _, device, _, point, options, rest @ ..] = &fields[..] else { return None };
        // A dash ends the optional fields.
        let dash = rest.iter().position(|field| *field == b"-")?;
        let [_, kind, source, ..] = &rest[dash..] else { return None };
        let (major, minor) = str::from_utf8(device).ok()?.split_once(':')?;
        let device = MountDevice(libc::makedev(major.parse().ok()?, minor.parse().ok()?));
        (*kind == FILESYSTEM_TYPE.as_bytes()).then(|| Self {
            device,
            point: unescape(point),
            repository: unescape(source),
            is_read_only: options.starts_with(b"ro"),
        })
    }
}

/// The kernel writes a space, tab, newline or backslash as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        if first == b'\\'
            && let Some((digits, after)) = rest.split_at_checked(3)
            && let Ok(digits) = str::from_utf8(digits)
            && let Ok(byte) = u8::from_str_radix(digits, 8)
        {
            path.push(byte);
            field = after;
        } else {
            path.push(first);
            field = rest;
        }
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_its_mount_with_the_paths_unescaped() {
        let line = br"36 35 0:61 / /my\040notes rw shared:1 master:2 - fuse.revfs /a\134b.revfs rw";
        let record = MountRecord::parse(line).unwrap();
        assert_eq!(record.device, MountDevice(libc::makedev(0, 61)));
        assert_eq!(record.point, Path::new("/my notes"));
        assert_eq!(record.repository, Path::new(r"/a\b.revfs"));
    }

    #[test]
    fn other_filesystems_and_short_lines_are_passed_over() {
        assert!(MountRecord::parse(b"36 35 8:1 / /mnt rw - ext4 /dev/sda1 rw").is_none());
        assert!(MountRecord::parse(b"36 35 0:61 / /mnt rw - fuse.revfs").is_none());
        assert!(MountRecord::parse(b"").is_none());
    }
}
