//! The store's fallback in a lazy clone: fetching one object from the origin, on any thread.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::budget::cache_size;
use super::dir::{CACHE_DIR, add_fetched_bytes, is_lazy};
use super::disk_cache::DiskCache;
use super::origin::LazyOrigin;
use crate::error::{Error, Result};
use crate::lock::{Mutex, Rank};
use crate::object::{Id, Object};
use crate::progress::NoProgress;
use crate::remote::backend::contract::{Backend, ListedFile};
use crate::remote::backend::retry::Patience;
use crate::remote::catalog::cache::{Catalog, CatalogPlace};
use crate::remote::decsync::collection::DecSyncCollection;
use crate::remote::fetch::{Fetcher, Reading};
use crate::remote::fingerprint::fingerprint;
use crate::remote::index::{RemoteIndex, RemotePack, Standing};
use crate::remote::pack::reader::PackFiles;
use crate::remote::pack::record::PackInfo;
use crate::remote::survey::overview::Overview;
use crate::remote::survey::whole::{OnBrokenPack, Surveyor};
use crate::store::{Fallback, RepoDir, Store};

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
    /// The reader for the origin, and the catalog, as they were saved last.
    fn reader(&self) -> Result<Arc<OriginReader>> {
        let mut current = self.reader.lock();
        // Read before the files, so that what is saved in between is loaded again next time.
        let generation = LazyOrigin::generation();
        if let Some(reader) = &*current
            && reader.generation == generation
        {
            return Ok(reader.clone());
        }
        let repository = &self.repository;
        let origin = LazyOrigin::load_to_connect(repository)?;
        // Threads may still be using the old reader, and the directory must have only one cache.
        let cache = match &*current {
            Some(old) => old.files.cache.clone(),
            None => Arc::new(DiskCache::open(repository.file(CACHE_DIR), cache_size(repository))),
        };
        let files =
            Arc::new(CachedFiles { backend: origin.address.connect(Patience::Reader)?, cache });
        let collection = DecSyncCollection::of_origin(repository.id(), &origin.keys);
        let place = CatalogPlace::of_remote(repository, &origin.address, true);
        let index = as_last_known(Catalog::load(place.clone()), &collection, &origin);
        let packs = Mutex::leaf(Arc::new(Fetcher::new(index, files.clone(), Reading::Sparingly)));
        let recorded_bytes = Mutex::default();
        let reader = Arc::new(OriginReader {
            generation,
            origin,
            collection,
            place,
            files,
            packs,
            recorded_bytes,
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
            Error::failed(format!("{}: {error}", reader.origin.address))
                .with_hint("this is a lazy clone, which needs its remote for what is not cached")
        })
    }

    fn may_have(&self, id: Id) -> bool {
        // Without a reader or a catalog nothing is known to be lost, and `fetch` reports why.
        let Ok(reader) = self.reader() else { return true };
        let packs = reader.packs.lock().clone();
        packs.index.packs.is_empty() || !matches!(packs.index.locate(id), Ok(None))
    }
}

/// Takes every pack of the catalog to be as the last sync found it. This does not touch the remote.
fn as_last_known(
    catalog: Catalog,
    collection: &DecSyncCollection,
    origin: &LazyOrigin,
) -> RemoteIndex {
    let describe = |info: Arc<PackInfo>| {
        let key = origin.keys.iter().find(|key| key.id() == info.key_id)?.clone();
        let paths =
            collection.pack_paths(&info.device, info.name).into_iter().take(info.class.copies());
        let size = |path: &String| origin.short_files.get(path).copied().unwrap_or(info.size);
        let files = paths.map(|path| ListedFile { size: size(&path), path }).collect();
        Some(RemotePack::new(info, files, key, Standing::Sound))
    };
    let packs = catalog.packs().into_values().filter_map(describe).collect();
    RemoteIndex::new(catalog, packs)
}

/// All that reads from one saved origin.
struct OriginReader {
    generation: u64,
    origin: LazyOrigin,
    collection: DecSyncCollection,
    place: CatalogPlace,
    files: Arc<CachedFiles>,
    /// It is cloned out of its lock before the remote is read.
    packs: Mutex<Arc<Fetcher>>,
    /// How much of the backend's traffic has been added to the count on the disk.
    recorded_bytes: Mutex<u64>,
}

impl OriginReader {
    fn find(&self, id: Id) -> Result<Option<Object>> {
        let packs = self.packs.lock().clone();
        let first_failure = match packs.find(id) {
            Ok(Some(object)) => return Ok(Some(object)),
            Ok(None) => None,
            Err(error) => Some(error),
        };
        // Pruning moves objects to new packs, so the catalog may be out of date.
        match self.files.cache.breaker.call(|| self.refresh()) {
            Ok(packs) => packs.find(id),
            Err(error) => Err(first_failure.unwrap_or(error)),
        }
    }

    fn refresh(&self) -> Result<Arc<Fetcher>> {
        let backend = &self.files.backend;
        let keys = &self.origin.keys;
        let mut all = DecSyncCollection::list_all(&**backend)?;
        // The repository's own goes last. A repair may have had to make its id up.
        all.sort_by_key(|it| {
            (
                it.repository == self.collection.repository,
                it.is_encrypted == self.collection.is_encrypted,
            )
        });
        let collection = all.pop().ok_or_else(|| Error::failed("it is not there"))?;
        let surveyor = Surveyor {
            backend: backend.clone(),
            keys,
            place: self.place.clone(),
            on_broken: OnBrokenPack::Salvage,
            progress: &NoProgress,
        };
        let index = surveyor.survey(Overview::read(&**backend, keys, collection)?)?.packs.index;
        let packs = Arc::new(Fetcher::new(index, self.files.clone(), Reading::Sparingly));
        let old = std::mem::replace(&mut *self.packs.lock(), packs.clone());
        drop(old);
        Ok(packs)
    }

    fn record_traffic(&self, repository: &RepoDir) {
        let mut recorded = self.recorded_bytes.lock();
        let received = self.files.backend.traffic().received();
        if received > *recorded {
            // A statistic is no reason to fail a read.
            _ = add_fetched_bytes(repository, received - *recorded);
            *recorded = received;
        }
    }
}

/// The bytes of packs, through the cache on the disk.
struct CachedFiles {
    backend: Arc<dyn Backend>,
    cache: Arc<DiskCache>,
}

impl PackFiles for CachedFiles {
    fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        let name = cache_name(path, &range);
        self.cache.get_or_fetch(&name, range.end - range.start, || self.backend.read(path, range))
    }

    fn invalidate(&self, path: &str, range: Range<u64>) -> bool {
        self.cache.remove(&cache_name(path, &range));
        true
    }

    fn prioritise(&self, path: &str, range: Range<u64>) {
        self.cache.prioritise(&cache_name(path, &range));
    }
}

fn cache_name(path: &str, range: &Range<u64>) -> String {
    fingerprint(&[path.as_bytes(), &range.start.to_le_bytes(), &range.end.to_le_bytes()])
}
