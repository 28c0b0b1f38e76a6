//! Opening a remote's packs. Their tables are cached in the repository, so each is fetched once.
//!
//! A cached table stays sealed, and is checked whenever it is used. So the cache needs no care
//! against crashes or other threads: a file that is missing or torn costs one more fetch.

use std::collections::HashSet;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use rayon::prelude::*;

use super::backend::address::RemoteAddress;
use super::backend::contract::{Backend, ListedFile};
use super::crypto::key::Key;
use super::decsync::collection::DecSyncCollection;
use super::fingerprint::fingerprint;
use super::lazy::disk_cache::DiskCache;
use super::pack::reader::{Pack, PackBytes, PackTail};
use crate::error::{Error, ErrorKind, Result};
use crate::object::{Decoder, Encode, Encoder};
use crate::progress::{Progress, Unit};
use crate::store::RepoDir;

/// In the repository. It has a directory for each remote.
const REMOTES_DIR: &str = "remotes";

pub(super) struct TableCache {
    backend: Arc<dyn Backend>,
    keys: Vec<Key>,
    /// Has one [`CachedTable`] for each pack.
    dir: PathBuf,
    /// Where the packs that it opens keep their other sections once those have been read.
    section_cache: Option<Arc<DiskCache>>,
    /// No table is added or dropped.
    is_read_only: bool,
}

/// What came of opening all the packs of a listing.
#[derive(Default)]
pub(super) struct ListedPacks {
    pub open: Vec<Arc<Pack>>,
    /// The paths of those that have not arrived in full, or whose key has not.
    pub partial: Vec<String>,
    pub damaged: Vec<DamagedPack>,
}

pub(super) struct DamagedPack {
    pub path: String,
    pub error: Error,
}

enum OpenedPack {
    Sound(Arc<Pack>),
    Partial,
    Damaged(Error),
}

impl TableCache {
    pub fn new(
        repository: &RepoDir,
        address: &RemoteAddress,
        backend: Arc<dyn Backend>,
        keys: Vec<Key>,
    ) -> Self {
        let dir = repository.file(REMOTES_DIR).join(address.fingerprint());
        Self { backend, keys, dir, section_cache: None, is_read_only: false }
    }

    pub fn read_only_if(self, is_read_only: bool) -> Self {
        Self { is_read_only, ..self }
    }

    pub fn with_section_cache(self, cache: Arc<DiskCache>) -> Self {
        Self { section_cache: Some(cache), ..self }
    }

    /// Opens the packs of `collection`, and drops the tables of all others from the cache.
    pub fn open_listed(
        &self,
        collection: &DecSyncCollection,
        progress: &dyn Progress,
    ) -> Result<ListedPacks> {
        let files: Vec<&ListedFile> = collection.packs().collect();
        progress.stage("Reading the remote's packs", Unit::Items, Some(files.len() as u64));
        let open = |file: &&ListedFile| {
            progress.advance(1)?;
            self.open(file)
        };
        let outcomes: Vec<OpenedPack> = files.par_iter().map(open).collect::<Result<_>>()?;
        let mut packs = ListedPacks::default();
        for (file, outcome) in files.iter().zip(outcomes) {
            match outcome {
                OpenedPack::Sound(pack) => packs.open.push(pack),
                OpenedPack::Partial => packs.partial.push(file.path.clone()),
                OpenedPack::Damaged(error) => {
                    packs.damaged.push(DamagedPack { path: file.path.clone(), error });
                }
            }
        }
        if !self.is_read_only {
            self.evict_all_but(&files);
        }
        Ok(packs)
    }

    /// The packs that were there at the last listing. This does not touch the remote.
    pub fn open_cached(&self) -> Vec<Arc<Pack>> {
        self.cache_files().filter_map(|path| self.load(&path)).map(Arc::new).collect()
    }

    /// Fails only if the remote cannot be read, which says nothing about the pack.
    fn open(&self, file: &ListedFile) -> Result<OpenedPack> {
        if let Some(pack) = self.load(&self.cache_path(file)) {
            return Ok(OpenedPack::Sound(Arc::new(pack)));
        }
        match self.fetch(file) {
            Ok(Some(pack)) => Ok(OpenedPack::Sound(Arc::new(pack))),
            Ok(None) => Ok(OpenedPack::Partial),
            Err(error) if error.kind() == ErrorKind::Damage => Ok(OpenedPack::Damaged(error)),
            Err(error) => Err(error),
        }
    }

