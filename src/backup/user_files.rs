//! The files of whoever asks for a snapshot or a checkout, which this process may not see as they do.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;

use crate::error::Result;
use crate::paths::descriptor_path;

pub(crate) trait UserFiles {
    /// With the user's rights, and from the user's directory.
    fn open(&self, path: &Path, flags: OFlag) -> Result<File>;

    /// `typed`, put after the user's directory as text.
    fn absolute(&self, typed: &Path) -> PathBuf;

    fn home(&self) -> Option<PathBuf>;

    /// A directory for what checkouts remember.
    fn cache_dir(&self, creates: bool) -> Option<File>;
}

/// Those of this process, for a program that uses the library. It keeps no cache.
pub(crate) struct OwnFiles;

impl UserFiles for OwnFiles {
    fn open(&self, path: &Path, flags: OFlag) -> Result<File> {
        Ok(File::options().read(true).custom_flags(flags.bits()).open(path)?)
    }

    fn absolute(&self, typed: &Path) -> PathBuf {
        // A process in a directory that has been deleted can still name absolute paths.
        std::env::current_dir().unwrap_or_default().join(typed)
    }

    fn home(&self) -> Option<PathBuf> {
        std::env::home_dir()
    }

    fn cache_dir(&self, _: bool) -> Option<File> {
        None
    }
}

/// Where an open file is, free of symlinks, if the kernel says.
pub(super) fn real_path(file: &File) -> Option<PathBuf> {
    fs::read_link(descriptor_path(file)).ok()
}
