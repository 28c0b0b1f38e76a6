//! Which revisions lead up to which. The cost follows the number of runs, not of revisions.

use std::collections::BinaryHeap;

use super::cursor::BackwardCursor;
use crate::error::Result;
use crate::history::revision::RevNo;
use crate::store::Store;

/// About what it costs to cache a list, besides its items.
pub(super) const CACHE_ENTRY_BYTES: usize = 128;

/// Which parents of a merge count as its ancestors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Follow {
    AllParents,
    /// The revisions that were each the branch's newest at some time.
    FirstParents,
}

/// A revision and its ancestors. Numbers of forgotten revisions may be among them.
pub(crate) struct Ancestry {
    /// Disjoint, with the newest first.
    ranges: Vec<NumberRange>,
}

/// Consecutive numbers, with both ends.
struct NumberRange {
    first: RevNo,
    last: RevNo,
}

impl Ancestry {
    /// Walks back from `head`, crossing each run in one step.
    pub(in crate::history) fn read(store: &Store, head: RevNo, follow: Follow) -> Result<Self> {
        let max_parents = match follow {
            Follow::AllParents => usize::MAX,
            Follow::FirstParents => 1,
        };
        let mut ranges: Vec<NumberRange> = Vec::new();
        let mut cursor = BackwardCursor::new(store);
        // Parents have lower numbers than their children, so by always taking the highest, the
        // walk only goes down. Every wanted number from `done_from` up has been dealt with.
        let mut wanted = BinaryHeap::from([head]);
        let mut done_from = RevNo(u32::MAX);
        while let Some(number) = wanted.pop() {
            if number >= done_from {
                continue;
            }
            done_from = number;
            let Some(revision) = cursor.get(number)? else { continue };
            match ranges.last_mut() {
                Some(newer) if newer.first.0 <= number.0 + 1 => newer.first = revision.run_start,
                _ => ranges.push(NumberRange { first: revision.run_start, last: number }),
            }
            if revision.run_start < number {
                // Only the first revision of a run can have a parent outside it. So any other
                // that is wanted too, by way of a merge, has nothing to add.
                done_from = RevNo(revision.run_start.0 + 1);
                wanted.push(revision.run_start);
            } else {
                wanted.extend(revision.parents.iter().take(max_parents));
            }
        }
        Ok(Self { ranges })
    }

    pub fn contains(&self, number: RevNo) -> bool {
        let index = self.ranges.partition_point(|range| range.first > number);
        self.ranges.get(index).is_some_and(|range| number <= range.last)
    }

    /// The numbers, newest first.
    pub fn numbers(&self) -> impl Iterator<Item = RevNo> {
        self.ranges.iter().flat_map(|range| (range.first.0..=range.last.0).rev().map(RevNo))
    }

    /// About how many bytes of memory it takes.
    pub(in crate::history) fn weight(&self) -> usize {
        CACHE_ENTRY_BYTES + size_of_val(&self.ranges[..])
    }
}
