//! For the tests of this layer and those above: a scratch repository, and edits by path.

use std::path::Path;

use bytes::Bytes;
use tempfile::TempDir;

use super::branch_lock::BranchLock;
use super::branches::Branches;
use super::layer::Work;
use super::node::NodeId;
use super::ops::{self, AttrChange, Creation};
use super::snapshot::{CommitNote, snapshot};
use crate::history::Revision;
use crate::object::{Content, DirRef, FileRef, Id, Name, ObjectKind, Owner};
use crate::progress::NoProgress;
use crate::store::{Hash, RepoDir, RepoId, Store};

/// An empty repository, which lasts as long as the directory.
pub(crate) fn new_branches() -> (Branches, TempDir) {
    let scratch = tempfile::tempdir().unwrap();
    RepoDir::create(scratch.path(), RepoId([0; 16])).unwrap();
    (reopen_with_hash(scratch.path(), ObjectKind::id_of), scratch)
}

pub(crate) fn reopen_with_hash(path: &Path, hash: fn(ObjectKind, &[u8]) -> Id) -> Branches {
    let dir = RepoDir::open(path).unwrap();
    // A child that another test is starting holds a copy of the last lock for a moment.
    let lock = std::iter::repeat_with(|| dir.try_lock().unwrap()).flatten().next().unwrap();
    Branches::new(Store::open_with_hash(dir, lock, Hash::StandIn(hash)).unwrap())
}

/// Makes `bytes` the whole of the file at `path`, which is created with the directories above it.
pub(crate) fn write_file(work: &Work, path: &str, bytes: &[u8]) {
    let held = walk(work, path, true).unwrap();
    let file = held[held.len() - 1];
    ops::set_attrs(work, file, &AttrChange { size: Some(0), ..AttrChange::default() }).unwrap();
    ops::write(work, file, 0, bytes, false).unwrap();
    release(work, &held);
}

/// The bytes of the file at `path`, if there is one.
pub(crate) fn read_file(work: &Work, path: &str) -> Option<Bytes> {
    let held = walk(work, path, false)?;
    let file = held[held.len() - 1];
    let bytes = ops::read(work, file, 0, work.stat(file).unwrap().size as usize).unwrap();
    release(work, &held);
    Some(bytes)
}

pub(crate) fn remove_file(work: &Work, path: &str) {
    let held = walk(work, path, false).unwrap();
    let dir = held.iter().nth_back(1).copied().unwrap_or(NodeId::ROOT);
    let name = Name::new(path.rsplit('/').next().unwrap()).unwrap();
    ops::remove(work, dir, &name, false).unwrap();
    release(work, &held);
}

/// Commits the pending edits, and returns the branch's head.
pub(crate) fn commit(work: &Work) -> Revision {
    snapshot(&BranchLock::take(work), &CommitNote::default(), &NoProgress).unwrap().head.unwrap()
}

/// Takes a reference to the node of each name in `path`, as the kernel would.
fn walk(work: &Work, path: &str, creates: bool) -> Option<Vec<NodeId>> {
    let names: Vec<&str> = path.split('/').collect();
    let mut held = Vec::new();
    for (index, name) in names.iter().enumerate() {
        let dir = held.last().copied().unwrap_or(NodeId::ROOT);
        let name = Name::new(name).unwrap();
        if let Some((node, _)) = ops::lookup(work, dir, &name).unwrap() {
            held.push(node);
            continue;
        }
        if !creates {
            release(work, &held);
            return None;
        }
        let content = if index + 1 == names.len() {
            Content::File(FileRef::empty())
        } else {
            Content::Dir(DirRef::empty())
        };
        let new = Creation { content, mode: 0o755, umask: 0, owner: Owner { uid: 0, gid: 0 } };
        held.push(ops::create(work, dir, Some(&name), new).unwrap().0);
    }
    Some(held)
}

fn release(work: &Work, held: &[NodeId]) {
    for node in held.iter().rev() {
        work.release(*node, 1);
    }
}
