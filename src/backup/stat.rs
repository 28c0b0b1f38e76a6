//! What the kernel says about a file, and telling from that whether it has changed.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{
    AtFlags, FileType, Statx, StatxAttributes, StatxFlags, StatxTimestamp, makedev, statx,
};
use twox_hash::XxHash3_64;

use crate::error::Result;
use crate::object::{Attrs, Device, Owner, Time, Xattrs};

/// Longer than a tick of the clock that stamps files: the kernel's, or a filesystem's that keeps
/// whole seconds (FAT keeps every other one).
const FINE_TICK_NANOS: i128 = 50_000_000;
const COARSE_TICK_NANOS: i128 = 2_050_000_000;

/// The permission, set-id and sticky bits of a mode.
const PERMISSION_BITS: u16 = 0o7777;
const MAX_NANOS: u32 = 999_999_999;

/// Asks about the very name, and not its target or what would be mounted there. An empty name
/// stands for the descriptor.
const IN_PLACE: AtFlags =
    AtFlags::SYMLINK_NOFOLLOW.union(AtFlags::NO_AUTOMOUNT).union(AtFlags::EMPTY_PATH);

pub(super) struct FileStat(Statx);

/// Tells a file from all others that exist at the same time.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct InodeId {
    pub device: u64,
    number: u64,
}

/// A hash of metadata that a change to a file alters, because nobody can set a ctime.
///
/// It misses a change within one tick of the last (see [`FileStat::is_racy_at`]), stores to a page
/// of a shared mapping that is dirty already, and changes on a filesystem with no true ctime.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct StatFingerprint(pub u64);

impl FileStat {
    pub fn at(dir: impl AsFd, name: &OsStr) -> Result<Self> {
        Ok(Self(statx(dir, name, IN_PLACE, StatxFlags::BASIC_STATS)?))
    }

    pub fn of(file: impl AsFd) -> Result<Self> {
        Self::at(file, OsStr::new(""))
    }

    /// The device that `name` is on. Its filesystem is not asked, so it may be dead or our own.
    pub fn device_at(dir: impl AsFd, name: &OsStr) -> Result<u64> {
        let cached = statx(dir, name, IN_PLACE | AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
        Ok(Self(cached).inode().device)
    }

    /// What the kernel remembers of `name`. Its filesystem is not asked.
    pub fn cached_at(dir: impl AsFd, name: &OsStr) -> Result<Self> {
        Ok(Self(statx(dir, name, IN_PLACE | AtFlags::STATX_DONT_SYNC, StatxFlags::BASIC_STATS)?))
    }

    /// Whether `name` is a directory on another filesystem than `dir`. That one is not asked.
    pub fn is_other_filesystem(dir: BorrowedFd, name: &OsStr) -> Result<bool> {
        let own = Self::of(dir)?.inode().device;
        let is_elsewhere = Self::device_at(dir, name).is_ok_and(|device| device != own);
        // Another user's FUSE mount says no more, and is a directory.
        Ok(is_elsewhere
            && Self::cached_at(dir, name).map_or(true, |it| it.kind() == FileType::Directory))
    }

    pub fn mtime(&self) -> Time {
        to_time(self.0.stx_mtime)
    }

    /// Whether something is mounted at this name, as far as the kernel says.
    pub fn is_mount_point(&self) -> bool {
        self.0.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.0.stx_mode.into())
    }

    pub fn size(&self) -> u64 {
        self.0.stx_size
    }

    pub fn inode(&self) -> InodeId {
        let device = makedev(self.0.stx_dev_major, self.0.stx_dev_minor);
        InodeId { device, number: self.0.stx_ino }
    }

    /// Whether it is a hard link.
    pub fn has_other_names(&self) -> bool {
        self.0.stx_nlink > 1 && self.kind() != FileType::Directory
    }

    /// The device that a device file stands for.
    pub fn special_device(&self) -> Device {
        Device { major: self.0.stx_rdev_major, minor: self.0.stx_rdev_minor }
    }

    pub fn attrs(&self, xattrs: Xattrs) -> Attrs {
        let owner = Some(Owner { uid: self.0.stx_uid, gid: self.0.stx_gid });
        Attrs {
            mode: self.0.stx_mode & PERMISSION_BITS,
            owner,
            mtime: to_time(self.0.stx_mtime),
            xattrs,
        }
    }

    /// The device is left out, because its number may change with each boot.
    pub fn fingerprint(&self) -> StatFingerprint {
        let Statx { stx_ctime: ctime, stx_mtime: mtime, .. } = self.0;
        let fields = [
            self.0.stx_ino,
            self.0.stx_size,
            ctime.tv_sec as u64,
            ctime.tv_nsec.into(),
            mtime.tv_sec as u64,
            mtime.tv_nsec.into(),
            self.0.stx_mode.into(),
            self.0.stx_uid.into(),
            self.0.stx_gid.into(),
        ];
        StatFingerprint(XxHash3_64::oneshot(fields.map(u64::to_le_bytes).as_flattened()))
    }

    /// Whether a change after `moment` might still get this same ctime, and so go unseen. Git calls
    /// such a file racily clean.
    pub fn is_racy_at(&self, moment: Time) -> bool {
        let ctime = to_time(self.0.stx_ctime);
        // No nanoseconds are the sign of a filesystem that keeps whole seconds.
        let tick = if ctime.nanos == 0 { COARSE_TICK_NANOS } else { FINE_TICK_NANOS };
        ctime.as_nanos() + tick >= moment.as_nanos()
    }
}

fn to_time(stamp: StatxTimestamp) -> Time {
    Time { secs: stamp.tv_sec, nanos: stamp.tv_nsec.min(MAX_NANOS) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_racy_within_a_tick_of_its_ctime() {
        let mut stat = FileStat::of(tempfile::tempfile().unwrap()).unwrap();
        stat.0.stx_ctime.tv_sec = 100;
        stat.0.stx_ctime.tv_nsec = 1;
        assert!(stat.is_racy_at(Time { secs: 100, nanos: 10_000_000 }));
        assert!(!stat.is_racy_at(Time::from_secs(101)));
        stat.0.stx_ctime.tv_nsec = 0;
        assert!(stat.is_racy_at(Time::from_secs(102)));
        assert!(!stat.is_racy_at(Time::from_secs(103)));
    }
}
