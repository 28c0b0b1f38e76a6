//! A sink that counts what a writer would add, and stores nothing.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::open::Store;
use crate::error::Result;
use crate::lock::Mutex;
use crate::object::{DirId, DirPage, Id, Object, ObjectKind, Scratch, Sink, Source};

/// Pages can be read back, and file data cannot.
pub(crate) struct DryRunSink<'a> {
    store: &'a Store,
    pages: Scratch<'a>,
    /// The length of each object that the store lacks.
    added: Mutex<FxHashMap<Id, u32>>,
}

impl<'a> DryRunSink<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, pages: Scratch::new(store), added: Mutex::default() }
    }

    /// As [`Writer::added_bytes`](super::Writer::added_bytes).
    pub fn added_bytes(&self) -> u64 {
        self.added.lock().values().copied().map(u64::from).sum()
    }
}

impl Source for DryRunSink<'_> {
    fn object(&self, id: Id) -> Result<Object> {
        self.pages.object(id)
    }

    fn dir_page(&self, id: DirId) -> Result<Arc<DirPage>> {
        self.pages.dir_page(id)
    }
}

impl Sink for DryRunSink<'_> {
    fn put(&self, kind: ObjectKind, payload: &[u8]) -> Result<Id> {
        let id = self.pages.put(kind, payload)?;
        if !self.store.contains(id)? {
            self.added.lock().insert(id, payload.len() as u32);
        }
        Ok(id)
    }
}
