//! How far a log may grow before log cleaning looks at it.

use super::append::Log;

/// How much the log may grow, beyond what its size allows, before its dead data is counted.
pub(super) const SLACK_BYTES: u64 = 256 << 20;
/// How many records a replay may have, beyond what the checkpoint's size allows.
const SLACK_RECORDS: u64 = 500_000;
/// Dead data up to this size is never worth a checkpoint.
pub(super) const NEGLIGIBLE_BYTES: u64 = 256 << 10;

/// The limits grow with what a checkpoint has to keep, so that the cost of cleaning stays in
/// proportion to what was logged.
pub(in crate::work) struct CleaningLimits {
    /// Past this size of the log, its dead data is counted.
    pub(super) max_bytes: u64,
    /// Past this sequence number, a checkpoint is due.
    pub(super) max_sequence: u64,
    /// How things stood when the dead data was last counted.
    pub(super) examined: LayerActivity,
    /// How things stood at the last look, whether or not that led to a count.
    pub(super) seen: LayerActivity,
    /// Has the dead data counted at the next chance, and freed unless it is negligible. A snapshot
    /// leaves dead all that it stored, however little is logged next.
    pub(super) is_eager: bool,
}

/// While this stays the same, counting the dead data again is not worth while.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct LayerActivity {
    pub sequence: u64,
    /// Closing an unlinked file frees its data, and logs nothing.
    pub pending_nodes: usize,
}

impl CleaningLimits {
    /// `op_count` is the number of operations in the checkpoint.
    pub(super) fn after_checkpoint(log: &Log, op_count: u64) -> Self {
        let log_bytes = log.bytes();
        let activity = LayerActivity { sequence: log.sequence, pending_nodes: 0 };
        Self {
            max_bytes: 2 * log_bytes + SLACK_BYTES,
            max_sequence: log.sequence + SLACK_RECORDS + 2 * op_count,
            examined: activity,
            seen: activity,
            is_eager: log_bytes > NEGLIGIBLE_BYTES,
        }
    }

    /// Puts off the next count until the log has grown by a quarter, and at least by the slack.
    pub(super) fn note_examined(&mut self, log: &Log, activity: LayerActivity) {
        let log_bytes = log.bytes();
        self.max_bytes = log_bytes + SLACK_BYTES.max(log_bytes / 4);
        self.examined = activity;
    }
}
