//! The collector's tests, and what they share.
//!
//! No test races threads. A collection calls its `Progress` between its steps, so a [`Hook`] can
//! do there what a snapshot on another thread might, at the same point in every run.

mod beside_writers;
mod damage;
mod freeing;
mod selection;

use std::collections::BTreeSet;

use super::collection::{Collected, begin_collection};
use super::mark::Roots;
use crate::error::Result;
use crate::lock::Mutex;
use crate::object::{
    Author, Commit, CommitId, Content, DirRef, Entry, Id, Name, Sink, Source, Time, write_bytes,
};
use crate::progress::{NoProgress, Progress, Unit};
use crate::store::inventory::Inventory;
use crate::store::open::Store;
use crate::store::testing::{ScratchStore, all_files, noise};

/// A call that a collection makes to its `Progress`.
#[derive(Clone, Copy, PartialEq)]
enum ProgressCall<'a> {
    Stage(&'a str),
    Advance,
    Warn(&'a str),
}

/// Hands each call to a function. Only an `Advance` can stop the collection by failing.
struct Hook<F>(F);

fn hook<F: Fn(ProgressCall) -> Result<()> + Sync>(function: F) -> Hook<F> {
    Hook(function)
}

impl<F: Fn(ProgressCall) -> Result<()> + Sync> Progress for Hook<F> {
    fn stage(&self, label: &str, _: Unit, _: Option<u64>) {
        self.0(ProgressCall::Stage(label)).unwrap();
    }

    fn advance(&self, _: u64) -> Result<()> {
        self.0(ProgressCall::Advance)
    }

    fn warn(&self, message: &str) {
        self.0(ProgressCall::Warn(message)).unwrap();
    }
}

fn try_collect(store: &Store, roots: &Roots, progress: &dyn Progress) -> Result<Collected> {
    let maintenance = store.lock_maintenance(&NoProgress)?;
    begin_collection(&maintenance, progress)?.run(roots, progress)
}

fn collect(store: &Store, roots: &Roots) -> Collected {
    try_collect(store, roots, &NoProgress).unwrap()
}

/// Collects, and calls `action` when the stage with this label first begins.
fn collect_with<T: Send>(
    store: &Store,
    roots: &Roots,
    label: &str,
    action: impl Fn() -> T + Sync,
) -> T {
    let outcome = Mutex::leaf(None);
    let progress = hook(|call| {
        if call == ProgressCall::Stage(label) && outcome.lock().is_none() {
            let value = action();
            *outcome.lock() = Some(value);
        }
        Ok(())
    });
    try_collect(store, roots, &progress).unwrap();
    outcome.into_inner().unwrap_or_else(|| panic!("there was no stage {label:?}"))
}

/// Stores a commit of these files, which are sorted by name, as a snapshot would.
fn commit(store: &Store, files: &[(&str, &[u8])]) -> CommitId {
    let writer = store.writer();
    let mut entries = Vec::new();
    for (name, bytes) in files {
        let content = Content::File(write_bytes(&writer, bytes).unwrap());
        entries.push((Name::new(name).unwrap(), Some(Entry::new(content, 0o644, Time::default()))));
    }
    let tree = DirRef::empty().edit(&writer, entries).unwrap();
    let commit = Commit {
        tree,
        root_attrs: Entry::new(Content::Dir(tree), 0o755, Time::default()).attrs,
        parents: Vec::new(),
        author: Author::default(),
        time: Time::default(),
        utc_offset: 0,
        message: "message".into(),
        headers: Vec::new(),
    };
    let id = writer.put_commit(&commit).unwrap();
    writer.flush().unwrap();
    id
}

fn revisions(newest_first: &[CommitId]) -> Roots {
    Roots { revisions: newest_first.to_vec(), ..Roots::default() }
}

/// Reads all the objects of these commits, which checks their hashes, and returns their ids.
fn read_whole(store: &Store, commits: &[CommitId]) -> BTreeSet<Id> {
    let mut ids = BTreeSet::new();
    let mut wanted: Vec<Id> = commits.iter().map(|commit| commit.0).collect();
    while let Some(id) = wanted.pop() {
        ids.insert(id);
        wanted.extend(store.object(id).unwrap().parts().unwrap().iter().map(|part| part.id));
    }
    ids
}

fn indexed_ids(store: &Store) -> BTreeSet<Id> {
    let inventory = Inventory::read(&store.shared, &NoProgress).unwrap();
    (0..inventory.count() as u32).map(|position| inventory.row(position).id).collect()
}

/// Checks that the groups hold one copy of each object of these commits, and nothing else.
fn assert_holds_exactly(scratch: &ScratchStore, commits: &[CommitId]) {
    let wanted = read_whole(&scratch.store, commits);
    assert_eq!(indexed_ids(&scratch.store), wanted);
    let members: u32 = scratch.summaries().values().map(|summary| summary.members).sum();
    assert_eq!(members as usize, wanted.len());
}

/// The objects that [`history_with_garbage`] leaves out of its roots, and those in them.
const GARBAGE_OBJECTS: usize = 5;
const LIVE_OBJECTS: usize = 8;

/// Stores three commits and a stray chunk, and returns the newer two commits as roots. The groups
/// then hold only garbage, only live objects, or both.
fn history_with_garbage(scratch: &ScratchStore) -> Roots {
    let store = &scratch.store;
    let same = noise(1, 5000);
    commit(store, &[("edited", b"first"), ("removed", &noise(2, 5000)), ("same", &same)]);
    scratch.put_chunk(b"stray");
    let second = commit(store, &[("edited", b"second"), ("same", &same)]);
    let third = commit(store, &[("added", &noise(3, 5000)), ("edited", b"third"), ("same", &same)]);
    revisions(&[third, second])
}
