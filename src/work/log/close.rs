//! Leaving a layer so that the next start has no log to replay.

use super::checkpoint::{delete_checkpoint, has_checkpoint, write_checkpoint};
use super::cleaning::clean_log_eagerly;
use crate::error::Result;
use crate::history::Transaction;
use crate::store::{Batch, Durability};
use crate::work::layer::Work;

/// Makes pending edits durable, or removes all trace of the layer if it has none.
pub(in crate::work) fn close_layer(work: &Work) -> Result<()> {
    let has_edits = work.state.lock().has_edits();
    if has_edits && let Err(error) = clean_log_eagerly(work) {
        tracing::warn!("cannot shorten the log of pending edits: {error}");
    }

    let mut state = work.state.lock();
    if state.has_edits() {
        if !state.is_checkpoint_current() {
            write_checkpoint(&mut state, Transaction::begin(&work.history)?)?;
        }
    } else if has_checkpoint(work.store(), &state.branch)? {
        let mut batch = Batch::default();
        delete_checkpoint(&mut batch, &state.branch);
        // The checkpoint may need the log, so it must be gone for certain before that is deleted.
        let durability =
            if state.log.bytes() > 0 { Durability::PowerLoss } else { Durability::Kill };
        work.store().write(batch, durability)?;
        state.delete_log();
    }
    Ok(())
}
