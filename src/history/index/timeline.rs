//! Which run of a branch a moment falls in, even where a clock was set back.

use std::sync::Arc;

use super::ancestry::CACHE_ENTRY_BYTES;
use super::cursor::BackwardCursor;
use crate::error::Result;
use crate::history::revision::RevNo;
use crate::object::Time;
use crate::store::Store;

/// The runs along a line of first parents that begin before all the later ones do, newest first.
/// Their beginnings therefore fall strictly. It is cheap to clone.
#[derive(Clone)]
pub(crate) struct Timeline(Arc<[DatedRun]>);

pub(crate) struct DatedRun {
    /// The time of its first revision. Within a run, time never goes back.
    begins: Time,
    pub first: RevNo,
    pub last: RevNo,
}

impl Timeline {
    pub fn read(store: &Store, head: RevNo) -> Result<Self> {
        let mut runs = Vec::<DatedRun>::new();
        let mut cursor = BackwardCursor::new(store);
        let mut next = cursor.get(head)?;
        while let Some(newest) = next {
            let last = newest.number;
            let oldest =
                if newest.run_start < last { cursor.get(newest.run_start)? } else { Some(newest) };
            let Some(oldest) = oldest else { break };
            // If a later run begins no later than this one, then at any moment that this one had
            // begun, so had that. The later one is the answer, and this one never is.
            if runs.last().is_none_or(|later| oldest.time < later.begins) {
                runs.push(DatedRun { begins: oldest.time, first: oldest.number, last });
            }
            let Some(parent) = oldest.parents.first() else { break };
            next = cursor.get(*parent)?;
        }
        Ok(Self(runs.into()))
    }

    /// The newest run that had begun by `moment`.
    pub fn run_at(&self, moment: Time) -> Option<&DatedRun> {
        self.0.get(self.0.partition_point(|run| run.begins > moment))
    }

    /// About how many bytes of memory it takes.
    pub fn weight(&self) -> usize {
        CACHE_ENTRY_BYTES + size_of_val(&*self.0)
    }
}
