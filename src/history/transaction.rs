//! Changing history: revisions, their indexes and references move in one atomic step.

use std::collections::HashMap;
use std::sync::Weak;

use super::tables::{CURRENT_BRANCH, LAST_NUMBER};
use super::{History, PathEvents, RefKind, RefName, RevNo, Revision, Tag, dates};
use crate::error::{Error, Result};
use crate::lock::MutexGuard;
use crate::object::{CommitId, Encode, Entry, Source, Time};
use crate::store::{Batch, Durability, Table};

/// Hears of each change to history before the command that made it returns.
pub(crate) trait Observer: Send + Sync {
    /// Unless revisions were `removed`, the caller may hold locks that requests need.
    fn history_changed(&self, removed: &[RevNo]);
}

/// A set of changes to history. Only one is open at a time, and dropping it abandons it.
///
/// Reads through [`History`] do not see the changes until `commit`.
pub(crate) struct Transaction<'a> {
    pub(super) history: &'a History,
    /// Other layers add what must change together with history.
    pub batch: Batch,
    last_number: RevNo,
    added: HashMap<CommitId, Revision>,
    pub(super) removed: Vec<RevNo>,
    lock: MutexGuard<'a, ()>,
}

/// `number` if that revision exists, and otherwise what a purge put in its place or its nearest
/// ancestors that exist.
pub(super) fn bridge(history: &History, number: RevNo, found: &mut Vec<Revision>) -> Result<()> {
    let (mut wanted, mut seen) = (vec![number], std::collections::HashSet::new());
    while let Some(number) = wanted.pop() {
        if !seen.insert(number) || found.iter().any(|known| known.number == number) {
            continue;
        }
        if let Some(revision) = history.find(number)? {
            found.push(revision);
        } else if let Some(replacement) = history.replacement(number)? {
            wanted.push(replacement);
        } else {
            let forgotten = history.record(Table::Forgotten, number)?;
            wanted.extend(forgotten.iter().flat_map(|gone| gone.parents.iter().rev()));
        }
    }
    Ok(())
}

impl<'a> Transaction<'a> {
    /// Waits for the transaction that is open, if there is one.
    pub fn begin(history: &'a History) -> Result<Self> {
        let lock = history.writing.lock();
        Ok(Self {
            history,
            batch: Batch::default(),
            last_number: history.last_number()?,
            added: HashMap::new(),
            removed: Vec::new(),
            lock,
        })
    }

    /// Gives a commit the next number, unless it is a revision already.
    ///
    /// Its objects must be flushed before `commit`, and its parents added before it. Parents that
    /// the repository has never had, as at the edge of a shallow clone, are left out.
    /// With `events` worked out beforehand, the transaction is short.
    pub fn add_indexed(&mut self, id: CommitId, events: Option<PathEvents>) -> Result<Revision> {
        if let Some(known) = self.known(id)? {
            return Ok(known);
        }
        let store = &*self.history.store;
        let commit = store.commit(id)?;
        let parents = self.parents_of(&commit.parents)?;
        let number = self.next_number()?;
        let run_start = match &parents[..] {
            [only] if only.number == self.last_number && only.time <= commit.time => only.run_start,
            _ => number,
        };
        let numbers = parents.iter().map(|parent| parent.number).collect();
        let revision = Revision { number, id, time: commit.time, parents: numbers, run_start };

        let parents_are_whole = parents.iter().map(|parent| &parent.id).eq(&commit.parents);
        let events = match events.filter(|_| parents_are_whole) {
            Some(events) => events,
            None => {
                let roots = parents.iter().map(|parent| self.history.root(parent));
                PathEvents::new(store, &roots.collect::<Result<Vec<Entry>>>()?, &commit.root())?
            }
        };
        events.write(number, &mut self.batch);
        self.batch.put(Table::Revisions, &number.key(), &revision.to_record());
        self.batch.put(Table::Numbers, &id.0.0, &number.to_bytes());
        self.batch.put(Table::Dates, &dates::key(commit.time, number), &[]);
        if let Some(git_id) = commit.git_id() {
            self.batch.put(Table::GitIds, &git_id.0, &number.to_bytes());
        }
        self.last_number = number;
        self.added.insert(id, revision.clone());
        Ok(revision)
    }

