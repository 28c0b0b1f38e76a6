//! The branches of a repository, each with its writable layer.
//!
//! A branch's head and its layer must agree, so whatever moves, deletes or switches one goes
//! through here or holds its [`BranchLock`].

use std::collections::BTreeMap;
use std::sync::Arc;

use super::branch_lock::BranchLock;
use super::layer::{GitignoreSetting, Work};
use super::log::checkpoint::{delete_checkpoint, has_checkpoint, log_of};
use super::log::close::close_layer;
use super::log::files::LogId;
use super::log::recovery::Interruption;
use super::snapshot::commit::{require_no_edits, stage, stage_with_ignored};
use super::snapshot::incidental::has_edits;
use super::tree::identity::Family;
use super::tree::node::NodeId;
use super::update::base::{LayerBase, commit_base, move_to, with_invalidation};
use super::update::rescue::Rescue;
use super::update::writers::IfOpen;
use crate::error::{Error, ErrorKind, Result};
use crate::history::{History, RefName, RevNo, Revision, Transaction};
use crate::lock::{Mutex, Rank};
use crate::progress::Progress;
use crate::store::{Durability, Store, Table};

/// A repository's store and history, and the layers on top. Dropping it closes the layers.
pub(crate) struct Branches {
    pub store: Arc<Store>,
    pub history: Arc<History>,
    /// Held by whatever talks to a remote as this repository.
    pub remote_lock: Mutex<()>,
    /// For the layers that are opened from now on.
    pub honours_gitignore: GitignoreSetting,
    /// The layers that have been opened. A branch has only ever one.
    layers: Mutex<BTreeMap<RefName, Arc<Work>>>,
}

/// What may go with a branch that is deleted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Dropping {
    Nothing,
    IgnoredFiles,
    /// Those, and pending edits.
    All,
}

impl Branches {
    pub fn new(store: impl Into<Arc<Store>>) -> Self {
        let store = store.into();
        let history = Arc::new(History::new(store.clone()));
        Self {
            store,
            history,
            remote_lock: Mutex::new(Rank::Remote, ()),
            honours_gitignore: |_| Ok(false),
            layers: Mutex::new(Rank::OpenLayers, BTreeMap::new()),
        }
    }

    /// The writable layer of a branch, which is opened if need be.
    pub fn work(&self, branch: &RefName) -> Result<Arc<Work>> {
        let work = self.work_even_if_damaged(branch)?;
        work.require_usable()?;
        Ok(work)
    }

    /// As `work`, for a mount, which shows history whatever has become of `work/`.
    pub fn work_even_if_damaged(&self, branch: &RefName) -> Result<Arc<Work>> {
        self.open(branch, Interruption::Unknown)
    }

    /// The layer of a mount that another process has served. `family` is what `keep_identities` gave
    /// there, and `branch` the one that it had then. See [`takeover`](super::takeover).
    pub fn take_over(&self, family: u64, branch: &RefName) -> Result<Arc<Work>> {
        let switched = Family::branch_with(&self.store, family)?;
        self.open(switched.as_ref().unwrap_or(branch), Interruption::Takeover)
    }

    fn open(&self, branch: &RefName, after: Interruption) -> Result<Arc<Work>> {
        let mut layers = self.layers.lock();
        if let Some(open) = layers.get(branch) {
            return Ok(open.clone());
        }
        let mut work = Work::open(self.history.clone(), branch, after)?;
        work.honours_gitignore = self.honours_gitignore;
        let work = Arc::new(work);
        layers.insert(branch.clone(), work.clone());
        Ok(work)
    }

    /// Every layer that is open or may have pending edits. It fails if the edits of one cannot be
    /// read.
    pub fn all_work(&self) -> Result<Vec<Arc<Work>>> {
        let mut usable = Vec::new();
        for work in self.all_work_even_if_damaged()? {
            match work.require_usable() {
                Ok(()) => usable.push(work),
                Err(error) if has_checkpoint(&self.store, &work.branch())? => return Err(error),
                // It has no edits, and it is its head that is damaged.
                Err(_) => {}
            }
        }
        Ok(usable)
    }

