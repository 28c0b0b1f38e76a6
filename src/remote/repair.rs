//! Replacing damaged objects with a remote's copies.

use super::catalog::Catalog;
use super::session::Session;
use crate::error::{ErrorKind, Result};
use crate::object::{Id, Sink};
use crate::progress::{Progress, Unit};
use crate::store::Store;

/// The objects of a remote, as replacements for damaged ones.
pub(crate) struct Spares<'a> {
    store: &'a Store,
    progress: &'a dyn Progress,
    catalog: Catalog,
}

impl<'a> Spares<'a> {
    /// A pack that is damaged draws a warning, and the others are used.
    pub fn open(session: &Session<'a>) -> Result<Self> {
        session.require_existing()?;
        let packs = session.packs()?;
        for (_, error) in &packs.damaged {
            session.progress.warn(&error.to_string());
        }
        let catalog = Catalog::sparing(packs.open);
        Ok(Self { store: &session.branches.store, progress: session.progress, catalog })
    }

    /// Durably stores the remote's copy of each of these objects that it has, and counts them.
    pub fn replace(&self, ids: &[Id]) -> Result<usize> {
        self.progress.stage("Repairing", Unit::Items, Some(ids.len() as u64));
        let (writer, mut count, mut wanted) = (self.store.writer(), 0, Vec::new());
        let unless_damaged = |error: crate::Error| match error.kind() {
            ErrorKind::Damage => {
                self.progress.warn(&error.to_string());
                Ok(())
            }
            _ => Err(error),
        };
        for id in ids {
            match self.catalog.locate(*id) {
                Ok(place) => wanted.extend(place.map(|place| (place, *id))),
                Err(error) => unless_damaged(error)?,
            }
        }
        // In this order each group is read once.
        wanted.sort_unstable();
        for (_, id) in wanted {
            match self.catalog.find(id) {
                Ok(Some(object)) => count += writer.put(object.kind, &object.payload).map(|_| 1)?,
                Ok(None) => {}
                Err(error) => unless_damaged(error)?,
            }
            self.progress.advance(1)?;
        }
        writer.flush()?;
        if count > 0 {
            self.store.sync()?;
        }
        Ok(count)
    }
}
