//! For the store's tests: a scratch store, and ways to look into it and to damage it.

use std::collections::BTreeMap;
use std::path::Path;

use rocksdb::WriteBatch;
use tempfile::TempDir;

use super::database::{Durability, Family};
use super::directory::{RepoDir, RepoId};
use super::hash::Hash;
use super::index::{GroupNo, Summary};
use super::open::Store;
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
        Self { store: open(dir.path(), hash), dir }
    }

    /// Closes the store, which writes all to its files, and opens it with empty caches.
    pub fn reopen(self) -> Self {
        let Self { store, dir } = self;
        let hash = store.shared.hash;
        drop(store);
        Self { store: open(dir.path(), hash), dir }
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
        let database = &self.store.shared.database;
        let mut batch = WriteBatch::default();
        batch.delete_cf(database.family(Family::Objects).unwrap(), id.0);
        database.write(batch, Durability::Kill).unwrap();
    }

    /// Overwrites the group that holds an object.
    pub fn damage_group_of(&self, id: Id) {
        let number = self.group_of(id);
        let database = &self.store.shared.database;
        let mut batch = WriteBatch::default();
        batch.put_cf(database.family(Family::Groups).unwrap(), number.key(), b"not a group");
        database.write(batch, Durability::Kill).unwrap();
        self.store.shared.evict_group(number);
    }
}

fn open(path: &Path, hash: Hash) -> Store {
    let dir = RepoDir::open(path).unwrap();
    loop {
        // A child that another test is starting holds a copy of the last lock for a moment.
        if let Some(lock) = dir.try_lock().unwrap() {
            return Store::open_with_hash(dir, lock, hash).unwrap();
        }
    }
}

/// Bytes that do not compress, and are the same for the same seed.
pub(super) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
