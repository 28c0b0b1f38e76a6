//! Gathering all that must survive garbage collection.

use std::collections::BTreeSet;

use super::layer::State;
use super::{Repo, Work};
use crate::error::Result;
use crate::history::RevNo;
use crate::object::{Entry, Id};
use crate::progress::Progress;
use crate::store::{Collected, Roots, Table, Upkeep};

impl Repo {
    /// Removes what nothing needs, and repacks the rest. `held` lists what mounts may still read.
    pub fn compact(
        &self,
        upkeep: &Upkeep,
        held: &dyn Fn() -> Vec<Entry>,
        progress: &dyn Progress,
    ) -> Result<Collected> {
        self.store.require_writable()?;
        let collection = upkeep.collection(progress)?;
        let roots = self.roots(held(), Work::settled_objects, &BTreeSet::new())?;
        collection.carry_out(&roots, progress)
    }

    /// What `compact` would do once the revisions `without` have been forgotten.
    pub fn forecast(
        &self,
        upkeep: &Upkeep,
        held: Vec<Entry>,
        without: &BTreeSet<RevNo>,
        progress: &dyn Progress,
    ) -> Result<Collected> {
        let collection = upkeep.collection(progress)?;
        collection.forecast(
            &self.roots(held, |work| Ok(work.state.lock().object_ids()), without)?,
            progress,
        )
    }

    /// A reference can pass from a mount to a layer and from there to a revision. They are read in
    /// that order, so that one which moves meanwhile is still seen.
    fn roots(
        &self,
        held: Vec<Entry>,
        objects_of: fn(&Work) -> Result<Vec<Id>>,
        without: &BTreeSet<RevNo>,
    ) -> Result<Roots> {
        let mut roots =
            Roots { in_use: held.iter().filter_map(Entry::object).collect(), ..Roots::default() };
        for work in self.all_work()? {
            roots.in_use.extend(objects_of(&work)?);
        }
        for revision in self.history.revisions_back_from(RevNo::MAX) {
            let revision = revision?;
            let is_kept = !without.contains(&revision.number);
            if is_kept { &mut roots.revisions } else { &mut roots.forgotten }.push(revision.id);
        }
        for revision in self.history.forgotten() {
            roots.forgotten.push(revision?.id);
        }
        Ok(roots)
    }
}

impl Work {
    /// The objects that the layer needs. A checkpoint is made first, so that no crash can take it
    /// back to a state that needed others.
    fn settled_objects(&self) -> Result<Vec<Id>> {
        let _turn = self.turn();
        self.sync()?;
        let mut state = self.state.lock();
        let is_behind = state.checkpointed != Some(state.log.sequence)
            && self.store().get_raw(Table::Checkpoints, state.branch.key())?.is_some();
        let unused_segments =
            is_behind.then(|| state.checkpoint(self.history.begin()?)).transpose()?;
        let ids = state.object_ids();
        drop(state);
        drop(unused_segments);
        Ok(ids)
    }
}

impl State {
    fn object_ids(&self) -> Vec<Id> {
        self.objects().into_iter().map(|(_, id)| id).collect()
    }
}
