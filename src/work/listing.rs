//! Listing a directory of `work/` with offsets that stay valid while names come and go.
//!
//! A name gets an offset when a listing first reaches it, and keeps it until it is removed. Names
//! that appear behind the scan get new offsets at the end, as on tmpfs.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use rustc_hash::FxHashMap;

use super::node::NodeId;
use super::tree::Tree;
use crate::error::Result;
use crate::object::{Name, Source};

/// How many names are given offsets at a time, so that a huge directory holds nothing up.
const SCAN_STEP: usize = 256;

/// The names of one directory that have been looked up or listed.
#[derive(Default)]
pub(super) struct Listing {
    names: FxHashMap<Name, (NodeId, Option<u64>)>,
    by_offset: BTreeMap<u64, Name>,
    last_offset: u64,
    scan: Scan,
}

#[derive(Default)]
enum Scan {
    #[default]
    NotStarted,
    /// All names up to this one have offsets.
    Reached(Name),
    Finished,
}

impl Listing {
    pub fn get(&self, name: &Name) -> Option<NodeId> {
        self.names.get(name).map(|(id, _)| *id)
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.names.values().map(|(id, _)| *id)
    }

    pub fn set(&mut self, name: &Name, id: NodeId) {
        self.names.entry(name.clone()).or_insert((id, None)).0 = id;
        if self.has_passed(name) {
            self.number(name);
        }
    }

    pub fn remove(&mut self, name: &Name) {
        if let Some((_, Some(offset))) = self.names.remove(name) {
            self.by_offset.remove(&offset);
        }
    }

    /// Whether the scan is beyond `name`, and so would not find it.
    pub fn has_passed(&self, name: &Name) -> bool {
        match &self.scan {
            Scan::NotStarted => false,
            Scan::Reached(last) => name <= last,
            Scan::Finished => true,
        }
    }

    fn number(&mut self, name: &Name) {
        if let Some((name, &(id, None))) = self.names.get_key_value(name) {
            let name = name.clone();
            self.last_offset += 1;
            self.by_offset.insert(self.last_offset, name.clone());
            self.names.insert(name, (id, Some(self.last_offset)));
        }
    }
}

impl Tree {
    /// The entry that follows `offset`, with its own offset. Offset 0 is before the first.
    pub fn entry_after(
        &mut self,
        source: &dyn Source,
        dir: NodeId,
        mut offset: u64,
    ) -> Result<Option<(u64, Name, NodeId)>> {
        loop {
            let listing = self.listing(dir)?;
            match listing.by_offset.range((Excluded(offset), Unbounded)).next() {
                Some((&next, name)) => {
                    let name = name.clone();
                    if let Some(child) = self.child(source, dir, &name)? {
                        return Ok(Some((next, name, child)));
                    }
                    offset = next;
                }
                None => match &listing.scan {
                    Scan::Finished => return Ok(None),
                    Scan::NotStarted => self.scan(source, dir, None)?,
                    Scan::Reached(last) => {
                        let last = last.clone();
                        self.scan(source, dir, Some(&last))?;
                    }
                },
            }
        }
    }

    /// Gives offsets to the next names after `after`, of both the base and the edits.
    fn scan(&mut self, source: &dyn Source, dir: NodeId, after: Option<&Name>) -> Result<()> {
        let body = self.dir(dir)?;
        let mut next = BTreeMap::new();
        for entry in body.base.entries_after(source, after).take(SCAN_STEP) {
            let (name, entry) = entry?;
            next.insert(name, Some(entry));
        }
        let edits = body.edits.range::<Name, _>((after.map_or(Unbounded, Excluded), Unbounded));
        next.extend(edits.take(SCAN_STEP).map(|(name, _)| (name.clone(), None)));

        let mut reached = Scan::Finished;
        for (index, (name, stored)) in next.into_iter().take(SCAN_STEP).enumerate() {
            if let Some(entry) = stored {
                self.load(dir, &name, &entry)?;
            }
            self.listing(dir)?.number(&name);
            if index + 1 == SCAN_STEP {
                reached = Scan::Reached(name.detached());
            }
        }
        self.listing(dir)?.scan = reached;
        Ok(())
    }
}
