//! Reading history: revisions and references as the store's tables have them.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::ancestry::find_ancestry;
use super::timeline::Timeline;
use super::{Ancestry, Follow, Imported, Observer, RefKind, RefName, RevNo, Revision, Tag, dates};
use crate::error::{Error, Result};
use crate::lock::{Mutex, Rank};
use crate::object::{Commit, CommitId, Encode, Entry, Id, Source, Time};
use crate::store::{Cache, Store, Table};

pub(super) const LAST_NUMBER: &[u8] = b"last-number";
pub(super) const CURRENT_BRANCH: &[u8] = b"current-branch";

/// All the revisions and references of a repository.
pub(crate) struct History {
    pub store: Arc<Store>,
    /// Held for the length of a [`Transaction`](super::Transaction).
    pub(super) writing: Mutex<()>,
    /// When the last transaction ended. It only grows, so caches can use it as a version.
    pub(super) changed: Mutex<Time>,
    pub(super) observers: Mutex<Vec<Weak<dyn Observer>>>,
    pub(super) ancestries: Cache<(RevNo, Follow, Time), Arc<Ancestry>>,
    pub(super) timelines: Cache<(RevNo, Time), Timeline>,
}

impl History {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            writing: Mutex::new(Rank::Transaction, ()),
            changed: Mutex::leaf(Time::now()),
            observers: Mutex::default(),
            ancestries: Cache::new(4 << 20),
            timelines: Cache::new(4 << 20),
        }
    }

    pub fn changed(&self) -> Time {
        *self.changed.lock()
    }

    /// The revision with this number, unless there never was one or it is forgotten.
    pub fn find(&self, number: RevNo) -> Result<Option<Revision>> {
        self.record(Table::Revisions, number)
    }

    pub fn revision(&self, number: RevNo) -> Result<Revision> {
        self.find(number)?.ok_or_else(|| Error::not_found(format!("there is no revision {number}")))
    }

    pub(super) fn record(&self, table: Table, number: RevNo) -> Result<Option<Revision>> {
        let record = self.store.get_raw(table, &number.key())?;
        record.map(|record| Revision::from_record((number.key().to_vec(), record))).transpose()
    }

    /// The number that a commit has here, or had before it was forgotten.
    pub fn number_of(&self, id: CommitId) -> Result<Option<RevNo>> {
        self.store.get(Table::Numbers, &id.0.0)
    }

    /// The number that was given to the import of a Git commit.
    pub fn number_of_git(&self, id: Id) -> Result<Option<RevNo>> {
        self.store.get(Table::GitIds, &id.0)
    }

    /// The revisions from `first` on, oldest first.
    pub fn revisions_from(&self, first: RevNo) -> impl Iterator<Item = Result<Revision>> {
        let scan = self.store.scan(Table::Revisions, &[]).starting_at(&first.key());
        scan.map(|row| Revision::from_record(row?))
    }

    /// The revisions up to `last`, newest first.
    pub fn revisions_back_from(&self, last: RevNo) -> impl Iterator<Item = Result<Revision>> {
        let scan = self.store.scan(Table::Revisions, &[]).backward().starting_at(&last.key());
        scan.map(|row| Revision::from_record(row?))
    }

    /// What the forgotten revisions were, oldest first.
    pub fn forgotten(&self) -> impl Iterator<Item = Result<Revision>> {
        self.store.scan(Table::Forgotten, &[]).map(|row| Revision::from_record(row?))
    }

    pub fn commit(&self, revision: &Revision) -> Result<Commit> {
        self.store.commit(revision.id)
    }

    /// The entry of a revision's root directory.
    pub fn root(&self, revision: &Revision) -> Result<Entry> {
        self.commit(revision).map(|commit| commit.root())
    }

    pub fn first_parent(&self, revision: &Revision) -> Result<Option<Revision>> {
        revision.parents.first().map(|parent| self.revision(*parent)).transpose()
    }

    /// The branch that commands and mounts use when they are given none.
    pub fn current_branch(&self) -> Result<RefName> {
        let name = self.store.get_raw(Table::State, CURRENT_BRANCH)?;
        name.map_or_else(|| Ok(RefName::main()), |name| RefName::from_key(&name))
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

    /// A reference of this kind that is a directory above `name`, or lies below it. The mount could
    /// not show both.
    pub fn nested_with(&self, kind: RefKind, name: &RefName) -> Result<Option<RefName>> {
        let table = kind.table();
        for (end, _) in name.as_str().match_indices('/') {
            if self.store.get_raw(table, &name.key()[..end])?.is_some() {
                return RefName::from_key(&name.key()[..end]).map(Some);
            }
        }
        let below = self.store.scan(table, format!("{name}/").as_bytes()).next().transpose()?;
        below.map(|(key, _)| RefName::from_key(&key)).transpose()
    }

    /// The highest number that has been given out.
    pub(super) fn last_number(&self) -> Result<RevNo> {
        Ok(self.store.get(Table::State, LAST_NUMBER)?.unwrap_or(RevNo(0)))
    }

    pub fn observe(&self, observer: Weak<dyn Observer>) {
        let mut observers = self.observers.lock();
        observers.retain(|observer| observer.strong_count() > 0);
        observers.push(observer);
    }

    /// The root of a revision's first parent, if it has one, and its own.
    pub fn roots_before_and_after(&self, revision: &Revision) -> Result<(Option<Entry>, Entry)> {
        let old = self.first_parent(revision)?.map(|parent| self.root(&parent));
        Ok((old.transpose()?, self.root(revision)?))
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
        self.store.scan(Table::Dates, &[]).starting_at(&first).map(|row| dates::from_key(&row?.0))
    }

    /// When a revision was made, even if it has been forgotten since.
    pub fn time_of(&self, number: RevNo) -> Result<Option<Time>> {
        let known = self.find(number).transpose();
        let known = known.or_else(|| self.record(Table::Forgotten, number).transpose());
        Ok(known.transpose()?.map(|revision| revision.time))
    }

    pub fn imported(&self, git_id: Id) -> Result<Option<Imported>> {
        let Some(number) = self.number_of_git(git_id)? else { return Ok(None) };
        if let Some(revision) = self.find(number)? {
            return Ok(Some(Imported::Kept(revision)));
        }
        Ok(self.record(Table::Forgotten, number)?.map(|gone| Imported::Forgotten(gone.id)))
    }

    /// `head` and the revisions that lead up to it.
    pub fn ancestry(&self, head: RevNo, follow: Follow) -> Result<Arc<Ancestry>> {
        let key = (head, follow, self.changed());
        if let Some(known) = self.ancestries.get(&key) {
            return Ok(known);
        }
        let ancestry = Arc::new(find_ancestry(&self.store, head, follow)?);
        self.ancestries.insert(key, ancestry.clone(), ancestry.weight());
        Ok(ancestry)
    }

    /// Whether `older` is `newer` or one of its ancestors.
    pub fn is_ancestor(&self, older: RevNo, newer: RevNo) -> Result<bool> {
        Ok(older <= newer && self.ancestry(newer, Follow::AllParents)?.contains(older))
    }

    /// The revisions that a branch or tag names, each with one such name.
    pub fn referenced(&self) -> Result<BTreeMap<RevNo, String>> {
        let tags =
            self.tags("").map(|row| row.map(|(name, tag)| (tag.target, format!("tag {name}"))));
        let heads =
            self.branches("").map(|row| row.map(|(name, head)| (head, format!("head of {name}"))));
        tags.chain(heads).collect()
    }

    /// The revision that a purge put in the place of a forgotten one. It may be forgotten too.
    pub fn replacement(&self, number: RevNo) -> Result<Option<RevNo>> {
        self.store.get(Table::Replaced, &number.key())
    }
}
