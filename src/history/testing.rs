//! For tests: trees that are written as text, and a scratch history to put them in.
//!
//! A tree is words like `dir/name=content`, or `dir/` for an empty directory. In content, a comma
//! stands for a newline. All times are zero, so the same words always make the same tree.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use tempfile::TempDir;

use super::refs::{RefName, Tag};
use super::revision::{RevNo, Revision};
use super::tables::History;
use super::transaction::Transaction;
use super::tree::diff::walk_tree;
use super::verify::indexes::check_indexes;
use super::verify::revisions::check_references;
use crate::error::{Error, Result};
use crate::lock::Mutex;
use crate::object::{
    Author, Commit, CommitId, Content, DirRef, Entry, Id, Name, Object, ObjectKind, Sink, Source,
    Time, TreePath, write_bytes,
};
use crate::progress::{NoProgress, Progress, Unit};
use crate::store::{Durability, IfDamaged, RepoDir, RepoId, RepoLock, Store};

/// Objects in memory, for tests that need no tables.
#[derive(Default)]
pub(crate) struct MemoryObjects(Mutex<BTreeMap<Id, Object>>);

impl Source for MemoryObjects {
    fn object(&self, id: Id) -> Result<Object> {
        self.0.lock().get(&id).cloned().ok_or_else(|| Error::damage(format!("no object {id}")))
    }
}

impl Sink for MemoryObjects {
    fn put(&self, kind: ObjectKind, payload: &[u8]) -> Result<Id> {
        let id = kind.id_of(payload);
        self.0.lock().insert(id, Object { kind, payload: Bytes::copy_from_slice(payload) });
        Ok(id)
    }
}

pub(crate) fn path(text: &str) -> TreePath {
    TreePath::parse(text).unwrap()
}

pub(crate) fn file(sink: &dyn Sink, content: &str) -> Entry {
    let stored = write_bytes(sink, content.replace(',', "\n").as_bytes()).unwrap();
    Entry::new(Content::File(stored), 0o644, Time::default())
}

pub(crate) fn tree(sink: &dyn Sink, words: &str) -> Entry {
    let mut entries = BTreeMap::new();
    let mut subdirs = BTreeMap::<&str, String>::new();
    for word in words.split_whitespace() {
        if let Some((dir, rest)) = word.split_once('/') {
            *subdirs.entry(dir).or_default() += &format!("{rest} ");
        } else {
            let (name, content) = word.split_once('=').unwrap();
            entries.insert(Name::new(name).unwrap(), Some(file(sink, content)));
        }
    }
    for (name, words) in subdirs {
        entries.insert(Name::new(name).unwrap(), Some(tree(sink, &words)));
    }
    Entry::new(Content::Dir(DirRef::empty().edit(sink, entries).unwrap()), 0o755, Time::default())
}

/// The words that `tree` would make `root` from, less its metadata.
pub(crate) fn words_of(source: &dyn Source, root: &Entry) -> String {
    let mut words = Vec::new();
    walk_tree(source, &TreePath::root(), root.clone(), &mut |path, entry| {
        if let Some(file) = entry.as_file() {
            let bytes = file.read(source, 0, file.size as usize)?;
            words.push(format!("{path}={}", String::from_utf8_lossy(&bytes).replace('\n', ",")));
        } else if !path.is_root() && entry.as_dir().is_some_and(|dir| dir.entries == 0) {
            words.push(format!("{path}/"));
        }
        Ok(true)
    })
    .unwrap();
    words.join(" ")
}

/// A history in a scratch directory. Revisions are given by their numbers.
pub(crate) struct TestHistory {
    pub history: History,
    _scratch: TempDir,
}