    pub fn all_work_even_if_damaged(&self) -> Result<Vec<Arc<Work>>> {
        for row in self.store.scan(Table::Checkpoints, &[]) {
            let (key, _) = row?;
            self.work_even_if_damaged(&RefName::from_key(&key)?)?;
        }
        Ok(self.open_work())
    }

    pub fn open_work(&self) -> Vec<Arc<Work>> {
        self.layers.lock().values().cloned().collect()
    }

    /// The logs that belong to no branch, as a crash can leave one that was being deleted. Nothing
    /// can come to use them.
    pub(super) fn stray_logs(&self) -> Result<Vec<LogId>> {
        // A log that is listed belongs to a layer that is open by now, or has been closed.
        let mut logs = LogId::list(self.store.dir())?;
        let layers = self.layers.lock();
        let mut used: Vec<LogId> = layers.values().map(|work| work.state.lock().log.id).collect();
        for row in self.store.scan(Table::Checkpoints, &[]) {
            used.push(log_of(row?.1)?);
        }
        logs.retain(|log| !used.contains(log));
        Ok(logs)
    }

    pub fn remove_stray_logs(&self) -> Result<()> {
        for log in self.stray_logs()? {
            log.remove_files(self.store.dir())?;
        }
        Ok(())
    }

    /// Durably moves a branch from the head `from` to `to`, and its `work/` with it.
    ///
    /// Fails with [`ErrorKind::PendingEdits`], and changes nothing, if the branch has edits or has
    /// moved, or if a file that would be replaced is open for writing.
    pub fn advance(
        &self,
        branch: &RefName,
        from: Option<RevNo>,
        to: &Revision,
        progress: &dyn Progress,
    ) -> Result<()> {
        let layers = self.layers.lock();
        if !layers.contains_key(branch)
            && !has_checkpoint(&self.store, branch)?
            && Family::of(&self.store, branch)?.is_none()
        {
            // There are no edits and no ctimes, and no layer can open on the old head while `layers` is held.
            let mut transaction = Transaction::begin(&self.history)?;
            self.require_head(branch, from)?;
            transaction.set_head(branch, to.number)?;
            return transaction.commit(Durability::PowerLoss);
        }
        drop(layers);

        let work = self.work(branch)?;
        let lock = BranchLock::take(&work);
        if work.branch() != *branch {
            // The layer was switched to another branch while this waited for its lock.
            drop(lock);
            return self.advance(branch, from, to, progress);
        }
        self.require_head(branch, from)?;
        require_no_edits(&lock, progress)?;
        // An edit that comes after that check stays pending, or fails the move if it is in the way.
        move_to(&lock, to, IfOpen::Refuse, progress)
    }

    pub(super) fn require_head(&self, branch: &RefName, expected: Option<RevNo>) -> Result<()> {
        let head = self.history.head(branch)?.map(|head| head.number);
        if head == expected {
            return Ok(());
        }
        Err(Error::new(ErrorKind::PendingEdits, format!("the branch {branch} has just moved"))
            .with_hint("try again"))
    }

    /// Runs `rewrite`, which may move any head, and then has the layers follow their heads.
    ///
    /// `locks` must be those of all the layers. Returns `None`, and runs nothing, if another layer
    /// has been opened since they were taken.
    pub fn rewrite_heads<T>(
        &self,
        locks: &[BranchLock],
        rewrite: impl FnOnce() -> Result<T>,
    ) -> Result<Option<T>> {
        // While this is held, no layer can open on a head that is about to be replaced.
        let layers = self.layers.lock();
        if layers.values().filter(|work| work.require_usable().is_ok()).count() != locks.len() {
            return Ok(None);
        }
        let value = rewrite()?;
        for lock in locks {
            lock.work.state.lock().follow_head(&self.history)?;
        }
        Ok(Some(value))
    }

