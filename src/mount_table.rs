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
    pub is_no_exec: bool,
    /// Whether it shows all of the mount. A bind mount may show only a part.
    is_whole: bool,
}

/// Where a live mount is to be seen.
pub(crate) struct Whereabouts {
    /// Where it is, or was last.
    pub point: PathBuf,
    pub is_attached: bool,
    /// Whether the kernel refuses changes there, as it does after `remount,ro`.
    pub is_read_only: bool,
    /// The points of the bind mounts and overlays that use it.
    pub holders: Vec<PathBuf>,
}

impl Whereabouts {
    /// Of the mount on `device`, which was made at `point` in this namespace.
    pub fn of(device: MountDevice, point: &Path) -> Result<Self> {
        Ok(Self::in_table(&read_table()?, device, point))
    }

    /// Of a mount in another namespace, where it is taken to be as it was made.
    pub fn elsewhere(point: &Path, is_read_only: bool) -> Self {
        Self { point: point.to_owned(), is_attached: true, is_read_only, holders: Vec::new() }
    }

    /// What keeps a mount alive that has been unmounted.
    pub fn describe_holders(&self) -> String {
        if self.holders.is_empty() {
            return format!(
                "a program or another mount namespace that had {}",
                self.point.display()
            );
        }
        let points = Vec::from_iter(self.holders.iter().map(|point| point.display().to_string()));
        format!("the mount at {}", points.join(", and at "))
    }

    fn in_table(table: &[u8], device: MountDevice, point: &Path) -> Self {
        let lines = || table.split(|byte| *byte == b'\n');
        let mut records = Vec::from_iter(
            lines().filter_map(MountRecord::parse).filter(|record| record.device == device),
        );
        // If it is not where it was made, it may have been moved there, alone or with a parent.
        let main = records
            .iter()
            .position(|record| record.point == point)
            .or_else(|| records.iter().position(|record| record.is_whole));
        let main = main.map(|index| records.remove(index));
        let mut holders = Vec::from_iter(records.into_iter().map(|record| record.point));
        holders.extend(lines().filter_map(|line| overlay_on(line, point)));
        Self {
            is_attached: main.is_some(),
            is_read_only: main.as_ref().is_some_and(|main| main.is_read_only),
            point: main.map_or_else(|| point.to_owned(), |main| main.point),
            holders,
        }
    }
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
        Ok(read_table()?.split(|byte| *byte == b'\n').filter_map(Self::parse).collect())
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

    fn parse(line: &[u8]) -> Option<Self> {
        let line = Line::parse(line).filter(|line| line.kind == FILESYSTEM_TYPE.as_bytes())?;
        let (major, minor) = str::from_utf8(line.device).ok()?.split_once(':')?;
        let has = |options: &[u8], name: &[u8]| {
            options.split(|byte| *byte == b',').any(|option| option == name)
        };
        Some(Self {
            device: MountDevice(libc::makedev(major.parse().ok()?, minor.parse().ok()?)),
            point: unescape(line.point),
            repository: unescape(line.source),
            is_read_only: has(line.options, b"ro") || has(line.filesystem_options, b"ro"),
            is_no_exec: has(line.options, b"noexec"),
            is_whole: line.root == b"/",
        })
    }
}

/// The point of a mount of any kind that lies below `dir`, if there is one.
pub(crate) fn any_mount_below(dir: &Path) -> Result<Option<PathBuf>> {
    let table = read_table()?;
    let mut points =
        table.split(|byte| *byte == b'\n').filter_map(Line::parse).map(|line| unescape(line.point));
    Ok(points.find(|point| point.starts_with(dir) && point != dir))
}

/// The points of the mounts that wait for a program or another machine, and so can stall.
pub(crate) fn mounts_with_servers() -> Result<Vec<PathBuf>> {
    const KINDS: [&str; 8] = ["fuse", "nfs", "cifs", "smb", "9p", "ceph", "afs", "autofs"];
    let table = read_table()?;
    let lines = table.split(|byte| *byte == b'\n').filter_map(Line::parse);
    let served =
        lines.filter(|line| KINDS.iter().any(|kind| line.kind.starts_with(kind.as_bytes())));
    Ok(served.map(|line| unescape(line.point)).collect())
}

fn read_table() -> Result<Vec<u8>> {
    std::fs::read("/proc/thread-self/mountinfo").context(|| "cannot list the mounts")
}

/// One line in the format of proc_pid_mountinfo(5).
struct Line<'a> {
    device: &'a [u8],
    root: &'a [u8],
    point: &'a [u8],
    options: &'a [u8],
    kind: &'a [u8],
    source: &'a [u8],
    filesystem_options: &'a [u8],
}

impl<'a> Line<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [_, _, device, root, point, options, rest @ ..] = &fields[..] else { return None };
        // A dash ends the optional fields.
        let dash = rest.iter().position(|field| *field == b"-")?;
        let [_, kind, source, filesystem_options, ..] = &rest[dash..] else { return None };
        Some(Self { device, root, point, options, kind, source, filesystem_options })
    }
}

/// The point of an overlay that has a layer below `dir`. The kernel names layers as they were typed,
/// so one that was given by a relative path is not found.
fn overlay_on(line: &[u8], dir: &Path) -> Option<PathBuf> {
    let line = Line::parse(line).filter(|line| line.kind == b"overlay")?;
    let mut words = line.filesystem_options.split(|byte| b",=:".contains(byte));
    words.any(|word| unescape(word).starts_with(dir)).then(|| unescape(line.point))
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
    fn a_mount_is_followed_when_it_moves_and_what_holds_it_is_named() {
        let find = |table: &str| {
            Whereabouts::in_table(
                table.as_bytes(),
                MountDevice(libc::makedev(0, 61)),
                Path::new("/m"),
            )
        };
        let moved = find(
            "1 0 0:61 / /moved rw - fuse.revfs /r ro\n2 0 0:62 / /m rw - fuse.revfs /other rw",
        );
        assert_eq!(
            (moved.point.to_str(), moved.is_attached, moved.is_read_only),
            (Some("/moved"), true, true)
        );

        let held = find(
            "1 0 0:61 /work /bound rw - fuse.revfs /r rw\n\
             2 0 0:70 / /over rw - overlay overlay rw,lowerdir=/a:/m/latest,upperdir=/u\n\
             3 0 0:71 / /apart rw - overlay overlay rw,lowerdir=/mm",
        );
        assert!(!held.is_attached);
        assert_eq!(held.describe_holders(), "the mount at /bound, and at /over");
    }

    #[test]
    fn other_filesystems_and_short_lines_are_passed_over() {
        assert!(MountRecord::parse(b"36 35 8:1 / /mnt rw - ext4 /dev/sda1 rw").is_none());
        assert!(MountRecord::parse(b"36 35 0:61 / /mnt rw - fuse.revfs").is_none());
        assert!(MountRecord::parse(b"").is_none());
    }
}
