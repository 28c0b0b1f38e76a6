//! The store's fallback in a lazy clone: fetching one object from the origin, on any thread.

use std::sync::Arc;

use super::dir::{CACHE_DIR, add_fetched_bytes, is_lazy};
use super::disk_cache::{DiskCache, used_bytes};
use super::origin::LazyOrigin;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::lock::{Mutex, Rank};
use crate::object::{Id, Object};
use crate::progress::NoProgress;
use crate::remote::backend::address::RemoteAddress;
use crate::remote::backend::contract::Backend;
use crate::remote::decsync::collection::DecSyncCollection;
use crate::remote::index::RemoteIndex;
use crate::remote::table_cache::TableCache;
use crate::store::{Fallback, RepoDir, Store};

const DEFAULT_CACHE_BYTES: u64 = 1 << 30;

/// If the repository is a lazy clone, has it fetch what it lacks. Nothing is read until then.
pub(crate) fn attach_lazy_remote(store: &Store) {
    if is_lazy(store.dir()) {
        store.set_fallback(Box::new(LazyFallback {
            repository: store.dir().clone(),
            reader: Mutex::new(Rank::LazyRemote, None),
        }));
    }
}

struct LazyFallback {
    repository: Arc<RepoDir>,
    /// Made when first needed. The lock is never held while the remote is waited for.
    reader: Mutex<Option<Arc<OriginReader>>>,
}

impl LazyFallback {
    /// The reader for the origin that was saved last.
    fn reader(&self) -> Result<Arc<OriginReader>> {
        let mut current = self.reader.lock();
        // Read before the file, so an origin that is saved in between is loaded again next time.
        let generation = LazyOrigin::generation();
        if let Some(reader) = &*current
            && reader.generation == generation
        {
            return Ok(reader.clone());
        }
        let LazyOrigin { address, keys } = LazyOrigin::load_existing(&self.repository)?;
        // Threads may still be using the old reader, and the directory must have only one cache.
        let cache = match &*current {
            Some(old) => old.cache.clone(),
            None => Arc::new(open_cache(&self.repository)),
        };
        let backend = address.connect_for_reads()?;
        let tables = TableCache::new(&self.repository, &address, backend.clone(), keys)
            .with_section_cache(cache.clone());
        let index = RemoteIndex::for_lookup(tables.open_cached());
        let reader = Arc::new(OriginReader {
            generation,
            address,
            backend,
            tables,
            cache,
            index: Mutex::leaf(Arc::new(index)),
            recorded_bytes: Mutex::default(),
        });
        *current = Some(reader.clone());
        Ok(reader)
    }
}

impl Fallback for LazyFallback {
    fn fetch(&self, _: &Store, id: Id) -> Result<Option<Object>> {
        let reader = self.reader()?;
        let found = reader.find(id);
        reader.record_traffic(&self.repository);
        // Whatever the cause, a program gets `EIO`. `ENOENT` would say that its file is missing.
        found.map_err(|error| {
            Error::failed(format!("{}: {error}", reader.address))
                .with_hint("this is a lazy clone, which needs its remote for what is not cached")
        })
    }

    fn may_have(&self, id: Id) -> bool {
        // Without a reader nothing is known to be lost, and `fetch` reports why.
        self.reader().map_or(true, |reader| reader.index.lock().may_hold(id))
    }
}

fn open_cache(repository: &RepoDir) -> DiskCache {
    let dir = repository.file(CACHE_DIR);
    let limit = match Config::load(repository) {
        Ok(config) => config.cache_size.map_or(DEFAULT_CACHE_BYTES, |size| size.0),
        Err(error) => {
            tracing::warn!("{error}");
            // A slip of the keyboard must not empty a large cache.
            used_bytes(&dir).max(DEFAULT_CACHE_BYTES)
        }
    };
    DiskCache::open(dir, limit)
}

/// All that reads from one saved origin.
struct OriginReader {
    generation: u64,
    address: RemoteAddress,
    backend: Arc<dyn Backend>,
    tables: TableCache,
    cache: Arc<DiskCache>,
    /// The packs of the last listing. It is cloned out of its lock before the remote is read.
    index: Mutex<Arc<RemoteIndex>>,
    /// How much of the backend's traffic has been added to the count on the disk.
    recorded_bytes: Mutex<u64>,
}

impl OriginReader {
    fn find(&self, id: Id) -> Result<Option<Object>> {
        let index = self.index.lock().clone();
        let first_failure = match index.find(id) {
            Ok(Some(object)) => return Ok(Some(object)),
            Ok(None) => None,
            Err(error) => Some(error),
        };
        // Pruning moves objects to new packs, so the index may be out of date.
        match self.cache.breaker.call(|| self.refresh_index()) {
            Ok(index) => index.find(id),
            Err(error) => Err(first_failure.unwrap_or(error)),
        }
    }

    fn refresh_index(&self) -> Result<Arc<RemoteIndex>> {
        let mut collections = DecSyncCollection::list_all(&*self.backend)?.into_iter();
        let mut merged = collections.next().ok_or_else(|| Error::failed("it is not there"))?;
        // Packs of other repositories are unreadable or harmless, since objects are rehashed.
        for other in collections {
            merged.devices.extend(other.devices);
        }
        let packs = self.tables.open_listed(&merged, &NoProgress)?.open;
        let index = Arc::new(RemoteIndex::for_lookup(packs));
        *self.index.lock() = index.clone();
        Ok(index)
    }

    fn record_traffic(&self, repository: &RepoDir) {
        let mut recorded = self.recorded_bytes.lock();
        let received = self.backend.traffic().received();
        if received > *recorded {
            // A statistic is no reason to fail a read.
            _ = add_fetched_bytes(repository, received - *recorded);
            *recorded = received;
        }
    }
}
