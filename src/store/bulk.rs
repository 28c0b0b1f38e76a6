//! Reading a great many tiny chunks, in about the order in which they were stored.
//!
//! Looking one up in a large index takes ten times as long as hashing it. So after some lookups, all
//! the neighbours of the last are hashed, and are then found with none.

use rustc_hash::FxHashMap;

use super::open::Store;
use crate::object::{Id, Object};

const TINY_BYTES: usize = 1 << 10;
/// How many tiny chunks are looked up before their neighbours are read. It doubles each time that
/// this has been of little use.
const MIN_PATIENCE: usize = 16;

/// It may still give an object that has since been removed, so it says nothing of what is stored.
pub(crate) struct BulkReader<'a> {
    store: &'a Store,
    /// The members of the last two groups, newest first, less those that have been taken.
    neighbours: [FxHashMap<Id, Object>; 2],
    hits: usize,
    misses: usize,
    patience: usize,
}

impl<'a> BulkReader<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, neighbours: Default::default(), hits: 0, misses: 0, patience: MIN_PATIENCE }
    }

    /// `None` if it is not stored here, or cannot be read. An ordinary read then says why.
    pub fn read(&mut self, id: Id) -> Option<Object> {
        if let Some(object) = self.neighbours.iter_mut().find_map(|group| group.remove(&id)) {
            self.hits += 1;
            return Some(object);
        }
        let object = self.store.find_local(id).ok()??;
        self.misses += usize::from(object.payload.len() <= TINY_BYTES);
        if self.misses > self.patience {
            let was_useful = self.hits >= self.neighbours[0].len() / 16;
            self.patience = if was_useful { MIN_PATIENCE } else { 2 * self.patience };
            self.hits = 0;
            self.misses = 0;
            self.neighbours.swap(0, 1);
            self.neighbours[0] = self.neighbours_of(id).unwrap_or_default();
        }
        Some(object)
    }

    fn neighbours_of(&self, id: Id) -> Option<FxHashMap<Id, Object>> {
        let shared = &self.store.shared;
        let group = shared.group(shared.place(id).ok()??.group).ok()??;
        Some((0..).map_while(|index| group.member(index, shared.hash)).collect())
    }
}
