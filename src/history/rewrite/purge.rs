//! Rewriting history without a path. Each revision that changes gives way to a new one.
//!
//! There are three steps, all under the maintenance lock: [`purge_scope`] finds the revisions,
//! [`rewrite_without`] stores their new commits, and [`replace_revisions`] swaps them in. Only the
//! last changes history, so to stop before it leaves nothing but garbage.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashSet;

use crate::error::{Error, Result};
use crate::history::index::paths::{PathEvents, keys_of_revisions};
use crate::history::refs::Tag;
use crate::history::revision::{RevNo, Revision};
use crate::history::tables::History;
use crate::history::transaction::Transaction;
use crate::history::tree::diff::diff_trees;
use crate::history::tree::remove::tree_without;
use crate::object::{Commit, CommitId, Entry, FileId, Sink, TreePath};
use crate::progress::{Progress, Unit};
use crate::store::{Durability, Table};

/// What purging a path affects.
#[derive(Default)]
pub(crate) struct PurgeScope {
    /// How many revisions have the path.
    pub holders: usize,
    /// Those and their descendants, in order. A descendant's id covers those of its parents.
    pub affected: Vec<Revision>,
    /// The other paths at which some revision has one of the same files.
    pub copies: BTreeSet<TreePath>,
    /// The newest revision that there was.
    last_seen: Option<RevNo>,
}

/// The commits that take the place of the affected revisions, in the same order.
pub(crate) struct Replacements(Vec<RewrittenCommit>);

struct RewrittenCommit {
    id: CommitId,
    events: PathEvents,
}

/// Looks at every revision, and changes nothing.
pub(crate) fn purge_scope(
    history: &History,
    path: &TreePath,
    progress: &dyn Progress,
) -> Result<PurgeScope> {
    progress.stage("Finding the path", Unit::Items, None);
    let mut scope = PurgeScope::default();
    let mut affected = FxHashSet::default();
    let mut files = FxHashSet::default();
    let mut previous = None;
    for revision in history.revisions_from(RevNo(1)) {
        let revision = revision?;
        scope.last_seen = Some(revision.number);
        let entry = history.root(&revision)?.find(&*history.store, path)?;
        // Parents come before their children, so one pass finds every descendant.
        if entry.is_some() || revision.parents.iter().any(|parent| affected.contains(parent)) {
            affected.insert(revision.number);
            scope.affected.push(revision);
        }
        if let Some(entry) = entry {
            scope.holders += 1;
            let seen = previous.replace(entry.clone());
            add_new_files(history, path, seen, entry, &mut files)?;
        }
        progress.advance(1)?;
    }
    scope.copies = find_copies(history, path, &files, progress)?;
    Ok(scope)
}

/// Adds to `files` those at or below `entry`, less what is the same in `seen`, which has been
/// dealt with. An empty file is a copy of nothing.
fn add_new_files(
    history: &History,
    path: &TreePath,
    seen: Option<Entry>,
    entry: Entry,
    files: &mut FxHashSet<FileId>,
) -> Result<()> {
    diff_trees(&*history.store, path, seen, Some(entry), &mut |change| {
        if let Some(file) = change.new.as_ref().and_then(Entry::as_file)
            && file.size > 0
        {
            files.insert(file.id);
        }
        Ok(true)
    })
}

/// The paths outside `path` at which any revision has one of `files`.
fn find_copies(
    history: &History,
    path: &TreePath,
    files: &FxHashSet<FileId>,
    progress: &dyn Progress,
) -> Result<BTreeSet<TreePath>> {
    progress.stage("Looking for copies", Unit::Items, None);
    let mut copies = BTreeSet::new();
    if files.is_empty() {
        return Ok(copies);
    }
    let mut previous = None;
    for revision in history.revisions_from(RevNo(1)) {
        let root = history.root(&revision?)?;
        // What it shares with the root before has been looked at, be that its parent or not.
        let seen = previous.replace(root.clone());
        diff_trees(&*history.store, &TreePath::root(), seen, Some(root), &mut |change| {
            let Some(new) = &change.new else { return Ok(false) };
            if change.path == *path {
                return Ok(false);
            }
            if new.as_file().is_some_and(|file| files.contains(&file.id)) {
                copies.insert(change.path.clone());
            }
            Ok(true)
        })?;
        progress.advance(1)?;
    }
    Ok(copies)
}

