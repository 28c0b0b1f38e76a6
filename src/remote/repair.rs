//! Replacing damaged objects with a remote's copies. Nothing is written to the remote.

use super::index::RemoteIndex;
use super::session::Session;
use crate::error::{ErrorKind, Result};
use crate::object::{Id, Sink};
use crate::progress::{Progress, Unit};
use crate::store::{RepoId, Store};

/// The objects of a remote, as replacements for damaged ones.
pub(crate) struct RepairSource<'a> {
    store: &'a Store,
    progress: &'a dyn Progress,
    index: RemoteIndex,
    /// The id that the remote has, if the repository has lost its own.
    lost_id: Option<RepoId>,
}

impl<'a> RepairSource<'a> {
    /// A pack that is damaged draws a warning, and the others are used, whole or not.
    pub fn open(session: &Session<'a>) -> Result<Self> {
        let remote = &session.remote;
        remote.require_existing()?;
        let packs = remote.open_packs()?;
        for damaged in &packs.damaged {
            remote.progress.warn(&damaged.error.to_string());
        }
        let index = RemoteIndex::for_lookup(packs.open);
        let lost_id = remote.identity.is_provisional.then_some(remote.collection.repository);
        Ok(Self { store: &remote.branches.store, progress: remote.progress, index, lost_id })
    }

    /// Whether a pack's table lists the object.
    pub fn has(&self, id: Id) -> bool {
        matches!(self.index.locate(id), Ok(Some(_)))
    }

    /// Gives the repository its id back, if it had lost that.
    pub fn confirm_id(&self) -> Result<()> {
        self.lost_id.map_or(Ok(()), |id| self.store.set_id(id))
    }

    /// Durably stores the remote's copy of each of these objects that it has, and counts them.
    pub fn replace(&self, ids: &[Id]) -> Result<usize> {
        self.progress.stage("Repairing", Unit::Items, Some(ids.len() as u64));
        let writer = self.store.writer();
        let mut locations = Vec::new();
        for id in ids {
            if let Some(location) = self.warn_of_damage(self.index.locate(*id))? {
                locations.push(location);
            }
        }
        // In this order each group is read once.
        locations.sort_unstable();
        let mut replaced = 0;
        for location in locations {
            // By its id, so that another pack is tried if this copy is damaged.
            if let Some(object) = self.warn_of_damage(self.index.find(location.id))? {
                writer.put(object.kind, &object.payload)?;
                replaced += 1;
            }
            self.progress.advance(1)?;
        }
        writer.flush()?;
        if replaced > 0 {
            self.store.sync()?;
        }
        Ok(replaced)
    }

    /// Turns damage on the remote into a warning and nothing found, so that the rest is repaired.
    fn warn_of_damage<T>(&self, lookup: Result<Option<T>>) -> Result<Option<T>> {
        match lookup {
            Err(error) if error.kind() == ErrorKind::Damage => {
                self.progress.warn(&error.to_string());
                Ok(None)
            }
            outcome => outcome,
        }
    }
}
