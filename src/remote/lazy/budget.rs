//! How much a lazy clone keeps on its own disk.

use super::dir::CACHE_DIR;
use super::disk_cache::used_bytes;
use crate::config::Config;
use crate::error::Result;
use crate::store::{RepoDir, Store};

const DEFAULT_CACHE_BYTES: u64 = 1 << 30;
/// Whatever the setting, it keeps no more than one part in this many of the room that it has.
/// Pending edits need the rest, and a snapshot of them as much again.
const DISK_SHARE: u64 = 4;

/// The setting `cache-size`.
pub(super) fn cache_size(repository: &RepoDir) -> u64 {
    match Config::load(repository) {
        Ok(config) => config.cache_size.map_or(DEFAULT_CACHE_BYTES, |size| size.0),
        Err(error) => {
            tracing::warn!("{error}");
            // A slip of the keyboard must not empty a large cache.
            used_bytes(&repository.file(CACHE_DIR)).max(DEFAULT_CACHE_BYTES)
        }
    }
}

/// How many more bytes may be stored. At 0, what the remote has should go.
pub(super) fn bytes_left(store: &Store) -> Result<u64> {
    let dir = store.dir();
    let held = store.blob_bytes()? + used_bytes(&dir.file(CACHE_DIR));
    Ok(cache_size(dir).min((held + dir.free_bytes()?) / DISK_SHARE).saturating_sub(held))
}
