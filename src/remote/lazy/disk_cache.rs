//! A lazy clone's cache: sections of packs, one a file, with the least recently used dropped first.
//!
//! Nothing here is made durable or trusted. Sections stay sealed, so the reader of a pack notices
//! one that is damaged, and has it fetched again. For the same reason, no failure of the cache's
//! own disk is an error: it is a miss.

use std::fs::{self, DirEntry, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use bytes::Bytes;
use lru::LruCache;
use nix::sys::statvfs::statvfs;

use super::breaker::CircuitBreaker;
use crate::error::Result;
use crate::lock::Mutex;

/// Ends the name of each file that has priority.
const PRIORITY_SUFFIX: &str = ".keep";
/// Files count for whole blocks of this size.
const BLOCK_BYTES: u64 = 4 << 10;
/// The cache stops growing when the disk has less free than this, which snapshots may need.
const MIN_FREE_BYTES: u64 = 64 << 20;

/// Threads may share it. Two that miss the same section at once both fetch it.
pub(crate) struct DiskCache {
    dir: PathBuf,
    limit_bytes: u64,
    /// Held while a file is opened, written, renamed or removed, and never during a fetch.
    tiers: Mutex<CacheTiers>,
    /// Every fetch goes through it.
    pub(super) breaker: CircuitBreaker,
}

struct CacheTiers {
    ordinary: CacheTier,
    priority: CacheTier,
}

struct CacheTier {
    /// Ends the name of each of its files.
    suffix: &'static str,
    /// The space that each section takes, by its name.
    sizes: LruCache<String, u64>,
    total_bytes: u64,
}

impl CacheTier {
    fn new(suffix: &'static str) -> Self {
        Self { suffix, sizes: LruCache::unbounded(), total_bytes: 0 }
    }

    fn add(&mut self, name: &str, size: u64) {
        self.total_bytes += size;
        self.sizes.put(name.to_owned(), size);
    }

    /// Returns the size, if the section was in this tier. Its file is left to the caller.
    fn take(&mut self, name: &str) -> Option<u64> {
        let size = self.sizes.pop(name)?;
        self.total_bytes -= size;
        Some(size)
    }
}

impl DiskCache {
    /// Takes up the files in `dir`, as many of them as fit.
    pub fn open(dir: PathBuf, limit_bytes: u64) -> Self {
        // Without the directory, nothing is kept.
        _ = fs::create_dir_all(&dir);
        let mut tiers =
            CacheTiers { ordinary: CacheTier::new(""), priority: CacheTier::new(PRIORITY_SUFFIX) };
        for file in list_oldest_first(&dir) {
            match file.name.strip_suffix(PRIORITY_SUFFIX) {
                Some(name) => tiers.priority.add(name, file.size),
                None => tiers.ordinary.add(&file.name, file.size),
            }
        }
        let tiers = Mutex::leaf(tiers);
        let cache = Self { dir, limit_bytes, tiers, breaker: CircuitBreaker::default() };
        cache.make_room(&mut cache.tiers.lock(), 0);
        cache
    }

    /// The section of this name, which has `length` bytes. `fetch` gets it from the remote.
    pub fn get_or_fetch(
        &self,
        name: &str,
        length: u64,
        fetch: impl FnOnce() -> Result<Bytes>,
    ) -> Result<Bytes> {
        // A crash can leave a file short.
        if let Some(bytes) = self.get(name)
            && bytes.len() as u64 == length
        {
            return Ok(bytes);
        }
        let bytes = self.breaker.call(fetch)?;
        self.put(name, &bytes);
        Ok(bytes)
    }

    pub fn remove(&self, name: &str) {
        self.evict(&mut self.tiers.lock(), name);
    }

    /// Sections with priority may take half of the cache before they give way to others. So reading
    /// one large file does not push out the directories that a snapshot needs.
    pub fn prioritise(&self, name: &str) {
        let CacheTiers { ordinary, priority } = &mut *self.tiers.lock();
        if !ordinary.sizes.contains(name) {
            return;
        }
        // The name carries the priority over to the next start. If it stays, so does the tier.
        if fs::rename(self.path(ordinary, name), self.path(priority, name)).is_err() {
            return;
        }
        if let Some(size) = ordinary.take(name) {
            priority.add(name, size);
        }
    }

    fn path(&self, tier: &CacheTier, name: &str) -> PathBuf {
        self.dir.join(format!("{name}{}", tier.suffix))
    }

    fn get(&self, name: &str) -> Option<Bytes> {
        // It is read without the lock. An open file stays whole even if it is evicted meanwhile.
        let mut file = self.open_file(name)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        // This only carries the order of use over to the next start.
        _ = file.set_modified(SystemTime::now());
        Some(bytes.into())
    }

    /// Opens a section's file, and makes it the most recently used.
    fn open_file(&self, name: &str) -> Option<File> {
        let CacheTiers { ordinary, priority } = &mut *self.tiers.lock();
        for tier in [ordinary, priority] {
            if tier.sizes.get(name).is_some()
                && let Ok(file) = File::open(self.path(tier, name))
            {
                return Some(file);
            }
        }
        None
    }

    fn put(&self, name: &str, bytes: &[u8]) {
        let size = (bytes.len() as u64).next_multiple_of(BLOCK_BYTES);
        if size > self.limit_bytes {
            return;
        }
        let mut tiers = self.tiers.lock();
        self.evict(&mut tiers, name);
        self.make_room(&mut tiers, size);
        if !self.disk_has_room() {
            return;
        }
        tiers.ordinary.add(name, size);
        if fs::write(self.path(&tiers.ordinary, name), bytes).is_err() {
            self.evict(&mut tiers, name);
        }
    }

    fn disk_has_room(&self) -> bool {
        let Ok(disk) = statvfs(&self.dir) else { return false };
        disk.blocks_available().saturating_mul(disk.fragment_size()) > MIN_FREE_BYTES
    }

    /// Evicts sections until `size` more bytes fit.
    fn make_room(&self, tiers: &mut CacheTiers, size: u64) {
        while tiers.ordinary.total_bytes + tiers.priority.total_bytes + size > self.limit_bytes {
            let is_over_its_share = tiers.priority.total_bytes > self.limit_bytes / 2;
            let tier = if is_over_its_share || tiers.ordinary.sizes.is_empty() {
                &tiers.priority
            } else {
                &tiers.ordinary
            };
            let Some((oldest, _)) = tier.sizes.peek_lru() else { break };
            let oldest = oldest.clone();
            self.evict(tiers, &oldest);
        }
    }

    fn evict(&self, CacheTiers { ordinary, priority }: &mut CacheTiers, name: &str) {
        for tier in [ordinary, priority] {
            if tier.take(name).is_some() {
                // It may be gone already. One that stays is counted again at the next start.
                _ = fs::remove_file(self.path(tier, name));
            }
        }
    }
}

/// The space that the cache in `dir` takes.
pub(super) fn used_bytes(dir: &Path) -> u64 {
    list_oldest_first(dir).iter().map(|file| file.size).sum()
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CacheFile {
    last_used: SystemTime,
    name: String,
    /// In bytes, rounded up to whole blocks.
    size: u64,
}

/// A file that cannot be looked at, like one that has just been evicted, is left out.
fn list_oldest_first(dir: &Path) -> Vec<CacheFile> {
    let describe = |entry: DirEntry| {
        let metadata = entry.metadata().ok()?;
        Some(CacheFile {
            name: entry.file_name().into_string().ok()?,
            last_used: metadata.modified().ok()?,
            size: metadata.len().next_multiple_of(BLOCK_BYTES),
        })
    };
    let Ok(entries) = fs::read_dir(dir) else { return Vec::new() };
    let mut files: Vec<CacheFile> = entries.flatten().filter_map(describe).collect();
    files.sort_unstable();
    files
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tempfile::TempDir;

    use super::*;
    use crate::error::Error;

    const SECTION: [u8; 100] = [7; 100];

    fn open(dir: &TempDir, blocks: u64) -> DiskCache {
        DiskCache::open(dir.path().to_owned(), blocks * BLOCK_BYTES)
    }

    /// Reads a section, and says whether it had to be fetched.
    fn read(cache: &DiskCache, name: &str) -> bool {
        let mut was_fetched = false;
        let bytes = cache.get_or_fetch(name, SECTION.len() as u64, || {
            was_fetched = true;
            Ok(Bytes::from_static(&SECTION))
        });
        assert_eq!(bytes.unwrap(), SECTION.as_slice());
        was_fetched
    }

    fn files(dir: &TempDir) -> Vec<String> {
        let mut names: Vec<_> =
            list_oldest_first(dir.path()).into_iter().map(|file| file.name).collect();
        names.sort();
        names
    }

    #[test]
    fn the_least_recently_used_section_is_evicted() {
        let dir = TempDir::new().unwrap();
        let cache = open(&dir, 2);
        assert!(read(&cache, "a"));
        assert!(read(&cache, "b"));
        assert!(!read(&cache, "a"));
        assert!(read(&cache, "c"));
        assert_eq!(files(&dir), ["a", "c"]);
        assert_eq!(used_bytes(dir.path()), 2 * BLOCK_BYTES);
    }

    #[test]
    fn priority_holds_for_half_of_the_cache_and_across_a_restart() {
        let dir = TempDir::new().unwrap();
        let cache = open(&dir, 4);
        for name in ["page1", "page2", "page3"] {
            read(&cache, name);
            cache.prioritise(name);
        }
        for name in ["a", "b", "c"] {
            read(&cache, name);
        }
        assert_eq!(files(&dir), ["b", "c", "page2.keep", "page3.keep"]);

        let cache = open(&dir, 4);
        for name in ["d", "e", "f"] {
            read(&cache, name);
        }
        assert_eq!(files(&dir), ["e", "f", "page2.keep", "page3.keep"]);
        assert!(!read(&cache, "page2"));
    }

    #[test]
    fn a_smaller_limit_keeps_the_files_that_were_used_last() {
        let dir = TempDir::new().unwrap();
        for (name, seconds) in [("a", 3), ("b", 1), ("c", 2)] {
            fs::write(dir.path().join(name), SECTION).unwrap();
            let file = File::open(dir.path().join(name)).unwrap();
            file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)).unwrap();
        }
        open(&dir, 2);
        assert_eq!(files(&dir), ["a", "c"]);
    }

    #[test]
    fn a_section_that_is_short_missing_or_removed_is_fetched_again() {
        let dir = TempDir::new().unwrap();
        let cache = open(&dir, 4);
        read(&cache, "a");
        fs::write(dir.path().join("a"), "short").unwrap();
        assert!(read(&cache, "a"));
        fs::remove_file(dir.path().join("a")).unwrap();
        assert!(read(&cache, "a"));
        cache.remove("a");
        assert!(read(&cache, "a"));
        assert!(!read(&cache, "a"));
    }

    #[test]
    fn nothing_is_kept_of_a_failure_or_of_a_section_over_the_limit() {
        let dir = TempDir::new().unwrap();
        let cache = open(&dir, 1);
        read(&cache, "a");
        let large = Bytes::from(vec![0; BLOCK_BYTES as usize + 1]);
        assert_eq!(cache.get_or_fetch("b", BLOCK_BYTES + 1, || Ok(large.clone())).unwrap(), large);
        assert!(cache.get_or_fetch("c", 1, || Err(Error::failed("away"))).is_err());
        assert_eq!(files(&dir), ["a"]);
    }
}
