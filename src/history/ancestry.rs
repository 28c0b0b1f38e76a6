//! Which revisions lead up to which.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{History, RevNo, Revision};
use crate::error::Result;
use crate::store::Table;

/// Stepping over this many records is cheaper than seeking past them.
const SEEK_DISTANCE: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Follow {
    AllParents,
    /// The revisions that were each the branch's newest in their turn.
    FirstParents,
}

/// A revision and its ancestors. Numbers of forgotten revisions may be among them.
pub(crate) struct Ancestry {
    /// Disjoint runs of numbers, first and last, with the newest run first.
    runs: Vec<(RevNo, RevNo)>,
}

impl Ancestry {
    pub fn contains(&self, number: RevNo) -> bool {
        let index = self.runs.partition_point(|(first, _)| *first > number);
        self.runs.get(index).is_some_and(|(_, last)| number <= *last)
    }

    /// The numbers, newest first.
    pub fn numbers(&self) -> impl Iterator<Item = RevNo> {
        self.runs.iter().flat_map(|(first, last)| (first.0..=last.0).rev().map(RevNo))
    }
}

impl History {
    pub fn ancestry(&self, head: RevNo, follow: Follow) -> Result<Arc<Ancestry>> {
        let key = (head, follow, self.changed());
        if let Some(known) = self.ancestries.get(&key) {
            return Ok(known);
        }
        let mut runs: Vec<(RevNo, RevNo)> = Vec::new();
        let mut wanted = BTreeSet::from([head]);
        let mut scan = self.store.scan(Table::Revisions, &[]).backward();
        let mut position = RevNo(u32::MAX);
        while let Some(&next) = wanted.last() {
            if position.0.saturating_sub(next.0) > SEEK_DISTANCE {
                scan.seek(&next.key());
            }
            let Some(row) = scan.next().transpose()? else { break };
            position = RevNo::from_key(&row.0)?;
            if position > next {
                continue;
            }
            wanted.split_off(&RevNo(position.0 + 1));
            if !wanted.remove(&position) {
                continue;
            }
            let revision = Revision::from_record(row)?;
            match runs.last_mut() {
                Some((first, _)) if first.0 <= position.0 + 1 => {
                    *first = revision.run_start.min(*first)
                }
                _ => runs.push((revision.run_start, position)),
            }
            if revision.run_start < position {
                wanted.split_off(&revision.run_start);
                wanted.insert(revision.run_start);
            } else {
                let count = if follow == Follow::FirstParents { 1 } else { usize::MAX };
                wanted.extend(revision.parents.iter().take(count));
            }
        }
        let ancestry = Arc::new(Ancestry { runs });
        self.ancestries.insert(key, ancestry.clone(), 128 + 8 * ancestry.runs.len());
        Ok(ancestry)
    }

    /// Whether `older` is `newer` or one of its ancestors.
    pub fn is_ancestor(&self, older: RevNo, newer: RevNo) -> Result<bool> {
        Ok(older <= newer && self.ancestry(newer, Follow::AllParents)?.contains(older))
    }
}
