//! A lazy clone's cache: sections of packs, one a file, with the least recently used dropped first.

use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::error::{Error, Fault, Result};

/// Files count for whole blocks of this size.
const BLOCK: u64 = 4 << 10;
/// The cache stops growing when the disk has less free than this, which snapshots may need.
const MIN_FREE: u64 = 64 << 20;
/// After a fetch that took this long to fail, others fail at once for the length of the pause.
const SLOW_FAILURE: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_secs(5);

pub(super) struct DiskCache {
    dir: PathBuf,
    limit: u64,
    state: Mutex<State>,
    outage: Mutex<Option<(Instant, Error)>>,
}

struct State {
    sizes: LruCache<String, u64>,
    total: u64,
}

impl DiskCache {
    pub fn open(dir: PathBuf, limit: u64) -> Self {
        _ = fs::create_dir_all(&dir);
        let mut state = State { sizes: LruCache::unbounded(), total: 0 };
        for (_, name, size) in Self::contents(&dir) {
            state.total += size;
            state.sizes.put(name, size);
        }
        let cache = Self { dir, limit, state: Mutex::new(state), outage: Mutex::default() };
        cache.make_room(&mut cache.state.lock(), 0);
        cache
    }

    /// When each file was last used, its name and the space that it takes, oldest first.
    pub fn contents(dir: &std::path::Path) -> Vec<(SystemTime, String, u64)> {
        let describe = |entry: fs::DirEntry| {
            let (metadata, name) = (entry.metadata().ok()?, entry.file_name().into_string().ok()?);
            Some((metadata.modified().ok()?, name, metadata.len().next_multiple_of(BLOCK)))
        };
        let mut files: Vec<_> =
            fs::read_dir(dir).into_iter().flatten().flatten().filter_map(describe).collect();
        files.sort_unstable();
        files
    }

    pub fn get_or_fetch(
        &self,
        name: &str,
        length: u64,
        fetch: impl FnOnce() -> Result<Bytes>,
    ) -> Result<Bytes> {
        match self.get(name).filter(|bytes| bytes.len() as u64 == length) {
            Some(bytes) => Ok(bytes),
            None => self.unless_away(fetch).inspect(|bytes| self.put(name, bytes)),
        }
    }

    /// Asks the remote, unless it has just kept somebody waiting in vain. The kernel repeats a
    /// read that fails, and `grep -r` goes on to the next file: each would wait as long again.
    pub fn unless_away<T>(&self, ask: impl FnOnce() -> Result<T>) -> Result<T> {
        if let Some((_, error)) = self.outage.lock().as_ref().filter(|(at, _)| at.elapsed() < PAUSE)
        {
            return Err(error.clone());
        }
        let start = Instant::now();
        ask().inspect_err(|error| {
            if error.fault() != Fault::Damage && start.elapsed() > SLOW_FAILURE {
                *self.outage.lock() = Some((Instant::now(), error.clone()));
            }
        })
    }

    pub fn remove(&self, name: &str) {
        self.discard(&mut self.state.lock(), name);
    }

    fn get(&self, name: &str) -> Option<Bytes> {
        self.state.lock().sizes.get(name)?;
        let (mut file, mut bytes) = (File::open(self.dir.join(name)).ok()?, Vec::new());
        file.read_to_end(&mut bytes).ok()?;
        // This carries the order of use over to the next start.
        _ = file.set_modified(SystemTime::now());
        Some(bytes.into())
    }

    /// Failing to keep something is no failure: it is fetched again.
    fn put(&self, name: &str, bytes: &[u8]) {
        let size = (bytes.len() as u64).next_multiple_of(BLOCK);
        if size > self.limit {
            return;
        }
        let state = &mut *self.state.lock();
        self.discard(state, name);
        self.make_room(state, size);
        let disk = nix::sys::statvfs::statvfs(&self.dir);
        if disk.is_ok_and(|d| d.blocks_available().saturating_mul(d.fragment_size()) > MIN_FREE) {
            state.total += size;
            state.sizes.put(name.to_owned(), size);
            if fs::write(self.dir.join(name), bytes).is_err() {
                self.discard(state, name);
            }
        }
    }

    fn make_room(&self, state: &mut State, size: u64) {
        while state.total + size > self.limit
            && let Some(oldest) = state.sizes.peek_lru().map(|(name, _)| name.clone())
        {
            self.discard(state, &oldest);
        }
    }

    fn discard(&self, state: &mut State, name: &str) {
        if let Some(size) = state.sizes.pop(name) {
            state.total -= size;
            _ = fs::remove_file(self.dir.join(name));
        }
    }
}
