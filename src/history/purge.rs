//! Rewriting history without a path. Each revision that changes gives way to a new one.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashSet;

use super::{History, PathEvents, RevNo, Revision, Tag, diff_trees, recount_links};
use crate::error::{Error, Result};
use crate::history::Transaction;
use crate::history::forget::path_keys;
use crate::object::{Commit, CommitId, Content, Encode, Entry, Name, Sink, TreePath, with_stack};
use crate::progress::{Progress, Unit};
use crate::store::{Durability, Table};

/// What purging a path affects.
#[derive(Default)]
pub(crate) struct PurgeScope {
    /// How many revisions have the path.
    pub holders: usize,
    /// Those and their descendants, in order.
    pub affected: Vec<Revision>,
    /// The other paths at which some revision has one of the same files.
    pub copies: BTreeSet<TreePath>,
    last_seen: Option<RevNo>,
}

/// The commits that take the place of the affected revisions, in the same order.
pub(crate) struct Replacements(Vec<(CommitId, PathEvents)>);

/// `root` with nothing at `path`. No time changes, so equal trees stay equal.
pub(crate) fn without(sink: &dyn Sink, root: &Entry, path: &TreePath) -> Result<Entry> {
    if root.find(sink, path)?.is_none() {
        return Ok(root.clone());
    }
    let pruned = prune(sink, root.clone(), &path.names().collect::<Vec<_>>())?;
    recount_links(sink, root, &pruned)
}

fn prune(sink: &dyn Sink, entry: Entry, names: &[Name]) -> Result<Entry> {
    let (Some(dir), Some((name, rest))) = (entry.as_dir(), names.split_first()) else {
        return Ok(entry);
    };
    let child = dir.get(sink, name.as_bytes())?.filter(|_| !rest.is_empty());
    let child = child.map(|child| with_stack(|| prune(sink, child, rest))).transpose()?;
    Ok(Entry { content: Content::Dir(dir.edit(sink, [(name.clone(), child)])?), ..entry })
}

pub(crate) fn purge_scope(
    history: &History,
    path: &TreePath,
    progress: &dyn Progress,
) -> Result<PurgeScope> {
    progress.stage("Finding the path", Unit::Items, None);
    let (mut scope, mut files) = (PurgeScope::default(), FxHashSet::default());
    let (mut affected, mut previous) = (FxHashSet::default(), None);
    for revision in history.revisions_from(RevNo(1)) {
        let revision = revision?;
        scope.last_seen = Some(revision.number);
        let entry = history.root(&revision)?.find(&*history.store, path)?;
        scope.holders += usize::from(entry.is_some());
        if entry.is_some() || revision.parents.iter().any(|parent| affected.contains(parent)) {
            affected.insert(revision.number);
            scope.affected.push(revision);
        }
        if let Some(entry) = entry {
            diff_trees(
                &*history.store,
                path,
                previous.replace(entry.clone()),
                Some(entry),
                &mut |change| {
                    let file = change.new.as_ref().and_then(Entry::as_file);
                    files.extend(file.filter(|file| file.size > 0).map(|file| file.id));
                    Ok(true)
                },
            )?;
        }
        progress.advance(1)?;
    }

    progress.stage("Looking for copies", Unit::Items, None);
    let mut previous = None;
    for revision in history.revisions_from(RevNo(1)).take_while(|_| !files.is_empty()) {
        let root = history.root(&revision?)?;
        diff_trees(
            &*history.store,
            &TreePath::root(),
            previous.replace(root.clone()),
            Some(root),
            &mut |change| {
                let Some(new) = change.new.as_ref().filter(|_| change.path != *path) else {
                    return Ok(false);
                };
                let is_copy = new.as_file().is_some_and(|file| files.contains(&file.id));
                scope.copies.extend(is_copy.then(|| change.path.clone()));
                Ok(true)
            },
        )?;
        progress.advance(1)?;
    }
    Ok(scope)
}

/// Stores the new commits. `amend` takes out of each what is only true of the old one.
pub(crate) fn rewrite_without(
    history: &History,
    sink: &dyn Sink,
    (path, scope): (&TreePath, &PurgeScope),
    amend: fn(&mut Commit),
    progress: &dyn Progress,
) -> Result<Replacements> {
    progress.stage("Rewriting revisions", Unit::Items, Some(scope.affected.len() as u64));
    let (mut new_ids, mut replacements) = (BTreeMap::new(), Vec::new());
    for revision in &scope.affected {
        let mut commit = history.commit(revision)?;
        let root = without(sink, &commit.root(), path)?;
        commit.tree = root.as_dir().unwrap_or(commit.tree);
        let id_of = |number| {
            new_ids.get(number).copied().map_or_else(|| Ok(history.revision(*number)?.id), Ok)
        };
        let parents: Vec<CommitId> = revision.parents.iter().map(id_of).collect::<Result<_>>()?;
        let roots = parents.iter().map(|parent| Ok(sink.commit(*parent)?.root()));
        let events = PathEvents::new(sink, &roots.collect::<Result<Vec<_>>>()?, &root)?;
        // Forgotten commits cannot be rewritten, so the new one names its nearest ancestors.
        commit.parents = parents;
        amend(&mut commit);
        let id = sink.put_commit(&commit)?;
        new_ids.insert(revision.number, id);
        replacements.push((id, events));
        progress.advance(1)?;
    }
    Ok(Replacements(replacements))
}

/// Swaps the revisions and moves their branches and tags, in one durable step. The objects must
/// have been flushed. Returns the revision that took the place of each affected one.
pub(crate) fn replace_revisions(
    history: &History,
    scope: &PurgeScope,
    new: Replacements,
) -> Result<Vec<Revision>> {
    let old: BTreeSet<_> = scope.affected.iter().map(|revision| revision.number).collect();
    let stale_keys = path_keys(history, |number| old.contains(&number))?;
    let mut transaction = Transaction::begin(history)?;
    if history.revisions_back_from(RevNo::MAX).next().transpose()?.map(|last| last.number)
        != scope.last_seen
    {
        let error = Error::failed("another command has added a revision meanwhile");
        return Err(error.with_hint("no revision was changed; purge again"));
    }
    stale_keys.iter().for_each(|key| transaction.batch.delete(Table::Paths, key));
    let mut replacements = BTreeMap::new();
    for (revision, (id, events)) in scope.affected.iter().zip(new.0) {
        let replacement = transaction.add_indexed(id, Some(events))?;
        transaction.remove(revision);
        transaction.batch.put(
            Table::Replaced,
            &revision.number.key(),
            &replacement.number.to_bytes(),
        );
        replacements.insert(revision.number, replacement);
    }
    for branch in history.branches("") {
        let (name, head) = branch?;
        replacements.get(&head).map_or(Ok(()), |new| transaction.set_head(&name, new.number))?;
    }
    for tag in history.tags("") {
        let (name, tag) = tag?;
        // A Git tag object names the old commit, and may be signed.
        let moved = replacements
            .get(&tag.target)
            .map(|new| Tag { target: new.number, annotations: Vec::new() });
        moved.map_or(Ok(()), |tag| transaction.set_tag(&name, &tag))?;
    }
    transaction.commit(Durability::PowerLoss)?;
    Ok(replacements.into_values().collect())
}
