//! An open repository: its store, its history and the writable layer of each branch.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Work;
use crate::error::{Error, Fault, Result};
use crate::history::{History, RefName, RevNo, Revision};
use crate::progress::Progress;
use crate::store::{Durability, RepoDir, RepoLock, Store, Table};

pub(crate) struct Repo {
    pub store: Arc<Store>,
    pub history: Arc<History>,
    /// The layers that have been opened. Taken before a layer's `state`, and after its `turn`.
    pub(super) layers: Mutex<BTreeMap<RefName, Arc<Work>>>,
}

impl Repo {
    pub fn open(dir: RepoDir, lock: RepoLock) -> Result<Self> {
        Store::open(dir, lock).map(Self::new)
    }

    pub fn new(store: Store) -> Self {
        let store = Arc::new(store);
        Self { history: Arc::new(History::new(store.clone())), store, layers: Mutex::default() }
    }

    /// The writable layer of a branch.
    pub fn work(&self, branch: &RefName) -> Result<Arc<Work>> {
        let mut layers = self.layers.lock();
        if let Some(open) = layers.get(branch) {
            return Ok(open.clone());
        }
        let work = Arc::new(Work::open(self.history.clone(), branch.clone())?);
        layers.insert(branch.clone(), work.clone());
        Ok(work)
    }

    /// Every layer that is open or may have pending edits.
    pub fn all_work(&self) -> Result<Vec<Arc<Work>>> {
        for row in self.store.scan(Table::Checkpoints, &[]) {
            self.work(&RefName::from_key(&row?.0)?)?;
        }
        Ok(self.layers.lock().values().cloned().collect())
    }

    /// Durably moves a branch from the head `from` to `to`, and its `work/` with it.
    ///
    /// Fails with [`Fault::PendingEdits`], and changes nothing, if the branch has edits or has moved.
    pub fn advance(
        &self,
        branch: &RefName,
        from: Option<RevNo>,
        to: &Revision,
        progress: &dyn Progress,
    ) -> Result<()> {
        let require_unmoved = || {
            if self.history.head(branch)?.map(|head| head.number) == from {
                return Ok(());
            }
            Err(Error::new(Fault::PendingEdits, format!("the branch {branch} has just moved"))
                .with_hint("try again"))
        };
        let layers = self.layers.lock();
        if !layers.contains_key(branch)
            && self.store.get_raw(Table::Checkpoints, branch.key())?.is_none()
        {
            let mut transaction = self.history.begin()?;
            require_unmoved()?;
            transaction.set_head(branch, to.number)?;
            return transaction.commit(Durability::PowerLoss);
        }
        drop(layers);
        let work = self.work(branch)?;
        let turn = work.turn();
        if work.branch() != *branch {
            // The layer was switched to another branch while this waited for its turn.
            drop(turn);
            return self.advance(branch, from, to, progress);
        }
        require_unmoved()?;
        turn.require_no_edits(progress)?;
        turn.move_to(to)
    }

    /// Makes pending edits durable, so that the next start has no log to replay.
    pub fn close(&self) {
        for (branch, work) in self.layers.lock().iter() {
            if let Err(error) = work.close() {
                tracing::warn!("the log of {branch} is left for the next start to replay: {error}");
            }
        }
    }
}

impl Drop for Repo {
    fn drop(&mut self) {
        self.close();
    }
}
