//! How long work reports on itself without doing terminal I/O.

use serde::{Deserialize, Serialize};

use crate::error::Result;

/// What a stage of work counts.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Unit {
    Items,
    Bytes,
}

/// The listener of a long operation. Calls are cheap and may come from any thread.
pub(crate) trait Progress: Sync {
    /// Begins a stage, which ends the one before.
    fn stage(&self, label: &str, unit: Unit, total: Option<u64>);

    /// Counts work done. Fails once nobody wants the result, and the caller then stops.
    fn advance(&self, amount: u64) -> Result<()>;

    /// Tells the user of something that does not stop the work.
    fn warn(&self, message: &str);
}

/// The listener of work that no user is watching. Warnings go to the daemon's log.
pub(crate) struct NoProgress;

impl Progress for NoProgress {
    fn stage(&self, _: &str, _: Unit, _: Option<u64>) {}

    fn advance(&self, _: u64) -> Result<()> {
        Ok(())
    }

    fn warn(&self, message: &str) {
        tracing::warn!("{message}");
    }
}
