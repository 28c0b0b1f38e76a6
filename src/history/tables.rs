//! Reading history: revisions and references as the store's tables have them.
//!
//! A reader never waits for a transaction. Each lookup and each scan sees a transaction whole or
//! not at all, but two of them may fall on either side of one.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::index::ancestry::{Ancestry, Follow};
use super::index::dates;
use super::index::timeline::Timeline;
use super::refs::{RefKind, RefName, Tag};
use super::revision::{RevNo, Revision};
use crate::error::{Error, Result};
use crate::lock::{Mutex, MutexGuard, Rank};
use crate::object::{Commit, CommitId, Encode, Entry, Id, Source, Time};
use crate::store::{Cache, Store, Table};

/// The key in [`Table::State`] of the highest revision number that has been given out.
pub(super) const LAST_NUMBER: &[u8] = b"last-number";
/// The key in [`Table::State`] of the current branch's name.
pub(super) const CURRENT_BRANCH: &[u8] = b"current-branch";

/// The size of the cache of ancestries, and of that of timelines.
const CACHE_BYTES: usize = 4 << 20;

/// All the revisions and references of a repository. Any number of threads may share it.
pub(crate) struct History {
    pub store: Arc<Store>,
    /// Held for the length of a transaction.
    writing: Mutex<()>,
    /// When the last transaction ended. It only grows, so caches can use it as a version.
    changed: Mutex<Time>,
    observers: Mutex<Vec<Weak<dyn Observer>>>,
    /// Both caches have `changed` in their keys, since `forget` gives a revision other ancestors.
    ancestries: Cache<(RevNo, Follow, Time), Arc<Ancestry>>,
    timelines: Cache<(RevNo, Time), Timeline>,
}

/// Is told of each change to history before the command that made it returns.
pub(crate) trait Observer: Send + Sync {
    /// Unless revisions were `removed`, the caller may hold locks that requests need.
    fn history_changed(&self, removed: &[RevNo]);
}

/// What became of a Git commit that was imported earlier.
pub(crate) enum Imported {
    Kept(Revision),
    /// Its objects may be gone, but children can still name it as their parent.
    Forgotten(CommitId),
}

impl History {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            writing: Mutex::new(Rank::Transaction, ()),
            changed: Mutex::leaf(Time::now()),
            observers: Mutex::default(),
            ancestries: Cache::new(CACHE_BYTES),
            timelines: Cache::new(CACHE_BYTES),
        }
    }
}

/// Revisions by number and by id.
impl History {
    /// The revision with this number, unless there never was one or it is forgotten.
    pub fn find(&self, number: RevNo) -> Result<Option<Revision>> {
        self.record(Table::Revisions, number)
    }

    /// As `find`, for a revision that must exist.
    pub fn revision(&self, number: RevNo) -> Result<Revision> {
        self.find(number)?.ok_or_else(|| Error::not_found(format!("there is no revision {number}")))
    }

    /// The revisions from `first` on, oldest first.
    pub fn revisions_from(&self, first: RevNo) -> impl Iterator<Item = Result<Revision>> {
        let scan = self.store.scan(Table::Revisions, &[]).starting_at(&first.key());
        scan.map(revision_of_row)
    }

    /// The revisions up to `last`, newest first.
    pub fn revisions_back_from(&self, last: RevNo) -> impl Iterator<Item = Result<Revision>> {
        let scan = self.store.scan(Table::Revisions, &[]).backward().starting_at(&last.key());
        scan.map(revision_of_row)
    }

    /// The number that a commit has here, or had before it was forgotten.
    pub fn number_of(&self, id: CommitId) -> Result<Option<RevNo>> {
        self.store.get(Table::Numbers, &id.0.0)
    }

    /// The number that was given to the import of a Git commit. It may have been forgotten since.
    pub fn number_of_git(&self, id: Id) -> Result<Option<RevNo>> {
        self.store.get(Table::GitIds, &id.0)
    }

    /// What became of a Git commit, if it has ever been imported.
    pub fn imported(&self, git_id: Id) -> Result<Option<Imported>> {
        let Some(number) = self.number_of_git(git_id)? else { return Ok(None) };
        if let Some(revision) = self.find(number)? {
            return Ok(Some(Imported::Kept(revision)));
        }
        Ok(self.find_forgotten(number)?.map(|forgotten| Imported::Forgotten(forgotten.id)))
    }

