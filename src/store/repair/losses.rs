//! The note that a repair has left objects missing which are still referred to.
//!
//! Without it, a missing object stops a collection, since a repair might yet find it.

use crate::error::Result;
use crate::store::open::Store;
use crate::store::shared::Shared;
use crate::store::tables::{Batch, Durability, Table};

const KEY: &[u8] = b"losses";

pub(in crate::store) fn has_losses(shared: &Shared) -> Result<bool> {
    Ok(shared.database.get(Table::State, KEY)?.is_some())
}

/// It writes only if that changes anything.
pub(crate) fn set_has_losses(store: &Store, has_any: bool) -> Result<()> {
    if has_losses(&store.shared)? == has_any {
        return Ok(());
    }
    let mut batch = Batch::default();
    if has_any {
        batch.put(Table::State, KEY, &[]);
    } else {
        batch.delete(Table::State, KEY);
    }
    store.write(batch, Durability::PowerLoss)
}
