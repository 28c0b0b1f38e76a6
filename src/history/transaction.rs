//! Changing history: revisions, their indexes and references move in one atomic step.
//!
//! A transaction is one batch of the store, so a crash leaves all of it or none. Its lock makes
//! what it has read of the revisions and references stay true until it ends.

use std::collections::{HashMap, HashSet};

use super::index::dates;
use super::index::paths::PathEvents;
use super::refs::{RefKind, RefName, Tag};
use super::revision::{RevNo, Revision};
use super::tables::{CURRENT_BRANCH, History, LAST_NUMBER};
use crate::error::{Error, Result};
use crate::lock::MutexGuard;
use crate::object::{Commit, CommitId, Encode, Source, Time};
use crate::store::{Batch, Durability, Table};

/// A set of changes to history. Only one is open at a time, and dropping it abandons it.
///
/// Reads through [`History`] do not see the changes until `commit`.
pub(crate) struct Transaction<'a> {
    history: &'a History,
    /// Other layers add what must change together with history.
    pub batch: Batch,
    /// The highest number given out, counting those in `added`.
    last_number: RevNo,
    added: HashMap<CommitId, Revision>,
    /// For the observers.
    removed: Vec<RevNo>,
    lock: MutexGuard<'a, ()>,
}

impl<'a> Transaction<'a> {
    /// Waits for the transaction that is open, if there is one.
    pub fn begin(history: &'a History) -> Result<Self> {
        let lock = history.lock_for_writing();
        Ok(Self {
            history,
            batch: Batch::default(),
            last_number: history.last_number()?,
            added: HashMap::new(),
            removed: Vec::new(),
            lock,
        })
    }

    /// Writes the changes, and then tells the observers.
    pub fn commit(mut self, durability: Durability) -> Result<()> {
        if !self.added.is_empty() {
            self.batch.put(Table::State, LAST_NUMBER, &self.last_number.to_bytes());
        }
        self.history.store.write(self.batch, durability)?;
        self.history.mark_changed();
        // An observer may wait for the kernel, and so for a request that needs a transaction.
        drop(self.lock);
        self.history.notify_observers(&self.removed);
        Ok(())
    }

    /// As `commit`, but free if nothing was changed.
    pub fn commit_if_any(self, durability: Durability) -> Result<()> {
        if self.batch.is_empty() { Ok(()) } else { self.commit(durability) }
    }
}

/// Adding and removing revisions.
impl Transaction<'_> {
    /// Gives a commit the next number, unless it is a revision already.
    ///
    /// Its objects must be flushed before `commit`, and its parents added before it. Parents that
    /// the repository has never had, as at the edge of a shallow clone, are left out.
    /// With `events` worked out beforehand against the commit's parents, the transaction is short.
    pub fn add_revision(&mut self, id: CommitId, events: Option<PathEvents>) -> Result<Revision> {
        self.add(id, |transaction, commit, parents| {
            // Events say how a revision differs from its parents here. The caller's are no use if
            // those are not the commit's own, as when one has been forgotten in the meantime.
            let has_own_parents = parents.iter().map(|parent| &parent.id).eq(&commit.parents);
            match events {
                Some(events) if has_own_parents => Ok(events),
                _ => transaction.path_events(commit, parents),
            }
        })
    }

    /// As `add_revision`, for a commit some of whose directories are lost.
    pub fn add_revision_without_events(&mut self, id: CommitId) -> Result<Revision> {
        self.add(id, |_, _, _| Ok(PathEvents::default()))
    }

    fn add(
        &mut self,
        id: CommitId,
        events_of: impl FnOnce(&Self, &Commit, &[Revision]) -> Result<PathEvents>,
    ) -> Result<Revision> {
        if let Some(known) = self.revision_of(id)? {
            return Ok(known);
        }
        let commit = self.history.store.commit(id)?;
        let parents = self.parents_of(&commit)?;
        let number = self.next_number()?;
        let revision = Revision {
            number,
            id,
            time: commit.time,
            parents: parents.iter().map(|parent| parent.number).collect(),
            run_start: self.continued_run(&parents, commit.time).unwrap_or(number),
        };

        events_of(self, &commit, &parents)?.write(number, &mut self.batch);
        self.put_record(&revision);
        self.batch.put(Table::Dates, &dates::key(commit.time, number), &[]);
        self.put_ids(&revision, &commit);
        self.last_number = number;
        self.added.insert(id, revision.clone());
        Ok(revision)
    }

    /// Numbers a commit that another replica has forgotten, as if that had happened here, and
    /// commits. Its children then find its parents through it.
    pub fn add_forgotten(mut self, id: CommitId) -> Result<()> {
        if self.history.number_of(id)?.is_some() {
            return Ok(());
        }
        let commit = self.history.store.commit(id)?;
        let number = self.next_number()?;
        let parents = self.parents_of(&commit)?.iter().map(|parent| parent.number).collect();
        let forgotten = Revision { number, id, time: commit.time, parents, run_start: number };
        self.batch.put(Table::Forgotten, &number.key(), &forgotten.to_record());
        self.put_ids(&forgotten, &commit);
        self.batch.put(Table::State, LAST_NUMBER, &number.to_bytes());
        self.commit(Durability::Kill)
    }

    /// Writes a revision's record, in place of any that it had. Its indexes are left to the caller.
    pub(super) fn put_record(&mut self, revision: &Revision) {
        self.batch.put(Table::Revisions, &revision.number.key(), &revision.to_record());
    }

    /// Makes a revision a forgotten one. Its ids stay known, so that import and sync do not bring
    /// it back. Its path events and whatever refers to it are left to the caller.
    pub(super) fn remove(&mut self, revision: &Revision) {
        let key = revision.number.key();
        self.batch.delete(Table::Revisions, &key);
        self.batch.put(Table::Forgotten, &key, &revision.to_record());
        self.batch.delete(Table::Dates, &dates::key(revision.time, revision.number));
        self.removed.push(revision.number);
    }

    /// As `remove`, and records that `replacement` now stands for it.
    pub(super) fn replace(&mut self, revision: &Revision, replacement: RevNo) {
        self.remove(revision);
        self.batch.put(Table::Replaced, &revision.number.key(), &replacement.to_bytes());
    }

    /// The revision that a commit is, counting those that this transaction has added.
    fn revision_of(&self, id: CommitId) -> Result<Option<Revision>> {
        if let Some(added) = self.added.get(&id) {
            return Ok(Some(added.clone()));
        }
        let Some(number) = self.history.number_of(id)? else { return Ok(None) };
        self.history.find(number)
    }

    /// The revisions that stand for a commit's parents, in their order and each once.
    fn parents_of(&self, commit: &Commit) -> Result<Vec<Revision>> {
        let mut parents = Vec::new();
        for id in &commit.parents {
            if let Some(added) = self.added.get(id) {
                if !parents.contains(added) {
                    parents.push(added.clone());
                }
            } else if let Some(number) = self.history.number_of(*id)? {
                push_nearest_survivors(self.history, number, &mut parents)?;
            }
        }
        Ok(parents)
    }

    fn next_number(&self) -> Result<RevNo> {
        if self.last_number == RevNo::MAX {
            return Err(Error::failed("the repository has used up its revision numbers"));
        }
        Ok(RevNo(self.last_number.0 + 1))
    }

    /// The start of the run that the next revision continues, if it continues one.
    fn continued_run(&self, parents: &[Revision], time: Time) -> Option<RevNo> {
        let [parent] = parents else { return None };
        // With no number between the two, every number of the run is still an ancestor's. And
        // with no step back in time, the run can still be searched by bisection.
        (parent.number == self.last_number && parent.time <= time).then_some(parent.run_start)
    }

    fn path_events(&self, commit: &Commit, parents: &[Revision]) -> Result<PathEvents> {
        let roots = parents.iter().map(|parent| self.history.root(parent));
        let roots = roots.collect::<Result<Vec<_>>>()?;
        PathEvents::new(&*self.history.store, &roots, &commit.root())
    }

    /// Lets a revision be found by its id, and by its Git id if it has one.
    fn put_ids(&mut self, revision: &Revision, commit: &Commit) {
        let number = revision.number.to_bytes();
        self.batch.put(Table::Numbers, &revision.id.0.0, &number);
        if let Some(git_id) = commit.git_id() {
            self.batch.put(Table::GitIds, &git_id.0, &number);
        }
    }
}

