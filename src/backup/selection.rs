//! Which parts of a directory a snapshot takes.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;
use std::path::Path;

use nix::errno::Errno;
use rustix::fs::FileType;

use super::held_file::HeldFile;
use super::stat::FileStat;
use crate::error::{Context, Result};
use crate::text::MAX_TYPED_FILE;
use crate::work::IgnoreRules;

/// Which parts of a directory are committed. The repository itself never is.
pub(crate) struct SourceSelection {
    pub(super) rules: IgnoreRules,
    /// Keep a directory on another filesystem, but nothing in it.
    pub one_file_system: bool,
    /// The device numbers of the repository's mounts, which are left out.
    pub own_mounts: Vec<u64>,
    /// Read every file, even those that look unchanged.
    pub reread: bool,
}

impl SourceSelection {
    /// All of `source` but what its `.revfsignore` and the patterns in `excludes` match.
    /// `path` is its absolute path.
    pub fn new(source: &File, path: &Path, excludes: &[String]) -> Result<Self> {
        let file =
            read_ignore_file(source).context(|| format!("cannot read {}", IgnoreRules::FILE))?;
        let mut patterns = Vec::new();
        for pattern in excludes {
            // `/home/me/tmp` may be anchored at the source, or be meant as an absolute path.
            patterns.push(pattern.clone());
            if let Some(anchored) = without_source_path(pattern, path) {
                patterns.push(anchored.to_owned());
            }
        }
        let rules = IgnoreRules::with_excludes(&file, &patterns)?;
        Ok(Self { rules, one_file_system: false, own_mounts: Vec::new(), reread: false })
    }
}

/// The rest of a pattern that starts with the source's absolute path, from the slash on.
fn without_source_path<'a>(pattern: &'a str, source: &Path) -> Option<&'a str> {
    pattern.strip_prefix(source.to_str()?).filter(|rest| rest.starts_with('/'))
}

/// As in `work/`, anything but a regular file holds no rules.
fn read_ignore_file(source: &File) -> Result<Vec<u8>> {
    let name = IgnoreRules::FILE.as_ref();
    let is_file = match FileStat::at(source, name) {
        Ok(stat) => stat.kind() == FileType::RegularFile,
        Err(error) if error.is(Errno::ENOENT) => false,
        Err(error) => return Err(error),
    };
    let mut bytes = Vec::new();
    if is_file {
        // One byte over the limit, so that a file that is too long is refused and not cut.
        let file = HeldFile::open(source.as_fd(), name)?.file;
        file.take(MAX_TYPED_FILE as u64 + 1).read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}
