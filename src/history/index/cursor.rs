//! Reading revisions from newest to oldest, with one cursor in place of a lookup for each.

use std::cmp::Ordering;

use crate::error::Result;
use crate::history::revision::{RevNo, Revision};
use crate::store::{Scan, Store, Table};

/// Stepping over this many records is cheaper than seeking past them.
const SEEK_DISTANCE: u32 = 16;

/// It sees the revisions as they were when it was made, so a `forget` cannot upset a walk.
pub(super) struct BackwardCursor {
    scan: Scan,
    /// The number that was last read, unless the cursor has to be placed afresh.
    position: Option<RevNo>,
}

impl BackwardCursor {
    pub fn new(store: &Store) -> Self {
        let scan = store.scan(Table::Revisions, &[]).backward();
        Self { scan, position: None }
    }

    /// The revision with this number, which must be lower than the last that was asked for.
    pub fn get(&mut self, number: RevNo) -> Result<Option<Revision>> {
        if self.position.take().is_none_or(|last| last.0 - number.0 > SEEK_DISTANCE) {
            self.scan.seek(&number.key());
        }
        while let Some((key, record)) = self.scan.next().transpose()? {
            match RevNo::from_key(&key)?.cmp(&number) {
                Ordering::Greater => {}
                // The scan has used up a row that may be wanted next, so `position` stays unset.
                Ordering::Less => break,
                Ordering::Equal => {
                    self.position = Some(number);
                    return Revision::from_record(number, record).map(Some);
                }
            }
        }
        Ok(None)
    }
}
