//! Lazy clones: repositories that read from their remote whatever they do not have.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::catalog::Catalog;
use super::cipher::Key;
use super::disk_cache::DiskCache;
use super::folder::{unless_gone, write_durably};
use super::layout::Collection;
use super::location::Address;
use super::shelf::Shelf;
use super::volume::Volume;
use crate::config::Config;
use crate::error::{Context, Error, Result};
use crate::history::{History, Revision};
use crate::lock::{Mutex, Rank};
use crate::object::{Id, Object, Sink, Source, TreePath};
use crate::progress::NoProgress;
use crate::store::{Fallback, RepoDir, Store, Writer};
use crate::work::IgnoreRules;

const DIR: &str = "lazy";
const ORIGIN: &str = "lazy/origin.json";
const CACHE: &str = "lazy/cache";
const FETCHED: &str = "lazy/fetched";
const DEFAULT_CACHE_BYTES: u64 = 1 << 30;

/// Raised whenever an origin is saved. Only the process that has the repository open saves one.
static GENERATION: AtomicU64 = AtomicU64::new(0);

/// A lazy clone's remote, with all that it takes to read it when no user is there to ask.
#[derive(Serialize, Deserialize)]
pub(super) struct Origin {
    pub address: Address,
    pub keys: Vec<Key>,
}

impl Origin {
    pub fn load(repository: &Path) -> Result<Option<Self>> {
        let path = repository.join(ORIGIN);
        // The parser's own message could quote a key.
        let damaged = |_| Error::failed(format!("{} is damaged", path.display())).with_hint(REJOIN);
        let bytes = unless_gone(fs::read(&path)).context(|| path.display())?;
        bytes.map(|bytes| serde_json::from_slice(&bytes).map_err(damaged)).transpose()
    }

    /// Makes the repository a lazy clone of this remote from now on.
    pub fn save(&self, store: &Store) -> Result<()> {
        let (dir, path) = (store.dir().path().join(DIR), store.dir().path().join(ORIGIN));
        let bytes = serde_json::to_vec(self).map_err(Error::failed)?;
        let written = fs::create_dir_all(&dir)
            .and_then(|()| fs::set_permissions(&dir, fs::Permissions::from_mode(0o700)))
            .and_then(|()| write_durably(&path, &bytes))
            .and_then(|()| fs::set_permissions(&path, fs::Permissions::from_mode(0o600)))
            .and_then(|()| store.dir().handle().sync_all());
        written.context(|| format!("cannot write {}", path.display()))?;
        GENERATION.fetch_add(1, Relaxed);
        attach_lazy_remote(store);
        Ok(())
    }
}

const REJOIN: &str = "`revfs sync --lazy REMOTE` says where the remote is";

pub(crate) fn is_lazy(dir: &RepoDir) -> bool {
    dir.path().join(DIR).exists()
}

/// If the repository is a lazy clone, has it fetch what it lacks. Nothing is read until then.
pub(crate) fn attach_lazy_remote(store: &Store) {
    if is_lazy(store.dir()) {
        let repository = store.dir().path().to_owned();
        store.set_fallback(Box::new(Lazy { repository, link: Mutex::new(Rank::LazyRemote, None) }));
    }
}

/// Deletes all that a lazy clone has cached. It is fetched again when it is needed.
pub(crate) fn empty_lazy_cache(dir: &RepoDir) -> Result<()> {
    let cache = dir.path().join(CACHE);
    for file in unless_gone(fs::read_dir(&cache))?.into_iter().flatten() {
        unless_gone(fs::remove_file(file?.path())).context(|| cache.display())?;
    }
    Ok(())
}

/// Stores what every mount and snapshot of this revision reads, so that both work with the
/// remote away: the first page of its root, and its ignore file with the pages that lead there.
pub(super) fn keep_essentials(history: &History, head: &Revision) -> Result<()> {
    struct Keeping<'a>(Writer<'a>);
    impl Source for Keeping<'_> {
        fn object(&self, id: Id) -> Result<Object> {
            let object = self.0.object(id)?;
            self.0.put(object.kind, &object.payload).map(|_| object)
        }
    }
    let keeping = Keeping(history.store.writer());
    let rules = history.root(head)?.find(&keeping, &TreePath::parse(IgnoreRules::FILE)?)?;
    rules.and_then(|entry| entry.as_file()).map(|file| keeping.object(file.id.0)).transpose()?;
    keeping.0.flush()
}

/// What a lazy clone has fetched and kept.
pub(crate) struct LazyUsage {
    /// Since it was made, apart from what `clone` and `sync` report.
    pub fetched: u64,
    pub cached: u64,
}

