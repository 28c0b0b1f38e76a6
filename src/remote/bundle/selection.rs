//! Choosing the commits, branches and tags that go into a bundle.

use std::collections::BTreeSet;

use crate::error::Result;
use crate::history::{Follow, History, RefKind, RefName, RevNo, Revision};
use crate::object::{CommitId, Source};
use crate::remote::refs::{SharedRef, SharedRefs};
use crate::remote::sync::send::OutgoingCommit;

/// Which revisions go into a bundle.
pub(crate) enum BundleSelection {
    All,
    /// `last` and its ancestors, less `since` and its ancestors.
    Range {
        since: Option<Revision>,
        last: Revision,
        /// The name to give `last`, if no branch is there and this one leads to it.
        branch: RefName,
    },
}

pub(super) struct BundleContents {
    pub refs: SharedRefs,
    /// Parents first.
    pub commits: Vec<OutgoingCommit>,
}

impl BundleContents {
    pub fn select(history: &History, selection: &BundleSelection) -> Result<Self> {
        // The references are read first, so that each names a commit that is in the list.
        let refs = SharedRefs::local(history)?;
        let commits = OutgoingCommit::all(history)?;
        let mut contents = Self { refs, commits };
        if let BundleSelection::Range { since, last, branch } = selection {
            let chosen = commits_in_range(history, &contents.commits, since.as_ref(), last)?;
            contents.commits.retain(|commit| chosen.contains(&commit.revision.id));
            contents.refs.all.retain(|shared| chosen.contains(&shared.target));
            contents.name_last_revision(history, last, branch)?;
        }
        Ok(contents)
    }

    /// The revisions that the receiver must have: parents of those in the bundle, but not in it.
    pub fn prerequisites(&self, history: &History) -> Result<Vec<Revision>> {
        let mut inside = BTreeSet::<RevNo>::new();
        let mut parents = BTreeSet::<RevNo>::new();
        for commit in &self.commits {
            inside.insert(commit.revision.number);
            if !commit.is_bare {
                parents.extend(&commit.revision.parents);
            }
        }
        parents.difference(&inside).map(|number| history.revision(*number)).collect()
    }

    /// If the range ends before the head of `branch`, tells of the branch as it was at `last`.
    fn name_last_revision(
        &mut self,
        history: &History,
        last: &Revision,
        branch: &RefName,
    ) -> Result<()> {
        let mut branches = self.refs.all.iter().filter(|shared| shared.kind == RefKind::Branch);
        if branches.any(|shared| shared.target == last.id || shared.name == *branch) {
            return Ok(());
        }
        if let Some(head) = history.head(branch)?
            && history.is_ancestor(last.number, head.number)?
        {
            self.refs.all.push(SharedRef {
                kind: RefKind::Branch,
                name: branch.clone(),
                target: last.id,
                annotations: Vec::new(),
            });
        }
        Ok(())
    }
}

/// Those of `all` that `last` has and `since` lacks, with the forgotten commits that link them to
/// their ancestors.
fn commits_in_range(
    history: &History,
    all: &[OutgoingCommit],
    since: Option<&Revision>,
    last: &Revision,
) -> Result<BTreeSet<CommitId>> {
    let included = history.ancestry(last.number, Follow::AllParents)?;
    let excluded = match since {
        Some(since) => Some(history.ancestry(since.number, Follow::AllParents)?),
        None => None,
    };
    let mut chosen = BTreeSet::new();
    let mut parents_of_chosen = BTreeSet::new();
    // Children first, so that a forgotten commit is met after all that could need it.
    for OutgoingCommit { revision, is_bare } in all.iter().rev() {
        let is_wanted = if *is_bare {
            parents_of_chosen.contains(&revision.id)
        } else {
            let is_excluded = excluded.as_ref().is_some_and(|it| it.contains(revision.number));
            included.contains(revision.number) && !is_excluded
        };
        if is_wanted {
            parents_of_chosen.extend(history.store.commit(revision.id)?.parents);
            chosen.insert(revision.id);
        }
    }
    Ok(chosen)
}
