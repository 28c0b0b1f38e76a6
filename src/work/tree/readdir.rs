//! Reading a directory of `work/` by offset, which scans its base and its edits a step at a time.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::listing::ScanPosition;
use super::node::NodeId;
use super::nodes::Tree;
use super::recall::recall_offsets;
use crate::error::Result;
use crate::object::{Entry, Name, Source};

/// How many names are given offsets at a time, so that a huge directory holds nothing up.
const NAMES_PER_SCAN: usize = 256;

pub(in crate::work) struct ReaddirEntry {
    /// Reading on from this offset gives the entries after this one.
    pub offset: u64,
    pub name: Name,
    pub id: NodeId,
}

/// The entry of `dir` that follows `offset`. Offset 0 is before the first.
pub(in crate::work) fn entry_after(
    tree: &mut Tree,
    source: &dyn Source,
    dir: NodeId,
    mut offset: u64,
) -> Result<Option<ReaddirEntry>> {
    recall_offsets(tree, source, dir)?;
    loop {
        let listing = tree.listing(dir)?;
        if let Some((next, name)) = listing.next_after(offset) {
            offset = next;
            if let Some(id) = tree.child(source, dir, &name)? {
                return Ok(Some(ReaddirEntry { offset, name, id }));
            }
            continue;
        }
        let last_scanned = match &listing.scan {
            ScanPosition::NotStarted => None,
            ScanPosition::Reached(last) => Some(last.clone()),
            ScanPosition::Finished => return Ok(None),
        };
        scan(tree, source, dir, last_scanned.as_ref())?;
    }
}

/// Gives offsets to the next names after `after`, of both the base and the edits.
fn scan(tree: &mut Tree, source: &dyn Source, dir: NodeId, after: Option<&Name>) -> Result<()> {
    let body = tree.dir(dir)?;
    // A whole step is taken from each, so the first step of the two merged has no gaps. The value
    // is the stored entry, unless an edit hides it.
    let mut names: BTreeMap<Name, Option<Entry>> = BTreeMap::new();
    for stored in body.base.entries_after(source, after).take(NAMES_PER_SCAN) {
        let (name, entry) = stored?;
        names.insert(name, Some(entry));
    }
    let edits = body.edits.range::<Name, _>((after.map_or(Unbounded, Excluded), Unbounded));
    for (name, _) in edits.take(NAMES_PER_SCAN) {
        names.insert(name.clone(), None);
    }

    let mut position = ScanPosition::Finished;
    for (index, (name, stored)) in names.into_iter().take(NAMES_PER_SCAN).enumerate() {
        if let Some(entry) = stored {
            tree.load(dir, &name, &entry)?;
        }
        tree.listing(dir)?.assign_offset(&name);
        if index + 1 == NAMES_PER_SCAN {
            position = ScanPosition::Reached(name.detached());
        }
    }
    tree.listing(dir)?.scan = position;
    Ok(())
}