impl LazyUsage {
    /// `None` unless the repository is a lazy clone.
    pub fn of(dir: &RepoDir) -> Option<Self> {
        let cached = || DiskCache::contents(&dir.path().join(CACHE)).iter().map(|f| f.2).sum();
        is_lazy(dir).then(|| Self { fetched: fetched(dir.path()), cached: cached() })
    }
}

pub(super) fn fetched(repository: &Path) -> u64 {
    let bytes = fs::read(repository.join(FETCHED)).ok().and_then(|bytes| bytes.try_into().ok());
    bytes.map_or(0, u64::from_le_bytes)
}

struct Lazy {
    repository: PathBuf,
    /// Never held while the remote is waited for.
    link: Mutex<Option<Arc<Link>>>,
}

struct Link {
    generation: u64,
    address: Address,
    volume: Arc<dyn Volume>,
    shelf: Shelf,
    cache: Arc<DiskCache>,
    catalog: Mutex<Arc<Catalog>>,
    /// How much of the volume's traffic has been added to the count on disk.
    counted: Mutex<u64>,
}

impl Lazy {
    fn link(&self) -> Result<Arc<Link>> {
        let (mut link, generation) = (self.link.lock(), GENERATION.load(Relaxed));
        if let Some(current) = link.as_ref().filter(|link| link.generation == generation) {
            return Ok(current.clone());
        }
        let missing = || Error::failed(format!("{ORIGIN} is missing")).with_hint(REJOIN);
        let Origin { address, keys } = Origin::load(&self.repository)?.ok_or_else(missing)?;
        let cache = link.as_ref().map_or_else(|| self.open_cache(), |old| old.cache.clone());
        let volume = address.reach()?;
        let mut shelf = Shelf::new(&self.repository, &address, volume.clone(), keys);
        shelf.cache = Some(cache.clone());
        let catalog = Mutex::leaf(Arc::new(Catalog::sparing(shelf.open_known())));
        let counted = Mutex::default();
        let fresh = Link { generation, address, volume, shelf, cache, catalog, counted };
        Ok(link.insert(Arc::new(fresh)).clone())
    }

    fn open_cache(&self) -> Arc<DiskCache> {
        let limit = match Config::load(&self.repository) {
            Ok(config) => config.cache_size.map_or(DEFAULT_CACHE_BYTES, |size| size.0),
            Err(error) => {
                // A slip of the keyboard must not empty a large cache.
                tracing::warn!("{error}");
                let kept = DiskCache::contents(&self.repository.join(CACHE));
                kept.iter().map(|file| file.2).sum::<u64>().max(DEFAULT_CACHE_BYTES)
            }
        };
        Arc::new(DiskCache::open(self.repository.join(CACHE), limit))
    }

    fn count(&self, link: &Link) {
        let (mut counted, received) = (link.counted.lock(), link.volume.traffic().received());
        if received > *counted {
            let total = fetched(&self.repository) + received - *counted;
            *counted = received;
            let path = self.repository.join(FETCHED);
            let file = File::options().write(true).create(true).truncate(false).open(path);
            _ = file.and_then(|file| file.write_all_at(&total.to_le_bytes(), 0));
        }
    }
}

impl Link {
    fn find(&self, id: Id) -> Result<Option<Object>> {
        let known = self.catalog.lock().clone();
        let first = known.find(id);
        if matches!(first, Ok(Some(_))) {
            return first;
        }
        // Pruning moves objects to new packs.
        match self.cache.unless_away(|| self.relist()) {
            Ok(catalog) => catalog.find(id),
            Err(error) => first.and(Err(error)),
        }
    }

    fn relist(&self) -> Result<Arc<Catalog>> {
        let mut all = Collection::all(&*self.volume)?.into_iter();
        let mut everything = all.next().ok_or_else(|| Error::failed("it is not there"))?;
        // Packs of other repositories are either unreadable or harmless, since objects are rehashed.
        all.for_each(|other| everything.devices.extend(other.devices));
        let packs = self.shelf.open_listed(&everything, &NoProgress)?.open;
        let catalog = Arc::new(Catalog::sparing(packs));
        *self.catalog.lock() = catalog.clone();
        Ok(catalog)
    }
}

impl Fallback for Lazy {
    fn fetch(&self, _: &Store, id: Id) -> Result<Option<Object>> {
        let link = self.link()?;
        let found = link.find(id);
        self.count(&link);
        // Whatever the cause, a reader gets `EIO`: `ENOENT` would say that its file does not exist.
        found.map_err(|error| {
            Error::failed(format!("{}: {error}", link.address))
                .with_hint("this is a lazy clone, which needs its remote for what is not cached")
        })
    }

    fn may_have(&self, id: Id) -> bool {
        self.link().is_ok_and(|link| link.catalog.lock().may_hold(id))
    }
}
