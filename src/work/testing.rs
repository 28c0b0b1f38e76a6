//! For the tests of this layer and those above: a scratch repository, and edits by path.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tempfile::TempDir;

use super::branch_lock::BranchLock;
use super::branches::Branches;
use super::layer::Work;
use super::log::recovery::Interruption;
use super::ops::{self, AttrChange, Creation};
use super::snapshot::commit::snapshot;
use super::snapshot::note::CommitNote;
use super::tree::node::{NodeId, Stat};
use crate::error::Result;
use crate::history::{RefName, Revision};
use crate::object::{Content, DirRef, Entry, FileRef, Id, Kind, Name, ObjectKind, Owner, Source};
use crate::progress::{NoProgress, Progress, Unit};
use crate::store::{Hash, IfDamaged, RepoDir, RepoId, RepoLock, Store};

/// An empty repository, which lasts as long as the directory.
pub(crate) fn new_branches() -> (Branches, TempDir) {
    let scratch = tempfile::tempdir().unwrap();
    RepoDir::create(scratch.path(), RepoId([0; 16])).unwrap();
    (reopen_with_hash(scratch.path(), ObjectKind::id_of), scratch)
}

pub(crate) fn reopen_with_hash(path: &Path, hash: fn(ObjectKind, &[u8]) -> Id) -> Branches {
    let dir = RepoDir::open(path).unwrap();
    // A child that another test is starting holds a copy of the last lock for a moment.
    let lock = loop {
        if let Some(lock) = RepoLock::try_take(&dir).unwrap() {
            break lock;
        }
    };
    Branches::new(
        Store::open_with_hash(dir, Some(lock), IfDamaged::Fail, Hash::StandIn(hash)).unwrap(),
    )
}

/// Makes `bytes` the whole of the file at `path`, which is created with the directories above it.
pub(crate) fn write_file(work: &Work, path: &str, bytes: &[u8]) {
    let held = walk(work, path, WhenAbsent::Create).unwrap();
    let file = held[held.len() - 1];
    ops::set_attrs(work, file, &AttrChange { size: Some(0), ..AttrChange::default() }).unwrap();
    ops::write(work, file, 0, bytes).unwrap();
    release(work, &held);
}

/// The bytes of the file at `path`, if there is one.
pub(crate) fn read_file(work: &Work, path: &str) -> Option<Bytes> {
    let held = walk(work, path, WhenAbsent::Stop)?;
    let file = held[held.len() - 1];
    let bytes = ops::read(work, file, 0, work.stat(file).unwrap().size as usize).unwrap();
    release(work, &held);
    Some(bytes)
}

pub(crate) fn remove_file(work: &Work, path: &str) {
    let held = walk(work, path, WhenAbsent::Stop).unwrap();
    let dir = held.iter().nth_back(1).copied().unwrap_or(NodeId::ROOT);
    let name = Name::new(path.rsplit('/').next().unwrap()).unwrap();
    ops::remove(work, dir, &name, false).unwrap();
    release(work, &held);
}

/// Commits the pending edits, and returns the branch's head.
pub(crate) fn commit(work: &Work) -> Revision {
    snapshot(&BranchLock::take(work), &CommitNote::default(), &NoProgress).unwrap().head.unwrap()
}

/// Opens a layer that `branches` does not know, and that is therefore never closed. To open it
/// again is to restart after a kill.
pub(super) fn open(branches: &Branches, branch: &str) -> Arc<Work> {
    Arc::new(
        Work::open(branches.history.clone(), &RefName::new(branch).unwrap(), Interruption::Unknown)
            .unwrap(),
    )
}

/// A new node, which is held.
pub(super) fn create(work: &Work, dir: NodeId, name: &Name, content: Content) -> Result<NodeId> {
    let new = Creation { content, mode: 0o755, umask: 0, owner: Owner { uid: 0, gid: 0 } };
    let (id, _) = ops::create(work, dir, Some(name), new)?;
    Ok(id)
}

/// The node at `path`, which is held, as are the directories above it.
pub(super) fn hold(work: &Work, path: &str) -> NodeId {
    walk(work, path, WhenAbsent::Stop).unwrap().pop().unwrap()
}