/// Stores the new commits. `amend` takes out of each what is only true of the old one.
pub(crate) fn rewrite_without(
    history: &History,
    sink: &dyn Sink,
    path: &TreePath,
    scope: &PurgeScope,
    amend: fn(&mut Commit),
    progress: &dyn Progress,
) -> Result<Replacements> {
    progress.stage("Rewriting revisions", Unit::Items, Some(scope.affected.len() as u64));
    let mut new_ids = BTreeMap::new();
    let mut rewritten = Vec::new();
    for revision in &scope.affected {
        let mut commit = history.commit(revision)?;
        let root = tree_without(sink, &commit.root(), path)?;
        commit.tree = root.as_dir().unwrap_or(commit.tree);
        // Forgotten commits cannot be rewritten, so the new one names its nearest ancestors.
        commit.parents = new_parents(history, revision, &new_ids)?;
        let parent_roots = commit.parents.iter().map(|parent| Ok(sink.commit(*parent)?.root()));
        let events = PathEvents::new(sink, &parent_roots.collect::<Result<Vec<_>>>()?, &root)?;
        amend(&mut commit);
        let id = sink.put_commit(&commit)?;
        new_ids.insert(revision.number, id);
        rewritten.push(RewrittenCommit { id, events });
        progress.advance(1)?;
    }
    Ok(Replacements(rewritten))
}

/// The ids that the parents of `revision` will have. `new_ids` has those that were rewritten.
fn new_parents(
    history: &History,
    revision: &Revision,
    new_ids: &BTreeMap<RevNo, CommitId>,
) -> Result<Vec<CommitId>> {
    let id_of = |parent: &RevNo| match new_ids.get(parent) {
        Some(id) => Ok(*id),
        None => Ok(history.revision(*parent)?.id),
    };
    revision.parents.iter().map(id_of).collect()
}

/// Swaps the revisions and moves their branches and tags, in one durable step. The objects must
/// have been flushed. Returns the revision that took the place of each affected one.
pub(crate) fn replace_revisions(
    history: &History,
    scope: &PurgeScope,
    new: Replacements,
) -> Result<Vec<Revision>> {
    // This scan need not hold up a transaction: only a holder of the maintenance lock alters the
    // events of a revision that exists.
    let old: BTreeSet<RevNo> = scope.affected.iter().map(|revision| revision.number).collect();
    let stale_keys = keys_of_revisions(&history.store, |number| old.contains(&number))?;

    let mut transaction = Transaction::begin(history)?;
    // A revision that the scope has not seen may have the path, or a parent that is about to go.
    // It would be the newest, since numbers only grow and nobody else can remove it.
    let newest = history.revisions_back_from(RevNo::MAX).next().transpose()?;
    if newest.map(|revision| revision.number) != scope.last_seen {
        let error = Error::failed("another command has added a revision meanwhile");
        return Err(error.with_hint("no revision was changed; purge again"));
    }

    for key in &stale_keys {
        transaction.batch.delete(Table::Paths, key);
    }
    // Every descendant of an affected revision is affected too. So no other revision has one as
    // its parent or in its run, and there is no gap to bridge. In this order, each new commit
    // finds its parents added.
    let mut replacements = BTreeMap::new();
    for (revision, commit) in scope.affected.iter().zip(new.0) {
        let replacement = transaction.add_revision(commit.id, Some(commit.events))?;
        transaction.replace(revision, replacement.number);
        replacements.insert(revision.number, replacement);
    }
    move_references(history, &mut transaction, &replacements)?;
    transaction.commit(Durability::PowerLoss)?;
    Ok(replacements.into_values().collect())
}

/// The references are read inside the transaction, so one that was set during the purge moves too.
fn move_references(
    history: &History,
    transaction: &mut Transaction,
    replacements: &BTreeMap<RevNo, Revision>,
) -> Result<()> {
    for branch in history.branches("") {
        let (name, head) = branch?;
        if let Some(new) = replacements.get(&head) {
            transaction.set_head(&name, new.number)?;
        }
    }
    for tag in history.tags("") {
        let (name, tag) = tag?;
        if let Some(new) = replacements.get(&tag.target) {
            // A Git tag object names the old commit, and may be signed, so it cannot come along.
            transaction.set_tag(&name, &Tag { target: new.number, annotations: Vec::new() })?;
        }
    }
    Ok(())
}
