//! A lazy clone's cache: sections of packs, one a file, with the least recently used dropped first.

use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use lru::LruCache;

use crate::error::{Error, ErrorKind, Result};
use crate::lock::Mutex;

const FAVOURED: &str = ".keep";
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

/// The ordinary files, and the favoured.
type State = [Tier; 2];

struct Tier {
    /// Ends the name of each of its files.
    suffix: &'static str,
    sizes: LruCache<String, u64>,
    total: u64,
}

impl Tier {
    fn add(&mut self, name: &str, size: u64) {
        self.total += size;
        self.sizes.put(name.to_owned(), size);
    }

    fn take(&mut self, name: &str) -> Option<u64> {
        self.sizes.pop(name).inspect(|size| self.total -= size)
    }
}

impl DiskCache {
    pub fn open(dir: PathBuf, limit: u64) -> Self {
        _ = fs::create_dir_all(&dir);
        let mut state =
            ["", FAVOURED].map(|suffix| Tier { suffix, sizes: LruCache::unbounded(), total: 0 });
        for (_, name, size) in Self::contents(&dir) {
            match name.strip_suffix(FAVOURED) {
                Some(name) => state[1].add(name, size),
                None => state[0].add(&name, size),
            }
        }
        let cache = Self { dir, limit, state: Mutex::leaf(state), outage: Mutex::default() };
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
            if error.kind() != ErrorKind::Damage && start.elapsed() > SLOW_FAILURE {
                *self.outage.lock() = Some((Instant::now(), error.clone()));
            }
        })
    }

    pub fn remove(&self, name: &str) {
        self.discard(&mut self.state.lock(), name);
    }

    /// Favoured files may take half of the cache before they give way to others. So reading one
    /// large file does not push out the directories that a snapshot needs.
    pub fn favour(&self, name: &str) {
        let [ordinary, favoured] = &mut *self.state.lock();
        if ordinary.sizes.contains(name)
            && fs::rename(self.path(ordinary, name), self.path(favoured, name)).is_ok()
            && let Some(size) = ordinary.take(name)
        {
            favoured.add(name, size);
        }
    }

    fn path(&self, tier: &Tier, name: &str) -> PathBuf {
        self.dir.join(format!("{name}{}", tier.suffix))
    }

    fn get(&self, name: &str) -> Option<Bytes> {
        let open = |tier: &mut Tier| {
            tier.sizes.get(name)?;
            File::open(self.path(tier, name)).ok()
        };
        let (mut file, mut bytes) = (self.state.lock().iter_mut().find_map(open)?, Vec::new());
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
            state[0].add(name, size);
            if fs::write(self.dir.join(name), bytes).is_err() {
                self.discard(state, name);
            }
        }
    }

    fn make_room(&self, state: &mut State, size: u64) {
        while state[0].total + state[1].total + size > self.limit {
            let is_favoured = state[1].total > self.limit / 2 || state[0].sizes.is_empty();
            let Some((oldest, _)) = state[usize::from(is_favoured)].sizes.peek_lru() else { break };
            let oldest = oldest.clone();
            self.discard(state, &oldest);
        }
    }

    fn discard(&self, state: &mut State, name: &str) {
        for tier in state {
            if tier.take(name).is_some() {
                _ = fs::remove_file(self.path(tier, name));
            }
        }
    }
}