    /// Deletes a branch, and returns its head. It must not be mounted.
    pub fn delete(
        &self,
        name: &RefName,
        dropping: Dropping,
        progress: &dyn Progress,
    ) -> Result<Revision> {
        self.existing_head(name)?;
        let work = self.work(name)?;
        let lock = BranchLock::take(&work);
        let is_edited = dropping != Dropping::All
            && (has_edits(&work, &*self.store, &work.committed(), &stage(&lock, progress)?)?
                || work.merging().is_some());
        // Read again, since the branch may have moved or gone before the lock was taken.
        let head = self.existing_head(name)?;
        let mut layers = self.layers.lock();
        let mut state = work.state.lock();
        if is_edited {
            return Err(Error::new(
                ErrorKind::PendingEdits,
                format!("cannot delete {name}: it has pending edits"),
            )
            .with_hint(format!("mount it with `--branch {name}`, and commit or remove them")));
        }
        if dropping == Dropping::Nothing && !state.tree.dir(NodeId::ROOT)?.edits.is_empty() {
            return Err(Error::new(
                ErrorKind::PendingEdits,
                format!("cannot delete {name}: it has ignored files"),
            )
            .with_hint("they are in no revision; `revfs branch -d -f` drops them too"));
        }
        let mut transaction = Transaction::begin(&self.history)?;
        transaction.delete_branch(name);
        delete_checkpoint(&mut transaction.batch, name);
        Family::delete(&self.store, &mut transaction.batch, name)?;
        transaction.commit(Durability::PowerLoss)?;
        // Only now: a checkpoint that outlived a crash would need its log.
        state.discard();
        layers.remove(name);
        Ok(head)
    }

    /// Commits the edits in `work`, and makes it the layer of `target`, which must not be mounted.
    /// The caller holds the lock of the mounts, and so may hold the locks of both branches.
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
        let old_branch = work.branch();
        let target_work = self.work(target)?;
        let lock = BranchLock::take(work);
        let target_lock = BranchLock::take(&target_work);
        lock.require_no_merge(ErrorKind::Conflicts)?;

        // The target's layer is about to be discarded, so all that it shows goes into a stored
        // tree. It gets no more edits: it has no mount, and its branch lock is held.
        let mut root = stage_with_ignored(&target_lock, rescue.progress)?;
        if !has_edits(&target_work, &*self.store, &target_work.committed(), &root)? {
            root = target_work.committed();
        }
        let base = LayerBase { branch: target.clone(), root, merging: target_work.merging() };

        // This goes into the batch that saves this layer's checkpoint over the target's. A crash
        // before it leaves each branch its own layer. One after it leaves this log to the target,
        // and the old branch with no edits. At no time do two checkpoints name one log.
        let leave_old_branch = |transaction: &mut Transaction| {
            delete_checkpoint(&mut transaction.batch, &old_branch);
            Family::leave(&mut transaction.batch, &old_branch);
            Family::delete(&self.store, &mut transaction.batch, target)?;
            if becomes_current {
                transaction.set_current_branch(target);
            }
            Ok(())
        };
        rescue.run_update(&lock, |rescue| {
            // An edit that is newer than this commit comes along to the target. If it is in the
            // way there, nothing below happens, and the next attempt commits it too.
            rescue.commit(&lock)?;
            with_invalidation(&lock, rescue.progress, |effects| {
                // Held from before the batch, so that nobody is handed a layer by its old name.
                let mut layers = self.layers.lock();
                commit_base(&lock, base.clone(), IfOpen::Warn, leave_old_branch, effects)?;
                target_work.state.lock().discard();
                layers.remove(&old_branch);
                layers.insert(target.clone(), work.clone());
                Ok(())
            })
        })
    }

    pub fn existing_head(&self, branch: &RefName) -> Result<Revision> {
        self.history.head(branch)?.ok_or_else(|| {
            Error::not_found(format!("there is no branch {branch}"))
                .with_hint("`revfs branch` lists the branches")
        })
    }

    /// Makes pending edits durable, so that the next start has no log to replay.
    pub fn close(&self) {
        for work in self.open_work() {
            if let Err(error) = close_layer(&work) {
                let branch = work.branch();
                tracing::warn!("the log of {branch} is left for the next start to replay: {error}");
            }
        }
    }
}

impl Drop for Branches {
    fn drop(&mut self) {
        self.close();
    }
}
