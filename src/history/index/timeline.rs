//! The times that a branch's runs span. They overlap where a clock was set back.

use std::sync::Arc;

use super::ancestry::CACHE_ENTRY_BYTES;
use super::cursor::BackwardCursor;
use crate::error::Result;
use crate::history::revision::RevNo;
use crate::object::Time;
use crate::store::Store;

/// The runs along a line of first parents, newest first. It is cheap to clone.
#[derive(Clone)]
pub(crate) struct Timeline(Arc<[DatedRun]>);

pub(crate) struct DatedRun {
    /// The times of its first and last revisions. Within a run, time never goes back.
    pub begins: Time,
    pub ends: Time,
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
            let ends = newest.time;
            let oldest =
                if newest.run_start < last { cursor.get(newest.run_start)? } else { Some(newest) };
            let Some(oldest) = oldest else { break };
            runs.push(DatedRun { begins: oldest.time, ends, first: oldest.number, last });
            let Some(parent) = oldest.parents.first() else { break };
            next = cursor.get(*parent)?;
        }
        Ok(Self(runs.into()))
    }

    pub fn runs(&self) -> &[DatedRun] {
        &self.0
    }

    /// About how many bytes of memory it takes.
    pub fn weight(&self) -> usize {
        CACHE_ENTRY_BYTES + size_of_val(&*self.0)
    }
}
