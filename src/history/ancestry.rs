//! Which revisions lead up to which.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::{RevNo, Revision};
use crate::error::Result;
use crate::store::{Scan, Store, Table};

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

    /// About how many bytes of memory it takes.
    pub(super) fn weight(&self) -> usize {
        128 + size_of_val(&self.runs[..])
    }

    /// The numbers, newest first.
    pub fn numbers(&self) -> impl Iterator<Item = RevNo> {
        self.runs.iter().flat_map(|(first, last)| (first.0..=last.0).rev().map(RevNo))
    }
}

/// Walks back from `head`, crossing each run in one step.
pub(super) fn find_ancestry(store: &Store, head: RevNo, follow: Follow) -> Result<Ancestry> {
    let parents = if follow == Follow::FirstParents { 1 } else { usize::MAX };
    let mut runs: Vec<(RevNo, RevNo)> = Vec::new();
    let (mut wanted, mut records) = (BinaryHeap::from([head]), Descent::new(store));
    // Every wanted number from this one up has been dealt with.
    let mut reached = RevNo(u32::MAX);
    while let Some(number) = wanted.pop() {
        if number >= reached {
            continue;
        }
        reached = number;
        let Some(revision) = records.get(number)? else { continue };
        match runs.last_mut() {
            Some((first, _)) if first.0 <= number.0 + 1 => *first = revision.run_start,
            _ => runs.push((revision.run_start, number)),
        }
        if revision.run_start < number {
            reached = RevNo(revision.run_start.0 + 1);
            wanted.push(revision.run_start);
        } else {
            wanted.extend(revision.parents.iter().take(parents));
        }
    }
    Ok(Ancestry { runs })
}

/// Reads the records of falling revision numbers with one cursor.
pub(super) struct Descent<'a> {
    scan: Scan<'a>,
    /// The number that was last read, unless the cursor has to be placed afresh.
    position: Option<RevNo>,
}

impl<'a> Descent<'a> {
    pub fn new(store: &'a Store) -> Self {
        let scan = store.scan(Table::Revisions, &[]).backward();
        Self { scan, position: None }
    }

    pub fn get(&mut self, number: RevNo) -> Result<Option<Revision>> {
        if self.position.take().is_none_or(|last| last.0 - number.0 > SEEK_DISTANCE) {
            self.scan.seek(&number.key());
        }
        while let Some(row) = self.scan.next().transpose()? {
            match RevNo::from_key(&row.0)?.cmp(&number) {
                Ordering::Greater => {}
                Ordering::Less => break,
                Ordering::Equal => {
                    self.position = Some(number);
                    return Revision::from_record(row).map(Some);
                }
            }
        }
        Ok(None)
    }
}
