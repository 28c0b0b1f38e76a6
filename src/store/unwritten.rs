//! Objects that have been put, and whose groups have no rows yet.
//!
//! An object stays here until each writer that put it has written its own copy, or has given up.
//! So it can be read all along, and no writer depends on another that may never finish.

use rustc_hash::FxHashMap;

use super::gc::writers::WriterNo;
use crate::error::Result;
use crate::lock::Mutex;
use crate::object::{Id, Object};

#[derive(Default)]
pub(super) struct Unwritten(Mutex<FxHashMap<Id, UnwrittenObject>>);

struct UnwrittenObject {
    object: Object,
    /// Those that are yet to write it.
    writers: Vec<WriterNo>,
}

/// Who had put an object before a writer joined them.
pub(super) enum PutBefore {
    Nobody,
    ThisWriter,
    OtherWriters(Object),
}

impl Unwritten {
    pub fn get(&self, id: Id) -> Option<Object> {
        self.0.lock().get(&id).map(|unwritten| unwritten.object.clone())
    }

    /// If the object is here and passes `check`, has it stay until `writer` releases it too.
    pub fn join(
        &self,
        id: Id,
        writer: WriterNo,
        check: impl FnOnce(&Object) -> Result<()>,
    ) -> Result<PutBefore> {
        let mut objects = self.0.lock();
        let Some(unwritten) = objects.get_mut(&id) else { return Ok(PutBefore::Nobody) };
        check(&unwritten.object)?;
        if unwritten.writers.contains(&writer) {
            return Ok(PutBefore::ThisWriter);
        }
        unwritten.writers.push(writer);
        Ok(PutBefore::OtherWriters(unwritten.object.clone()))
    }

    /// Adds an object that `join` did not find. The caller holds the id's lock over both calls.
    pub fn insert(&self, id: Id, writer: WriterNo, object: Object) {
        let unwritten = UnwrittenObject { object, writers: vec![writer] };
        self.0.lock().insert(id, unwritten);
    }

    /// Notes that `writer` has written these objects, or never will.
    pub fn release(&self, writer: WriterNo, released: &[(Id, Object)]) {
        let mut objects = self.0.lock();
        for (id, _) in released {
            let Some(unwritten) = objects.get_mut(id) else { continue };
            unwritten.writers.retain(|other| *other != writer);
            if unwritten.writers.is_empty() {
                objects.remove(id);
            }
        }
    }
}
