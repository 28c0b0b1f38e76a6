//! Creating, deleting and switching branches.

use std::sync::Arc;

use super::layer::State;
use super::rebase::Footing;
use super::{Repo, Rescue, Work};
use crate::error::{Error, Fault, Result};
use crate::history::{RefName, Revision, Transaction};
use crate::progress::Progress;
use crate::store::{Durability, Table};

impl Repo {
    /// Starts a branch that a user has named. It costs one reference, whatever the tree holds.
    pub fn create_branch(
        &self,
        name: &RefName,
        start: &Revision,
        progress: &dyn Progress,
    ) -> Result<()> {
        self.history.check_new_name(name)?;
        self.advance(name, None, start, progress)
    }

    /// Deletes a branch that is not mounted, and returns its head. No revision is removed.
    pub fn delete_branch(&self, name: &RefName, progress: &dyn Progress) -> Result<Revision> {
        if *name == self.history.current_branch()? {
            return Err(Error::failed(format!("cannot delete {name}: it is the current branch"))
                .with_hint("switch to another branch first"));
        }
        self.existing_head(name)?;
        let work = self.work(name)?;
        let turn = work.turn();
        turn.stage(progress)?;
        let head = self.existing_head(name)?;
        let mut layers = self.layers.lock();
        let mut state = work.state.lock();
        if state.has_edits() {
            let message = format!("cannot delete {name}: it has pending edits or ignored files");
            return Err(Error::new(Fault::PendingEdits, message)
                .with_hint(format!("mount it with `--branch {name}`, and commit or remove them")));
        }
        let mut transaction = self.history.begin()?;
        transaction.batch.delete(Table::Branches, name.key());
        transaction.batch.delete(Table::Checkpoints, name.key());
        transaction.commit(Durability::PowerLoss)?;
        state.discard();
        layers.remove(name);
        Ok(head)
    }

    /// Commits the edits in `work`, and makes it the layer of `target`, which must not be mounted.
    ///
    /// It stays the same layer, so its mounts and their open files carry on. It keeps its ignored
    /// files, and takes over all that was pending on `target`.
    pub fn switch(
        &self,
        work: &Arc<Work>,
        target: &RefName,
        becomes_current: bool,
        rescue: &mut Rescue,
    ) -> Result<()> {
        self.existing_head(target)?;
        let (old, other) = (work.branch(), self.work(target)?);
        // Turns are taken in the order of the branches' names.
        let early = (*target < old).then(|| other.turn());
        let (turn, other_turn) = (work.turn(), early.unwrap_or_else(|| other.turn()));
        turn.require_no_merge(Fault::Conflicts)?;
        let root = other_turn.stage_everything(rescue.progress)?;
        let footing = Footing { branch: target.clone(), root, merging: other.merging() };
        let record = |transaction: &mut Transaction| {
            transaction.batch.delete(Table::Checkpoints, old.key());
            if becomes_current {
                transaction.set_current_branch(target);
            }
            Ok(())
        };
        rescue.guard(&turn, |rescue| {
            rescue.commit(&turn)?;
            turn.invalidating(|stale| {
                let mut layers = self.layers.lock();
                turn.shift(footing.clone(), record, stale)?;
                other.state.lock().discard();
                layers.remove(&old);
                layers.insert(target.clone(), work.clone());
                Ok(())
            })
        })
    }

    fn existing_head(&self, branch: &RefName) -> Result<Revision> {
        self.history.head(branch)?.ok_or_else(|| {
            Error::not_found(format!("there is no branch {branch}"))
                .with_hint("`revfs branch` lists the branches")
        })
    }
}

impl State {
    /// Ends a layer whose checkpoint is gone. Whoever still holds it can change nothing through it.
    fn discard(&mut self) {
        (self.is_discarded, self.checkpointed) = (true, None);
        self.log.cut();
        self.log.delete();
    }
}
