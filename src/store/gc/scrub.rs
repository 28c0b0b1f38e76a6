//! The request that a collection leave no copy of its garbage in any file, as after a purge.
//!
//! It is a row of the database, so it outlasts a collection that is stopped or cannot fulfil it.

use crate::error::Result;
use crate::progress::Progress;
use crate::store::database::Durability;
use crate::store::shared::Shared;
use crate::store::tables::{Batch, Table};

const KEY: &[u8] = b"scrub";

pub(in crate::store) fn request(shared: &Shared) -> Result<()> {
    let mut batch = Batch::default();
    batch.put(Table::State, KEY, &[]);
    shared.write_rows(batch, Durability::Kill)
}

pub(super) fn is_requested(shared: &Shared) -> Result<bool> {
    Ok(shared.read_row(Table::State, KEY)?.is_some())
}

/// Ends the request, once no file holds garbage. It stays if `pinned` objects, which no revision
/// has, had to be kept: they may be the very data that has to go.
pub(super) fn conclude(shared: &Shared, pinned: u32, progress: &dyn Progress) -> Result<()> {
    if pinned > 0 {
        progress.warn(
            "some data that is in no revision is still open or in work/, and has been kept; \
             if it has to go, close or delete it and compact again",
        );
        return Ok(());
    }
    let mut batch = Batch::default();
    batch.delete(Table::State, KEY);
    // If a power cut undoes this, the next collection only scrubs once more.
    shared.write_rows(batch, Durability::Kill)
}