    /// The highest number that has been given out, or 0.
    pub(super) fn last_number(&self) -> Result<RevNo> {
        Ok(self.store.get(Table::State, LAST_NUMBER)?.unwrap_or(RevNo(0)))
    }

    fn record(&self, table: Table, number: RevNo) -> Result<Option<Revision>> {
        let record = self.store.get_raw(table, &number.key())?;
        record.map(|record| Revision::from_record(number, record)).transpose()
    }
}

/// Revisions that were forgotten or purged.
impl History {
    /// What the forgotten revisions were, oldest first.
    pub fn forgotten(&self) -> impl Iterator<Item = Result<Revision>> {
        self.store.scan(Table::Forgotten, &[]).map(revision_of_row)
    }

    /// What a revision was when it was forgotten. Its parents may be forgotten too.
    pub(super) fn find_forgotten(&self, number: RevNo) -> Result<Option<Revision>> {
        self.record(Table::Forgotten, number)
    }

    /// The revision that a purge put in the place of a forgotten one. It may be forgotten too.
    pub fn replacement(&self, number: RevNo) -> Result<Option<RevNo>> {
        self.store.get(Table::Replaced, &number.key())
    }
}

/// What a revision holds. These read objects, which a lazy clone may have to fetch.
impl History {
    pub fn commit(&self, revision: &Revision) -> Result<Commit> {
        self.store.commit(revision.id)
    }

    /// The entry of a revision's root directory.
    pub fn root(&self, revision: &Revision) -> Result<Entry> {
        Ok(self.commit(revision)?.root())
    }

    /// The root of a revision's first parent, if it has one, and its own.
    pub fn roots_before_and_after(&self, revision: &Revision) -> Result<(Option<Entry>, Entry)> {
        let before = match self.first_parent(revision)? {
            Some(parent) => Some(self.root(&parent)?),
            None => None,
        };
        Ok((before, self.root(revision)?))
    }
}

/// Ancestors.
impl History {
    pub fn first_parent(&self, revision: &Revision) -> Result<Option<Revision>> {
        revision.parents.first().map(|parent| self.revision(*parent)).transpose()
    }

    /// `head` and the revisions that lead up to it.
    pub fn ancestry(&self, head: RevNo, follow: Follow) -> Result<Arc<Ancestry>> {
        // The version is read before the tables, and a transaction raises it after writing them.
        // So what is cached under a version is never older than that version.
        let key = (head, follow, self.changed());
        if let Some(cached) = self.ancestries.get(&key) {
            return Ok(cached);
        }
        let ancestry = Arc::new(Ancestry::read(&self.store, head, follow)?);
        self.ancestries.insert(key, ancestry.clone(), ancestry.weight());
        Ok(ancestry)
    }

    /// Whether `older` is `newer` or one of its ancestors.
    pub fn is_ancestor(&self, older: RevNo, newer: RevNo) -> Result<bool> {
        Ok(older <= newer && self.ancestry(newer, Follow::AllParents)?.contains(older))
    }
}

/// Revisions by time.
impl History {
    /// When a revision was made, even if it has been forgotten since.
    pub fn time_of(&self, number: RevNo) -> Result<Option<Time>> {
        if let Some(revision) = self.find(number)? {
            return Ok(Some(revision.time));
        }
        Ok(self.find_forgotten(number)?.map(|forgotten| forgotten.time))
    }

    /// The times and numbers of all revisions from `start` on, in order of time.
    pub fn dates_from(&self, start: Time) -> impl Iterator<Item = Result<(Time, RevNo)>> {
        self.dates_after(start, RevNo(0))
    }

    /// As `dates_from`, less the revisions of that very time that are numbered up to `last`.
    pub fn dates_after(
        &self,
        start: Time,
        last: RevNo,
    ) -> impl Iterator<Item = Result<(Time, RevNo)>> {
        let first = dates::key(start, RevNo(last.0.saturating_add(1)));
        self.store.scan(Table::Dates, &[]).starting_at(&first).map(|row| {
            let (key, _) = row?;
            dates::from_key(&key)
        })
    }

    /// The times along the first parents of `head`. It is cached as an ancestry is.
    pub(super) fn timeline(&self, head: RevNo) -> Result<Timeline> {
        let key = (head, self.changed());
        if let Some(cached) = self.timelines.get(&key) {
            return Ok(cached);
        }
        let timeline = Timeline::read(&self.store, head)?;
        self.timelines.insert(key, timeline.clone(), timeline.weight());
        Ok(timeline)
    }
}