/// Branches and tags.
impl Transaction<'_> {
    /// Moves a branch and nothing else. `Branches::advance` also brings its `work/` along.
    pub fn set_head(&mut self, branch: &RefName, head: RevNo) -> Result<()> {
        self.require_revision(head)?;
        self.set_ref(RefKind::Branch, branch, &head)
    }

    pub fn set_tag(&mut self, name: &RefName, tag: &Tag) -> Result<()> {
        self.require_revision(tag.target)?;
        self.set_ref(RefKind::Tag, name, tag)
    }

    /// Deletes a branch's name. Its revisions stay.
    pub fn delete_branch(&mut self, name: &RefName) {
        self.batch.delete(Table::Branches, name.key());
    }

    /// Deletes a tag. Its revision stays.
    pub fn delete_tag(&mut self, name: &RefName) {
        self.batch.delete(Table::Tags, name.key());
    }

    pub fn set_current_branch(&mut self, branch: &RefName) {
        self.batch.put(Table::State, CURRENT_BRANCH, branch.key());
    }

    /// Fails if a revision has been forgotten since the caller looked it up.
    fn require_revision(&self, number: RevNo) -> Result<()> {
        let is_added_here = number > self.history.last_number()?;
        if !is_added_here {
            self.history.revision(number)?;
        }
        Ok(())
    }

    fn set_ref(&mut self, kind: RefKind, name: &RefName, value: &impl Encode) -> Result<()> {
        let table = kind.table();
        let is_new = self.history.store.get_raw(table, name.key())?.is_none();
        if is_new && let Some(other) = self.history.nested_with(kind, name)? {
            let message =
                format!("{name} cannot exist beside {other}: one would be inside the other");
            return Err(Error::failed(message).with_hint("choose another name"));
        }
        self.batch.put(table, name.key(), &value.to_bytes());
        Ok(())
    }
}

/// Adds to `found` the revision `number` if it exists, and otherwise what a purge put in its place
/// or its nearest ancestors that exist. None is added twice.
fn push_nearest_survivors(
    history: &History,
    number: RevNo,
    found: &mut Vec<Revision>,
) -> Result<()> {
    let mut stack = vec![number];
    let mut seen = HashSet::new();
    while let Some(number) = stack.pop() {
        if !seen.insert(number) || found.iter().any(|known| known.number == number) {
            continue;
        }
        if let Some(revision) = history.find(number)? {
            found.push(revision);
        } else if let Some(replacement) = history.replacement(number)? {
            stack.push(replacement);
        } else if let Some(forgotten) = history.find_forgotten(number)? {
            // In reverse, so that the first parent comes off the stack first and stays first.
            stack.extend(forgotten.parents.iter().rev());
        }
    }
    Ok(())
}
