//! Leaving a layer so that the next start has no log to replay.

use super::checkpoint::{delete_checkpoint, has_checkpoint, write_checkpoint};
use super::cleaning::clean_log_eagerly;
use crate::error::Result;
use crate::history::Transaction;
use crate::store::{Batch, Durability};
use crate::work::held_stores::give_up_held_stores;
use crate::work::layer::Work;

/// Makes pending edits durable, or removes all trace of the layer if it has none. A layer that has
/// only been read is left as it is.
pub(in crate::work) fn close_layer(work: &Work) -> Result<()> {
    give_up_held_stores(work);
    let state = work.state.lock();
    if !state.is_touched {
        return Ok(());
    }
    let has_edits = state.has_edits();
    drop(state);
    if has_edits && let Err(error) = clean_log_eagerly(work) {
        tracing::warn!("cannot shorten the log of pending edits: {error}");
    }

    let mut state = work.state.lock();
    let must_report = !state.incidents.is_empty();
    if must_report || (state.has_edits() && !state.is_checkpoint_current()) {
        write_checkpoint(&mut state, Transaction::begin(&work.history)?)?;
    }
    if !state.has_edits() && has_checkpoint(work.store(), &state.branch)? {
        let mut batch = Batch::default();
        delete_checkpoint(&mut batch, &state.branch);
        let branch = state.branch.clone();
        state.tree.add_identities_to(&mut batch, &branch)?;
        // The checkpoint may need the log, so it must be gone for certain before that is deleted.
        work.store().write(batch, Durability::PowerLoss)?;
        state.tree.identities.note_saved();
        state.delete_log();
    }
    Ok(())
}