/// Branches and tags.
impl History {
    /// The branch that commands and mounts use when they are given none.
    pub fn current_branch(&self) -> Result<RefName> {
        match self.store.get_raw(Table::State, CURRENT_BRANCH)? {
            Some(name) => RefName::from_key(&name),
            None => Ok(RefName::main()),
        }
    }

    /// A branch's newest revision. A branch has none before its first commit.
    pub fn head(&self, branch: &RefName) -> Result<Option<Revision>> {
        let number = self.store.get(Table::Branches, branch.key())?;
        number.map(|number| self.revision(number)).transpose()
    }

    pub fn tag(&self, name: &RefName) -> Result<Option<Tag>> {
        self.store.get(Table::Tags, name.key())
    }

    /// The branches whose names start with `prefix`, in order.
    pub fn branches(
        &self,
        prefix: &str,
    ) -> impl Iterator<Item = Result<(RefName, RevNo)>> + use<'_> {
        self.refs(Table::Branches, prefix)
    }

    /// The tags whose names start with `prefix`, in order.
    pub fn tags(&self, prefix: &str) -> impl Iterator<Item = Result<(RefName, Tag)>> + use<'_> {
        self.refs(Table::Tags, prefix)
    }

    /// The revisions that a branch or tag names, each with one such name for messages:
    /// `head of NAME` if there is one, and otherwise `tag NAME`.
    pub fn referenced(&self) -> Result<BTreeMap<RevNo, String>> {
        let tags = self.tags("");
        let branches = self.branches("");
        let mut names = BTreeMap::new();
        for row in tags {
            let (name, tag) = row?;
            names.insert(tag.target, format!("tag {name}"));
        }
        for row in branches {
            let (name, head) = row?;
            names.insert(head, format!("head of {name}"));
        }
        Ok(names)
    }

    /// A reference of this kind that is a directory above `name`, or lies below it. The mount could
    /// not show both.
    pub fn nested_with(&self, kind: RefKind, name: &RefName) -> Result<Option<RefName>> {
        let table = kind.table();
        for (slash, _) in name.as_str().match_indices('/') {
            let above = &name.key()[..slash];
            if self.store.get_raw(table, above)?.is_some() {
                return RefName::from_key(above).map(Some);
            }
        }
        let below = self.store.scan(table, format!("{name}/").as_bytes()).next().transpose()?;
        below.map(|(key, _)| RefName::from_key(&key)).transpose()
    }

    fn refs<T: Encode>(
        &self,
        table: Table,
        prefix: &str,
    ) -> impl Iterator<Item = Result<(RefName, T)>> + use<'_, T> {
        self.store.scan(table, prefix.as_bytes()).map(|row| {
            let (key, value) = row?;
            Ok((RefName::from_key(&key)?, T::from_bytes(value)?))
        })
    }
}

/// Learning of changes, and the steps of a transaction that make them known.
impl History {
    /// When history last changed, or was opened. Every transaction that commits raises it.
    pub fn changed(&self) -> Time {
        *self.changed.lock()
    }

    /// Tells `observer` of every later change, for as long as it lives.
    pub fn observe(&self, observer: Weak<dyn Observer>) {
        let mut observers = self.observers.lock();
        observers.retain(|observer| observer.strong_count() > 0);
        observers.push(observer);
    }

    /// Waits until no transaction is open.
    pub(super) fn lock_for_writing(&self) -> MutexGuard<'_, ()> {
        self.writing.lock()
    }

    /// Raises `changed`, even if the clock stands still or has been set back.
    pub(super) fn mark_changed(&self) {
        let mut changed = self.changed.lock();
        let now = Time::now();
        *changed = if now > *changed { now } else { Time::from_secs(changed.secs + 1) };
    }

    pub(super) fn notify_observers(&self, removed: &[RevNo]) {
        // The list is copied, since an observer may wait, which it must not do under a leaf lock.
        let observers: Vec<_> = self.observers.lock().iter().filter_map(Weak::upgrade).collect();
        for observer in &observers {
            observer.history_changed(removed);
        }
    }
}

fn revision_of_row(row: Result<(Vec<u8>, Vec<u8>)>) -> Result<Revision> {
    let (key, record) = row?;
    Revision::from_record(RevNo::from_key(&key)?, record)
}
