//! A sink that stores nothing for good, to learn what a tree would be.

use std::sync::Arc;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::dir_page::DirPage;
use super::id::{DirId, Id};
use super::object_kind::ObjectKind;
use super::source::{Object, Sink, Source};
use crate::error::Result;
use crate::lock::Mutex;

/// Keeps pages in memory, on top of another source. File data is hashed and dropped.
pub(crate) struct Scratch<'a> {
    below: &'a dyn Source,
    pages: Mutex<FxHashMap<Id, Object>>,
}

impl<'a> Scratch<'a> {
    pub fn new(below: &'a dyn Source) -> Self {
        Self { below, pages: Mutex::default() }
    }
}

impl Source for Scratch<'_> {
    fn object(&self, id: Id) -> Result<Object> {
        let page = self.pages.lock().get(&id).cloned();
        match page {
            Some(page) => Ok(page),
            None => self.below.object(id),
        }
    }

    fn dir_page(&self, id: DirId) -> Result<Arc<DirPage>> {
        let Some(page) = self.pages.lock().get(&id.0).cloned() else {
            // The source below may have it decoded already.
            return self.below.dir_page(id);
        };
        page.decode(ObjectKind::DirPage, id.0).map(Arc::new)
    }
}

impl Sink for Scratch<'_> {
    fn put(&self, kind: ObjectKind, payload: &[u8]) -> Result<Id> {
        let id = kind.id_of(payload);
        if kind != ObjectKind::Chunk {
            self.pages.lock().insert(id, Object { kind, payload: Bytes::copy_from_slice(payload) });
        }
        Ok(id)
    }
}
