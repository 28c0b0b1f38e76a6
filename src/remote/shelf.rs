//! Opening a remote's packs. Their tables are kept in the repository, so each is fetched once.

use std::collections::HashSet;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use rayon::prelude::*;

use super::cipher::Key;
use super::disk_cache::DiskCache;
use super::fingerprint;
use super::layout::Collection;
use super::location::Address;
use super::pack::{Pack, Ranges, Tail};
use super::volume::{Listed, Volume};
use crate::error::{Error, ErrorKind, Result};
use crate::object::Encode;
use crate::progress::{Progress, Unit};

pub(super) struct Shelf {
    volume: Arc<dyn Volume>,
    keys: Vec<Key>,
    /// One file for each pack: its path, its size and its tail. Any may be deleted.
    tails: PathBuf,
    /// Where the other sections are kept once they have been read.
    pub cache: Option<Arc<DiskCache>>,
}

#[derive(Default)]
pub(super) struct Packs {
    pub open: Vec<Arc<Pack>>,
    /// The paths of those that have not arrived in full, or whose key has not.
    pub partial: Vec<String>,
    pub damaged: Vec<(String, Error)>,
}

impl Shelf {
    pub fn new(
        repository: &Path,
        address: &Address,
        volume: Arc<dyn Volume>,
        keys: Vec<Key>,
    ) -> Self {
        let tails = repository.join("remotes").join(address.fingerprint());
        Self { volume, keys, tails, cache: None }
    }

    pub fn open_listed(&self, collection: &Collection, progress: &dyn Progress) -> Result<Packs> {
        let files: Vec<&Listed> = collection.packs().collect();
        progress.stage("Reading the remote's packs", Unit::Items, Some(files.len() as u64));
        let open = |file: &&Listed| {
            progress.advance(1)?;
            match self.recall(&self.tail_path(file)) {
                Some(pack) => Ok(Ok(Some(pack))),
                None => match self.fetch(file) {
                    Err(error) if error.kind() != ErrorKind::Damage => Err(error),
                    outcome => Ok(outcome),
                },
            }
        };
        let outcomes: Vec<_> = files.par_iter().map(open).collect::<Result<_>>()?;
        let mut packs = Packs::default();
        for (file, outcome) in files.iter().zip(outcomes) {
            match outcome {
                Ok(Some(pack)) => packs.open.push(Arc::new(pack)),
                Ok(None) => packs.partial.push(file.path.clone()),
                Err(error) => packs.damaged.push((file.path.clone(), error)),
            }
        }
        let current: HashSet<_> = files.iter().map(|file| self.tail_path(file)).collect();
        self.kept()
            .filter(|path| !current.contains(path))
            .for_each(|path| _ = fs::remove_file(path));
        Ok(packs)
    }

    /// The packs that were there at the last listing. This does not touch the remote.
    pub fn open_known(&self) -> Vec<Arc<Pack>> {
        self.kept().filter_map(|path| self.recall(&path)).map(Arc::new).collect()
    }

    fn kept(&self) -> impl Iterator<Item = PathBuf> + use<> {
        fs::read_dir(&self.tails).into_iter().flatten().flatten().map(|entry| entry.path())
    }

    fn tail_path(&self, Listed { path, size, stamp }: &Listed) -> PathBuf {
        self.tails.join(fingerprint(&[path.as_bytes(), &size.to_le_bytes(), stamp.as_bytes()]))
    }

    fn recall(&self, kept: &Path) -> Option<Pack> {
        let ((path, size), tail) =
            <((String, u64), Bytes)>::from_bytes(fs::read(kept).ok()?).ok()?;
        Pack::open(&path, self.file(&path, self.cache.clone()), size, &Tail(tail), &self.keys)
            .ok()?
    }

    fn fetch(&self, file: &Listed) -> Result<Option<Pack>> {
        let Listed { path, size, .. } = file;
        let Some(tail) = Tail::read(&*self.file(path, None), *size)? else { return Ok(None) };
        let pack = Pack::open(path, self.file(path, self.cache.clone()), *size, &tail, &self.keys)?;
        if pack.is_some() {
            let record = ((path.clone(), *size), tail.0).to_bytes();
            // On a full disk the table is simply fetched again.
            _ = fs::create_dir_all(&self.tails)
                .and_then(|()| fs::write(self.tail_path(file), record));
        }
        Ok(pack)
    }

    fn file(&self, path: &str, cache: Option<Arc<DiskCache>>) -> Box<dyn Ranges> {
        Box::new(RemoteFile { volume: self.volume.clone(), path: path.to_owned(), cache })
    }
}

struct RemoteFile {
    volume: Arc<dyn Volume>,
    path: String,
    cache: Option<Arc<DiskCache>>,
}

impl RemoteFile {
    fn name_of(&self, range: &Range<u64>) -> String {
        fingerprint(&[self.path.as_bytes(), &range.start.to_le_bytes(), &range.end.to_le_bytes()])
    }
}

impl Ranges for RemoteFile {
    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let Some(cache) = &self.cache else { return self.volume.read(&self.path, range) };
        let (name, length) = (self.name_of(&range), range.end - range.start);
        cache.get_or_fetch(&name, length, || self.volume.read(&self.path, range))
    }

    fn favour(&self, range: Range<u64>) {
        self.cache.iter().for_each(|cache| cache.favour(&self.name_of(&range)));
    }

    fn reject(&self, range: Range<u64>) -> bool {
        self.cache.as_ref().inspect(|cache| cache.remove(&self.name_of(&range))).is_some()
    }
}