/// All that a tree shows, by path. The paths start with a slash.
pub(super) type Picture = BTreeMap<String, Pictured>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Pictured {
    pub nlink: u32,
    /// `None` for a directory.
    pub bytes: Option<Bytes>,
}

/// Lists and reads all of `work/`, which must have only files and directories.
pub(super) fn picture(work: &Work) -> Picture {
    let mut picture = Picture::new();
    let mut dirs = vec![(NodeId::ROOT, String::new())];
    while let Some((dir, dir_path)) = dirs.pop() {
        let mut entries = Vec::new();
        let mut take = |_, name: &Name, id, stat: &Stat| {
            entries.push((format!("{dir_path}/{}", name.as_os_str().display()), id, *stat));
            true
        };
        ops::list(work, dir, 0, &mut take).unwrap();
        for (path, id, stat) in entries {
            let mut bytes = None;
            if stat.kind == Kind::File {
                bytes = Some(ops::read(work, id, 0, usize::MAX).unwrap());
            } else {
                dirs.push((id, path.clone()));
            }
            assert!(picture.insert(path, Pictured { nlink: stat.nlink, bytes }).is_none());
            work.release(id, 1);
        }
    }
    picture
}

/// Every file of `work/` as `path=text`, in the order of the paths.
pub(super) fn files(work: &Work) -> Vec<String> {
    describe_files(picture(work))
}

/// The same for a revision.
pub(super) fn files_in(work: &Work, revision: &Revision) -> Vec<String> {
    let mut picture = Picture::new();
    add_stored(&mut picture, work.store(), &work.history.root(revision).unwrap(), "");
    describe_files(picture)
}

/// Adds all below the stored directory `dir`. Directories get no link count.
pub(super) fn add_stored(picture: &mut Picture, source: &dyn Source, dir: &Entry, dir_path: &str) {
    let Some(dir) = dir.as_dir() else { return };
    for found in dir.entries(source) {
        let (name, entry) = found.unwrap();
        let path = format!("{dir_path}/{}", name.as_os_str().display());
        add_stored(picture, source, &entry, &path);
        let bytes = entry.as_file().map(|file| file.read(source, 0, usize::MAX).unwrap());
        let nlink = if bytes.is_some() { entry.nlink() } else { 0 };
        picture.insert(path, Pictured { nlink, bytes });
    }
}

fn describe_files(picture: Picture) -> Vec<String> {
    let mut files = Vec::new();
    for (path, pictured) in picture {
        if let Some(bytes) = pictured.bytes {
            files.push(format!("{}={}", &path[1..], String::from_utf8_lossy(&bytes)));
        }
    }
    files
}

/// Calls its function just after each freeze, before anything is hashed.
pub(super) struct AfterFreeze<F>(pub F);

impl<F: Fn() + Sync> Progress for AfterFreeze<F> {
    fn stage(&self, label: &str, _: Unit, _: Option<u64>) {
        if label == "Hashing edits" {
            (self.0)();
        }
    }

    fn advance(&self, _: u64) -> Result<()> {
        Ok(())
    }

    fn warn(&self, _: &str) {}
}

#[derive(PartialEq, Eq)]
enum WhenAbsent {
    Create,
    Stop,
}

/// Takes a reference to the node of each name in `path`, as the kernel would.
fn walk(work: &Work, path: &str, if_missing: WhenAbsent) -> Option<Vec<NodeId>> {
    let names: Vec<&str> = path.split('/').collect();
    let mut held = Vec::new();
    for (index, name) in names.iter().enumerate() {
        let dir = held.last().copied().unwrap_or(NodeId::ROOT);
        let name = Name::new(name).unwrap();
        if let Some((node, _)) = ops::lookup(work, dir, &name).unwrap() {
            held.push(node);
            continue;
        }
        if if_missing == WhenAbsent::Stop {
            release(work, &held);
            return None;
        }
        let content = if index + 1 == names.len() {
            Content::File(FileRef::empty())
        } else {
            Content::Dir(DirRef::empty())
        };
        held.push(create(work, dir, &name, content).unwrap());
    }
    Some(held)
}

fn release(work: &Work, held: &[NodeId]) {
    for node in held.iter().rev() {
        work.release(*node, 1);
    }
}
