//! The values of branches and tags that a sync has dealt with, and will not act on again.

use super::refs::{RefKind, RefName};
use crate::error::Result;
use crate::object::CommitId;
use crate::store::{Batch, Durability, Store, Table};

/// A set of values, each a kind of reference, its name and its target. It only grows.
pub(crate) struct SeenRefs<'a>(pub &'a Store);

impl SeenRefs<'_> {
    pub fn contains(&self, kind: RefKind, name: &RefName, target: CommitId) -> Result<bool> {
        Ok(self.0.get_raw(Table::SeenRefs, &key(kind, name, target))?.is_some())
    }

    /// Adds one value. It survives a kill, and a power cut only after the next durable write.
    pub fn insert(&self, kind: RefKind, name: &RefName, target: CommitId) -> Result<()> {
        let mut batch = Batch::default();
        batch.put(Table::SeenRefs, &key(kind, name, target), &[]);
        self.0.write(batch, Durability::Kill)
    }

    /// Durably adds those of `values` that are new. If none is, nothing is written.
    pub fn insert_all<'n>(
        &self,
        values: impl Iterator<Item = (RefKind, &'n RefName, CommitId)>,
    ) -> Result<()> {
        let mut batch = Batch::default();
        for (kind, name, target) in values {
            if !self.contains(kind, name, target)? {
                batch.put(Table::SeenRefs, &key(kind, name, target), &[]);
            }
        }
        if batch.is_empty() {
            return Ok(());
        }
        self.0.write(batch, Durability::PowerLoss)
    }
}

/// A name holds no NUL, so no two values share a key.
fn key(kind: RefKind, name: &RefName, target: CommitId) -> Vec<u8> {
    let kind = match kind {
        RefKind::Branch => b"b",
        RefKind::Tag => b"t",
    };
    [kind, name.key(), b"\0", &target.0.0].concat()
}
