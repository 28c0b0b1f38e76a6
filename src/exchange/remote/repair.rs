//! Replacing damaged objects with a remote's copies.

use std::collections::BTreeSet;

use super::catalog::Catalog;
use super::session::Session;
use crate::error::{Fault, Result};
use crate::object::{Id, Sink};
use crate::progress::Unit;
use crate::store::{Batch, Durability};
use crate::work::Findings;

impl Session<'_> {
    /// Verifies and repairs until no more can be done. Returns what is left, and how many
    /// objects were replaced.
    pub fn repair(&self) -> Result<(Findings, usize)> {
        self.require_existing()?;
        let packs = self.packs()?;
        packs.damaged.iter().for_each(|(_, error)| self.progress.warn(&error.to_string()));
        let catalog = Catalog::sparing(packs.open);
        let (mut tried, mut repaired) = (BTreeSet::new(), 0);
        // A page that is readable again may lead to more damage.
        loop {
            let found = self.repo.verify(self.progress)?;
            let untried: Vec<Id> =
                found.damaged.keys().copied().filter(|id| tried.insert(*id)).collect();
            match self.replace(&catalog, &untried)? {
                0 => return Ok((found, repaired)),
                count => repaired += count,
            }
        }
    }

    fn replace(&self, catalog: &Catalog, ids: &[Id]) -> Result<usize> {
        self.progress.stage("Repairing", Unit::Items, Some(ids.len() as u64));
        let (writer, mut count, mut wanted) = (self.repo.store.writer(), 0, Vec::new());
        let unless_damaged = |error: crate::Error| match error.fault() {
            Fault::Damage => {
                self.progress.warn(&error.to_string());
                Ok(())
            }
            _ => Err(error),
        };
        for id in ids {
            match catalog.locate(*id) {
                Ok(place) => wanted.extend(place.map(|place| (place, *id))),
                Err(error) => unless_damaged(error)?,
            }
        }
        // In this order each group is read once.
        wanted.sort_unstable();
        for (_, id) in wanted {
            match catalog.find(id) {
                Ok(Some(object)) => count += writer.put(object.kind, &object.payload).map(|_| 1)?,
                Ok(None) => {}
                Err(error) => unless_damaged(error)?,
            }
            self.progress.advance(1)?;
        }
        writer.flush()?;
        if count > 0 {
            self.repo.store.write(Batch::default(), Durability::PowerLoss)?;
        }
        Ok(count)
    }
}