impl TestHistory {
    pub fn new() -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let dir = RepoDir::create(scratch.path(), RepoId([0; 16])).unwrap();
        let lock = RepoLock::try_take(&dir).unwrap();
        Self {
            history: History::new(Arc::new(Store::open(dir, lock, IfDamaged::Fail).unwrap())),
            _scratch: scratch,
        }
    }

    /// One revision for each tree, each the child of the last. The last is the head of `main`.
    pub fn linear(trees: &[&str]) -> Self {
        let test = Self::new();
        test.add(&[], trees[0]);
        for (parent, words) in (1..).zip(&trees[1..]) {
            test.add(&[parent], words);
        }
        test.set_head("main", trees.len() as u32);
        test
    }

    /// Forks, merges and several roots, over so few paths that they often meet. Each of the paths
    /// in `RANDOM_PATHS` comes and goes, and some change between file and directory.
    pub fn random(rng: &mut Rng, revisions: u32) -> Self {
        let test = Self::new();
        let mut trees: Vec<[&str; 3]> = Vec::new();
        for number in 1..=revisions {
            let parents = match rng.u8(..12) {
                _ if number == 1 => Vec::new(),
                0 => Vec::new(),
                1..7 => vec![number - 1],
                7..9 => vec![rng.u32(1..number)],
                _ => vec![number - 1, rng.u32(1..number)],
            };
            // Each third of the tree is taken from a parent, or is chosen anew.
            let mut parts = [""; 3];
            for (index, part) in parts.iter_mut().enumerate() {
                *part = match rng.choice(&parents) {
                    Some(parent) if rng.u8(..3) > 0 => trees[*parent as usize - 1][index],
                    _ => rng.choice(RANDOM_PARTS[index]).unwrap(),
                };
            }
            test.add(&parents, &parts.join(" "));
            trees.push(parts);
        }
        test
    }

    /// Adds a revision, which is dated as many seconds after 1970 as its number.
    pub fn add(&self, parents: &[u32], words: &str) -> Revision {
        let number = self.history.last_number().unwrap().0 + 1;
        let writer = self.history.store.writer();
        let parents = parents.iter().map(|parent| self.id_of(*parent)).collect();
        let root = tree(&writer, words);
        let commit = Commit {
            tree: root.as_dir().unwrap(),
            root_attrs: root.attrs,
            parents,
            author: Author::default(),
            time: Time::from_secs(number.into()),
            utc_offset: 0,
            message: Bytes::new(),
            headers: Vec::new(),
        };
        let id = writer.put_commit(&commit).unwrap();
        writer.flush().unwrap();
        self.change(|transaction| transaction.add_revision(id, None)).unwrap()
    }

    pub fn set_head(&self, branch: &str, number: u32) {
        let branch = RefName::new(branch).unwrap();
        self.change(|transaction| transaction.set_head(&branch, RevNo(number))).unwrap();
    }

    pub fn set_tag(&self, name: &str, number: u32) {
        let tag = Tag { target: RevNo(number), annotations: Vec::new() };
        self.change(|transaction| transaction.set_tag(&RefName::new(name)?, &tag)).unwrap();
    }

    /// Runs `edit` in a transaction of its own.
    pub fn change<T>(&self, edit: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        let mut transaction = Transaction::begin(&self.history)?;
        let value = edit(&mut transaction)?;
        transaction.commit(Durability::Kill)?;
        Ok(value)
    }

    pub fn revisions(&self) -> Vec<Revision> {
        self.history.revisions_from(RevNo(1)).map(Result::unwrap).collect()
    }

    pub fn revision(&self, number: u32) -> Revision {
        self.history.revision(RevNo(number)).unwrap()
    }

    pub fn parents(&self, number: u32) -> Vec<u32> {
        self.revision(number).parents.iter().map(|parent| parent.0).collect()
    }

    pub fn root(&self, number: u32) -> Entry {
        self.history.root(&self.revision(number)).unwrap()
    }

    /// What `verify` would say of the indexes and references.
    pub fn flaws(&self) -> Vec<String> {
        let revisions = self.revisions();
        let mut flaws = check_indexes(&self.history, &revisions, &NoProgress).unwrap();
        flaws.extend(check_references(&self.history, &revisions));
        flaws
    }

    /// The id of a revision, even if it is forgotten.
    fn id_of(&self, number: u32) -> CommitId {
        match self.history.find_forgotten(RevNo(number)).unwrap() {
            Some(forgotten) => forgotten.id,
            None => self.revision(number).id,
        }
    }
}

/// Every path that a random history can have. `d.x` sorts between `d` and `d/x`.
pub(crate) const RANDOM_PATHS: [&str; 10] =
    ["", "a", "d", "d/x", "d/s", "d/s/y", "d/s/z", "d.x", "d.x/x", "never"];

const RANDOM_PARTS: [&[&str]; 3] = [
    &["", "a=1", "a=2"],
    &["", "d=1", "d/", "d/x=1", "d/x=2 d/s/y=1", "d/x=2 d/s/y=2 d/s/z=1", "d/x=1 d/s=1"],
    &["", "d.x=1", "d.x/x=1", "d.x/x=2"],
];

pub(crate) fn numbers(numbers: &[u32]) -> BTreeSet<RevNo> {
    numbers.iter().copied().map(RevNo).collect()
}

/// A listener that keeps the warnings.
#[derive(Default)]
pub(crate) struct Warnings(pub Mutex<Vec<String>>);

impl Progress for Warnings {
    fn stage(&self, _: &str, _: Unit, _: Option<u64>) {}

    fn advance(&self, _: u64) -> Result<()> {
        Ok(())
    }

    fn warn(&self, message: &str) {
        self.0.lock().push(message.to_owned());
    }
}
