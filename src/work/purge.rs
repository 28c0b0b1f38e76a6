//! Purging a path from history and from the `work/` of every branch.

use super::node::NodeId;
use super::{Repo, Turn, Work};
use crate::error::{Error, Fault, Result};
use crate::history::{PurgeScope, RefName, Revision, without};
use crate::object::{Commit, TreePath};
use crate::progress::Progress;

/// What a purge did, or would do.
pub(crate) struct Purged {
    pub scope: PurgeScope,
    /// The revision that took the place of each affected one. Empty in a dry run.
    pub replacements: Vec<Revision>,
    /// The branches whose `work/` has the path, beside any that simply show their head.
    pub work: Vec<RefName>,
}

impl Repo {
    /// Says what `purge` would affect, and changes nothing.
    pub fn plan_purge(&self, path: &TreePath, progress: &dyn Progress) -> Result<Purged> {
        let mut branches = Vec::new();
        for work in self.all_work()? {
            branches.extend(work.shows(path)?.then(|| work.branch()));
        }
        let scope = self.history.purge_scope(path, progress)?;
        if scope.holders == 0 && branches.is_empty() {
            return Err(Error::not_found(format!("no revision has the path {path}"))
                .with_hint("`revfs find` looks for a name in all of history"));
        }
        Ok(Purged { scope, replacements: Vec::new(), work: branches })
    }

    /// Snapshots wait until it is done. `amend` is as for `History::rewrite_without`.
    pub fn purge(
        &self,
        path: &TreePath,
        amend: fn(&mut Commit),
        progress: &dyn Progress,
    ) -> Result<Purged> {
        self.store.require_writable()?;
        let layers = self.all_work()?;
        let turns: Vec<Turn> = layers.iter().map(|work| work.turn()).collect();
        turns.iter().try_for_each(|turn| turn.require_no_merge(Fault::Failed))?;
        let plan = self.plan_purge(path, progress)?;
        let writer = self.store.writer();
        let new = self.history.rewrite_without(&writer, (path, &plan.scope), amend, progress)?;
        writer.flush()?;
        self.store.request_scrub()?;
        // Stopping between the two steps leaves a pending deletion, and never a pending secret.
        turns.iter().try_for_each(|turn| turn.purge(path, progress))?;

        // No layer may open on an old head now.
        let open = self.layers.lock();
        if open.len() != layers.len() {
            let error = Error::failed("another command has opened a branch meanwhile");
            return Err(error.with_hint("no revision was changed; purge again"));
        }
        let replacements = self.history.replace_revisions(&plan.scope, new)?;
        layers.iter().try_for_each(|work| work.state.lock().follow_head(&self.history))?;
        Ok(Purged { replacements, ..plan })
    }
}

impl Turn<'_> {
    fn purge(&self, path: &TreePath, progress: &dyn Progress) -> Result<()> {
        let (work, writer) = (self.work, self.work.store().writer());
        let staged = self.stage(progress)?;
        let root = without(&writer, &staged, path)?;
        writer.flush()?;
        if root != staged {
            self.replace(&root, |_| Ok(()))?;
        }
        let branch = work.branch();
        if work.shows(path)? {
            progress.warn(&format!(
                "work/{path} of {branch} is ignored or was just written, and stays; delete it and purge again"
            ));
        }
        if !work.renew_log()? {
            progress
                .warn(&format!("the log of {branch} could not be rewritten, and may hold a copy"));
        }
        Ok(())
    }
}

impl Work {
    fn shows(&self, path: &TreePath) -> Result<bool> {
        let (tree, mut node) = (&mut self.state.lock().tree, Some(NodeId::ROOT));
        for name in path.names() {
            let dir = node.filter(|dir| tree.dir(*dir).is_ok());
            node = dir.map_or(Ok(None), |dir| tree.child(self.store(), dir, &name))?;
        }
        Ok(node.is_some())
    }

    /// Copies the data that is still pending to new segments, and says whether the old ones are gone.
    fn renew_log(&self) -> Result<bool> {
        let old: std::collections::BTreeSet<u64> = {
            let log = &mut self.state.lock().log;
            log.cut();
            log.segments.keys().copied().collect()
        };
        if !old.is_empty() {
            self.vacate(&old)?;
        }
        Ok(!self.state.lock().log.segments.keys().any(|number| old.contains(number)))
    }
}