    /// Fails if a revision has been forgotten since the caller looked it up.
    pub(super) fn require_revision(&self, number: RevNo) -> Result<()> {
        if number > self.history.last_number()? {
            return Ok(());
        }
        self.history.revision(number).map(|_| ())
    }

    /// Numbers a commit that another replica has forgotten, as if that had happened here, and
    /// commits. Its children then find its parents through it.
    pub fn add_forgotten(mut self, id: CommitId) -> Result<()> {
        if self.history.number_of(id)?.is_some() {
            return Ok(());
        }
        let (commit, number) = (self.history.store.commit(id)?, self.next_number()?);
        let parents = self.parents_of(&commit.parents)?.iter().map(|it| it.number).collect();
        let record = Revision { number, id, time: commit.time, parents, run_start: number };
        self.batch.put(Table::Forgotten, &number.key(), &record.to_record());
        self.batch.put(Table::Numbers, &id.0.0, &number.to_bytes());
        if let Some(git_id) = commit.git_id() {
            self.batch.put(Table::GitIds, &git_id.0, &number.to_bytes());
        }
        self.batch.put(Table::State, LAST_NUMBER, &number.to_bytes());
        self.commit(Durability::Kill)
    }

    fn next_number(&self) -> Result<RevNo> {
        if self.last_number == RevNo::MAX {
            return Err(Error::failed("the repository has used up its revision numbers"));
        }
        Ok(RevNo(self.last_number.0 + 1))
    }

    fn known(&self, id: CommitId) -> Result<Option<Revision>> {
        if let Some(added) = self.added.get(&id) {
            return Ok(Some(added.clone()));
        }
        self.history.number_of(id)?.map_or(Ok(None), |number| self.history.find(number))
    }

    fn parents_of(&self, ids: &[CommitId]) -> Result<Vec<Revision>> {
        let mut parents = Vec::new();
        for id in ids {
            match self.added.get(id) {
                Some(added) if parents.contains(added) => {}
                Some(added) => parents.push(added.clone()),
                None => {
                    if let Some(number) = self.history.number_of(*id)? {
                        bridge(self.history, number, &mut parents)?;
                    }
                }
            }
        }
        Ok(parents)
    }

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

    fn set_ref(&mut self, kind: RefKind, name: &RefName, value: &impl Encode) -> Result<()> {
        let table = kind.table();
        if self.history.store.get_raw(table, name.key())?.is_none()
            && let Some(other) = self.history.nested_with(kind, name)?
        {
            let message =
                format!("{name} cannot exist beside {other}: one would be inside the other");
            return Err(Error::failed(message).with_hint("choose another name"));
        }
        self.batch.put(table, name.key(), &value.to_bytes());
        Ok(())
    }

    /// Its ids stay known, so that import and sync do not bring it back. Its path events and
    /// whatever refers to it are left to the caller.
    pub(super) fn remove(&mut self, revision: &Revision) {
        let key = revision.number.key();
        self.batch.delete(Table::Revisions, &key);
        self.batch.put(Table::Forgotten, &key, &revision.to_record());
        self.batch.delete(Table::Dates, &dates::key(revision.time, revision.number));
        self.removed.push(revision.number);
    }

    /// As `commit`, but free if nothing was changed.
    pub fn commit_if_any(self, durability: Durability) -> Result<()> {
        if self.batch.is_empty() { Ok(()) } else { self.commit(durability) }
    }

    pub fn commit(mut self, durability: Durability) -> Result<()> {
        let history = self.history;
        if !self.added.is_empty() {
            self.batch.put(Table::State, LAST_NUMBER, &self.last_number.to_bytes());
        }
        history.store.write(self.batch, durability)?;
        {
            let mut changed = history.changed.lock();
            let tick = Time { secs: changed.secs + 1, nanos: 0 };
            *changed = Some(Time::now()).filter(|now| *now > *changed).unwrap_or(tick);
        }
        drop(self.lock);
        let observers: Vec<_> = history.observers.lock().iter().filter_map(Weak::upgrade).collect();
        observers.iter().for_each(|observer| observer.history_changed(&self.removed));
        Ok(())
    }
}
