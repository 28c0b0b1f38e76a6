//! Making history hang together again after a loss that no second copy covered.

use rustc_hash::{FxHashMap, FxHashSet};

use super::revisions::{is_absent, readable_revisions};
use crate::error::{ErrorKind, Result};
use crate::history::refs::RefName;
use crate::history::revision::{RevNo, Revision};
use crate::history::tables::{History, LAST_NUMBER};
use crate::history::transaction::Transaction;
use crate::object::{Commit, CommitId, Encode, Source};
use crate::progress::{Progress, Unit};
use crate::store::{Durability, Table};

/// A branch that a repair has made or moved.
pub(crate) struct MovedBranch {
    pub name: RefName,
    /// `None` if it is new.
    pub from: Option<RevNo>,
    /// `None` if no revision of it is left, and it has been deleted.
    pub to: Option<RevNo>,
}

/// Makes a revision of each of `commits` that has no number and has its tree, and gives each line
/// of them a branch. Their rows may have been lost. Returns those branches.
pub(crate) fn adopt_orphans(
    history: &History,
    commits: &[CommitId],
    progress: &dyn Progress,
) -> Result<Vec<MovedBranch>> {
    drop_dangling_references(history)?;
    progress.stage("Looking for lost revisions", Unit::Items, Some(commits.len() as u64));
    let source = history.store.local();
    let mut orphans = FxHashMap::default();
    for id in commits {
        progress.advance(1)?;
        let is_known = match history.number_of(*id)? {
            Some(number) => history.time_of(number)?.is_some(),
            None => false,
        };
        // One that cannot be read is of no use. One with no tree had been forgotten.
        if !is_known
            && let Ok(commit) = source.commit(*id)
            && source.dir_page(commit.tree.id).is_ok()
        {
            orphans.insert(*id, commit);
        }
    }

    let mut tips = Vec::<Revision>::new();
    for id in parents_first(&orphans) {
        let mut transaction = Transaction::begin(history)?;
        let revision = match transaction.add_revision(id, None) {
            // Too much of its tree is gone.
            Err(error) if error.kind() == ErrorKind::Damage => continue,
            added => added?,
        };
        transaction.commit(Durability::Kill)?;
        tips.retain(|tip| !revision.parents.contains(&tip.number));
        tips.push(revision);
    }
    name_tips(history, &tips)
}

/// Rows may be lost here and there, so what refers to a revision can have outlived it.
fn drop_dangling_references(history: &History) -> Result<()> {
    let revisions = readable_revisions(history, &mut Vec::new());
    let forgotten = history.forgotten().flatten().map(|revision| revision.number);
    let highest = revisions.iter().map(|revision| revision.number).chain(forgotten).max();
    let mut transaction = Transaction::begin(history)?;
    if let Some(highest) =
        highest.filter(|highest| history.last_number().is_ok_and(|last| last < *highest))
    {
        transaction.batch.put(Table::State, LAST_NUMBER, &highest.to_bytes());
    }
    for mut revision in revisions {
        if revision.parents.iter().chain([&revision.run_start]).any(|it| is_absent(history, *it)) {
            revision.parents.retain(|parent| !is_absent(history, *parent));
            revision.run_start = revision.number;
            transaction.put_record(&revision);
        }
    }
    for (name, _) in history.branches("").flatten().filter(|(_, head)| is_absent(history, *head)) {
        transaction.delete_branch(&name);
    }
    for (name, _) in history.tags("").flatten().filter(|(_, tag)| is_absent(history, tag.target)) {
        transaction.delete_tag(&name);
    }
    transaction.commit(Durability::Kill)
}

/// Oldest first, as far as that keeps each parent before its children.
fn parents_first(commits: &FxHashMap<CommitId, Commit>) -> Vec<CommitId> {
    let mut stack: Vec<CommitId> = commits.keys().copied().collect();
    stack.sort_by_key(|id| std::cmp::Reverse((commits[id].time, id.0)));
    let mut placed = FxHashSet::default();
    let mut order = Vec::new();
    while let Some(&id) = stack.last() {
        let is_waiting =
            |parent: &&CommitId| commits.contains_key(parent) && !placed.contains(*parent);
        if let Some(parent) = commits[&id].parents.iter().find(is_waiting) {
            stack.push(*parent);
            continue;
        }
        stack.pop();
        if placed.insert(id) {
            order.push(id);
        }
    }
    order
}

/// The newest becomes the current branch, if that has no head.
fn name_tips(history: &History, tips: &[Revision]) -> Result<Vec<MovedBranch>> {
    let current = history.current_branch()?;
    let mut named = Vec::new();
    for tip in tips.iter().rev() {
        let is_free = history.head(&current)?.is_none();
        let name = if is_free {
            current.clone()
        } else {
            RefName::new(&format!("recovered-{}", tip.number))?
        };
        let mut transaction = Transaction::begin(history)?;
        transaction.set_head(&name, tip.number)?;
        transaction.commit(Durability::PowerLoss)?;
        named.push(MovedBranch { name, from: None, to: Some(tip.number) });
    }
    Ok(named)
}

/// Moves each branch whose head has lost its commit or its root to the nearest first parent that
/// has not. Nothing could be committed on such a head, so no layer of it is in use.
pub(crate) fn move_off_lost_heads(history: &History) -> Result<Vec<MovedBranch>> {
    let mut moved = Vec::new();
    for row in history.branches("") {
        let (name, head) = row?;
        let mut nearest = Some(history.revision(head)?);
        while let Some(revision) = nearest.as_ref().filter(|revision| is_lost(history, revision)) {
            nearest = history.first_parent(revision)?;
        }
        let to = nearest.map(|revision| revision.number);
        if to == Some(head) {
            continue;
        }
        let mut transaction = Transaction::begin(history)?;
        match to {
            Some(number) => transaction.set_head(&name, number)?,
            None => transaction.delete_branch(&name),
        }
        transaction.commit(Durability::PowerLoss)?;
        moved.push(MovedBranch { name, from: Some(head), to });
    }
    Ok(moved)
}

fn is_lost(history: &History, revision: &Revision) -> bool {
    let root = history.commit(revision).and_then(|commit| history.store.dir_page(commit.tree.id));
    root.is_err_and(|error| error.kind() == ErrorKind::Damage)
}
