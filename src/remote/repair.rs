//! Replacing damaged objects with a remote's copies. Nothing is written to the remote.

use std::collections::BTreeSet;

use super::fetch::{Fetcher, is_lost};
use super::session::Session;
use super::survey::whole::OnBrokenPack;
use crate::error::Result;
use crate::object::{Id, Sink};
use crate::progress::{Progress, Unit};
use crate::store::{RepoId, Store};

/// The objects of a remote, as replacements for damaged ones.
pub(crate) struct RepairSource<'a> {
    store: &'a Store,
    progress: &'a dyn Progress,
    packs: Fetcher,
    /// The id that the remote has, if the repository has lost its own.
    lost_id: Option<RepoId>,
}

impl<'a> RepairSource<'a> {
    /// A pack that is damaged draws a warning, and all that can be read is used.
    pub fn open(session: &Session<'a>) -> Result<Self> {
        let remote = &session.remote;
        remote.require_existing(&session.overview)?;
        let survey = remote.surveyor(OnBrokenPack::Salvage).survey(session.overview.clone())?;
        for complaint in survey.complaints() {
            remote.progress.warn(&complaint);
        }
        let lost_id =
            remote.identity.is_provisional.then_some(survey.overview.collection.repository);
        Ok(Self { store: remote.store(), progress: remote.progress, packs: survey.packs, lost_id })
    }

    /// Whether a pack has the object. It is not read.
    pub fn has(&self, id: Id) -> bool {
        matches!(self.packs.index.locate(id), Ok(Some(_)))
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
            locations.extend(self.packs.index.locate(*id)?);
        }
        let mut replaced = 0;
        let mut warnings = BTreeSet::new();
        self.packs.fetch_all(locations, &mut |_, object| {
            match object {
                Ok(object) => {
                    writer.put(object.kind, &object.payload)?;
                    replaced += 1;
                }
                // The rest is repaired all the same.
                Err(error) if is_lost(&error) => _ = warnings.insert(error.to_string()),
                Err(error) => return Err(error),
            }
            self.progress.advance(1)
        })?;
        for warning in warnings {
            self.progress.warn(&warning);
        }
        writer.flush()?;
        if replaced > 0 {
            self.store.sync()?;
        }
        Ok(replaced)
    }
}
