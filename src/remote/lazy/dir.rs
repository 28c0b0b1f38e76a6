//! The directory `lazy/` of a repository. Having one is what makes a repository a lazy clone.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;

use super::disk_cache::used_bytes;
use crate::error::{Context, Result};
use crate::store::{RepoDir, if_exists};

pub(super) const LAZY_DIR: &str = "lazy";
pub(super) const ORIGIN_FILES: [&str; 2] = ["lazy/origin.json", "lazy/origin.copy"];
pub(super) const CACHE_DIR: &str = "lazy/cache";
/// The count of bytes fetched, as a little-endian `u64`.
const FETCHED_FILE: &str = "lazy/fetched";

pub(crate) fn is_lazy(dir: &RepoDir) -> bool {
    dir.file(LAZY_DIR).exists()
}

/// Deletes all that a lazy clone has cached. It is fetched again when it is needed.
pub(crate) fn empty_lazy_cache(dir: &RepoDir) -> Result<()> {
    let cache = dir.file(CACHE_DIR);
    let Some(files) = if_exists(fs::read_dir(&cache))? else { return Ok(()) };
    for file in files {
        if_exists(fs::remove_file(file?.path())).context(|| CACHE_DIR)?;
    }
    Ok(())
}

/// What a lazy clone has fetched and kept, in bytes.
pub(crate) struct LazyUsage {
    /// On demand since it was made. What `clone` and `sync` read for themselves is not counted.
    pub fetched: u64,
    pub cached: u64,
}

impl LazyUsage {
    /// `None` unless the repository is a lazy clone.
    pub fn of(dir: &RepoDir) -> Option<Self> {
        if !is_lazy(dir) {
            return None;
        }
        let fetched = fetched_bytes(dir);
        Some(Self { fetched, cached: used_bytes(&dir.file(CACHE_DIR)) })
    }
}

/// All that has been fetched on demand. It is only a statistic, so it is 0 if it cannot be read.
pub(crate) fn fetched_bytes(repository: &RepoDir) -> u64 {
    let Ok(bytes) = fs::read(repository.file(FETCHED_FILE)) else { return 0 };
    bytes.try_into().map_or(0, u64::from_le_bytes)
}

pub(super) fn add_fetched_bytes(repository: &RepoDir, bytes: u64) -> io::Result<()> {
    let total = fetched_bytes(repository) + bytes;
    // It is overwritten in place, so that a reader does not find it empty meanwhile.
    let path = repository.file(FETCHED_FILE);
    let file = File::options().write(true).create(true).truncate(false).open(path)?;
    file.write_all_at(&total.to_le_bytes(), 0)
}
