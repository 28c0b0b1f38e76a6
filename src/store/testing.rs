//! For the store's tests: a scratch store, and ways to look into it and to damage it.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use tempfile::TempDir;

use super::hash::Hash;
use super::index::{GroupNo, Summary};
use super::{Batch, Durability, IfDamaged, RepoDir, RepoId, RepoLock, Store, Table};
use crate::error::Result;
use crate::object::{Id, ObjectKind, Sink};

pub(super) struct ScratchStore {
    pub store: Store,
    dir: TempDir,
}

impl ScratchStore {
    pub fn new() -> Self {
        Self::with_hash(Hash::Sha1)
    }

    pub fn with_hash(hash: Hash) -> Self {
        let dir = tempfile::tempdir().unwrap();
        RepoDir::create(dir.path(), RepoId([0; 16])).unwrap();
        Self { store: open(dir.path(), IfDamaged::Fail, hash).unwrap(), dir }
    }

    /// Closes the store, which writes all to its files, and opens it with empty caches.
    pub fn reopen(self) -> Self {
        let Self { store, dir } = self;
        let hash = store.shared.hash;
        drop(store);
        Self { store: open(dir.path(), IfDamaged::Fail, hash).unwrap(), dir }
    }

    /// Closes the store, and keeps its directory.
    pub fn close(self) -> TempDir {
        self.dir
    }

    /// The same repository, as another process that only reads would have it.
    pub fn reader(&self) -> Store {
        Store::open(RepoDir::open(self.dir.path()).unwrap(), None, IfDamaged::Fail).unwrap()
    }

    /// Stores a chunk in a group of its own, unless it is there already.
    pub fn put_chunk(&self, bytes: &[u8]) -> Id {
        let writer = self.store.writer();
        let id = writer.put(ObjectKind::Chunk, bytes).unwrap();
        writer.flush().unwrap();
        id
    }

    /// Unlike `Store::contains`, this does not spare the object.
    pub fn has_row(&self, id: Id) -> bool {
        self.store.shared.place(id).unwrap().is_some()
    }

    pub fn group_of(&self, id: Id) -> GroupNo {
        self.store.shared.place(id).unwrap().unwrap().group
    }

    pub fn summaries(&self) -> BTreeMap<GroupNo, Summary> {
        self.store.shared.summaries().map(Result::unwrap).collect()
    }

    pub fn delete_row(&self, id: Id) {
        let mut batch = Batch::default();
        batch.delete(Table::Objects, &id.0);
        self.store.write(batch, Durability::Kill).unwrap();
    }

    /// Overwrites every copy of the group that holds an object.
    pub fn damage_group_of(&self, id: Id) {
        let number = self.group_of(id);
        let summary = self.summaries()[&number];
        for location in summary.locations() {
            let path = self.store.dir().file(location.file.name());
            let file = fs::File::options().write(true).open(path).unwrap();
            file.write_all_at(&vec![0xff; summary.record_len() as usize], location.offset).unwrap();
        }
        self.store.shared.evict_group(number);
    }
}

pub(super) fn open(path: &Path, if_damaged: IfDamaged, hash: Hash) -> Result<Store> {
    let dir = RepoDir::open_for_repair(path)?;
    loop {
        // A child that another test is starting holds a copy of the last lock for a moment.
        if let Some(lock) = RepoLock::try_take(&dir)? {
            return Store::open_with_hash(dir, Some(lock), if_damaged, hash);
        }
    }
}

/// The bytes of each file of a repository, by name.
pub(super) fn all_files(dir: &RepoDir) -> BTreeMap<String, Vec<u8>> {
    let mut files = BTreeMap::new();
    let mut names = dir.list("").unwrap();
    while let Some(name) = names.pop() {
        if dir.file(&name).is_dir() {
            names.extend(dir.list(&name).unwrap().iter().map(|below| format!("{name}/{below}")));
        } else {
            let bytes = fs::read(dir.file(&name)).unwrap();
            files.insert(name, bytes);
        }
    }
    files
}

/// Bytes that do not compress, and are the same for the same seed.
pub(super) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