    /// Opens a pack from a file of the cache. Any failure is a miss.
    fn load(&self, cache_path: &Path) -> Option<Pack> {
        let cached = CachedTable::from_bytes(fs::read(cache_path).ok()?).ok()?;
        self.open_from(&cached).ok()?
    }

    /// Opens a pack from the remote, and caches its table.
    fn fetch(&self, file: &ListedFile) -> Result<Option<Pack>> {
        // The tail does not go through the section cache, which would keep a second copy.
        let uncached = self.pack_file(&file.path, None);
        let Some(tail) = PackTail::read(&uncached, file.size)? else { return Ok(None) };
        let table = CachedTable { path: file.path.clone(), size: file.size, tail };
        let Some(pack) = self.open_from(&table)? else { return Ok(None) };
        if !self.is_read_only && fs::create_dir_all(&self.dir).is_ok() {
            // On a full disk the table is simply fetched again.
            _ = fs::write(self.cache_path(file), table.to_bytes());
        }
        Ok(Some(pack))
    }

    fn open_from(&self, CachedTable { path, size, tail }: &CachedTable) -> Result<Option<Pack>> {
        let file = self.pack_file(path, self.section_cache.clone());
        Pack::open(path, Box::new(file), *size, tail, &self.keys)
    }

    fn pack_file(&self, path: &str, cache: Option<Arc<DiskCache>>) -> RemotePackFile {
        RemotePackFile { backend: self.backend.clone(), path: path.to_owned(), cache }
    }

    fn evict_all_but(&self, files: &[&ListedFile]) {
        let current: HashSet<PathBuf> = files.iter().map(|file| self.cache_path(file)).collect();
        for path in self.cache_files() {
            if !current.contains(&path) {
                // The next listing tries again.
                _ = fs::remove_file(path);
            }
        }
    }

    fn cache_files(&self) -> impl Iterator<Item = PathBuf> + use<> {
        // What cannot be listed is not cached. There is no directory before the first fetch.
        fs::read_dir(&self.dir).into_iter().flatten().flatten().map(|entry| entry.path())
    }

    /// A pack that was copied again or cut short gets another name, and so is fetched again.
    fn cache_path(&self, ListedFile { path, size, version }: &ListedFile) -> PathBuf {
        self.dir.join(fingerprint(&[path.as_bytes(), &size.to_le_bytes(), version.as_bytes()]))
    }
}

/// One file of the cache. With it a pack can be opened while the remote is away.
struct CachedTable {
    /// The pack's path in the remote.
    path: String,
    /// The pack's size in bytes.
    size: u64,
    tail: PackTail,
}

impl Encode for CachedTable {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.path).put(&self.size).put(&self.tail.0);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { path: input.get()?, size: input.get()?, tail: PackTail(input.get()?) })
    }
}

/// The bytes of a pack on a backend.
struct RemotePackFile {
    backend: Arc<dyn Backend>,
    path: String,
    cache: Option<Arc<DiskCache>>,
}

impl RemotePackFile {
    fn cache_name(&self, range: &Range<u64>) -> String {
        fingerprint(&[self.path.as_bytes(), &range.start.to_le_bytes(), &range.end.to_le_bytes()])
    }
}

impl PackBytes for RemotePackFile {
    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let Some(cache) = &self.cache else { return self.backend.read(&self.path, range) };
        let name = self.cache_name(&range);
        let length = range.end - range.start;
        cache.get_or_fetch(&name, length, || self.backend.read(&self.path, range))
    }

    fn invalidate(&self, range: Range<u64>) -> bool {
        let Some(cache) = &self.cache else { return false };
        cache.remove(&self.cache_name(&range));
        true
    }

    fn prioritise(&self, range: Range<u64>) {
        if let Some(cache) = &self.cache {
            cache.prioritise(&self.cache_name(&range));
        }
    }
}
