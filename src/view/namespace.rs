//! One mount's tree by inode number: `work/` from the writable layer, and the rest from history.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use nix::errno::Errno;
use rustc_hash::FxHashMap;

use super::documents::Documents;
use super::ino::{Ino, InoTarget};
use super::inodes::{InodeTable, PathKey};
use super::listings::Listings;
use super::node::{Scope, ViewNode};
use super::root::Root;
use super::stat::{WhenToSize, node_stat};
use super::top::{REST, Top};
use crate::error::{Error, Result};
use crate::history::RevNo;
use crate::lock::Mutex;
use crate::object::{Content, DirRef, Entry, FileRef, Name, SeekTarget, TreePath, Xattrs};
use crate::repo::Repo;
use crate::work::{CopySource, NodeId, Stat, Work, ops};

/// A node, and what the kernel may remember of it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    pub ino: Ino,
    pub stat: Stat,
    /// Whether the kernel may go on trusting that the name leads here.
    pub keep_name: bool,
    /// Whether it may go on trusting `stat`.
    pub keep_stat: bool,
}

pub(crate) enum Lookup {
    Found(Found),
    /// The kernel may remember that the name is missing if `keep`.
    Missing {
        keep: bool,
    },
}

/// Takes an entry with the offset of the next, and returns false if it has no room for it.
pub(crate) type Taker<'a> = dyn FnMut(u64, &Name, &Found) -> bool + 'a;

/// The folders that the kernel is told about when history changes. They are held for good.
pub(crate) struct WatchedFolders {
    pub root: Ino,
    pub revs: Ino,
}

/// A read-only directory in which a name is looked up or listed.
struct Parent {
    ino: Ino,
    node: ViewNode,
    path: PathKey,
}

/// Every [`Found`] that a lookup, listing or creation returns is held until it is forgotten.
pub(crate) struct View {
    scope: Scope,
    is_writable: bool,
    table: Mutex<InodeTable>,
    /// This mount's share of the references to work nodes, to give back when it ends.
    work_holds: Mutex<FxHashMap<NodeId, u64>>,
    documents: Documents,
}

impl View {
    pub fn new(repo: Arc<Repo>, work: Arc<Work>, is_writable: bool) -> Self {
        Self {
            scope: Scope { repo, work, top: Top::default(), listings: Listings::new() },
            is_writable,
            table: Mutex::leaf(InodeTable::new(ViewNode::folder(Root))),
            work_holds: Mutex::default(),
            documents: Documents::new(),
        }
    }

    /// Puts `node` at the top. Every number that the view has given out loses its meaning.
    pub(super) fn set_top(&mut self, top: Top, node: ViewNode) {
        *self.table.get_mut() = InodeTable::new(node);
        self.scope.top = top;
    }

    pub fn repo(&self) -> &Repo {
        &self.scope.repo
    }

    pub fn work(&self) -> &Arc<Work> {
        &self.scope.work
    }

    pub fn is_writable(&self) -> bool {
        self.is_writable
    }

    /// The work node that may be changed through `ino`. Anything else is `EROFS`.
    pub fn writable(&self, ino: Ino) -> Result<NodeId> {
        match self.target(ino) {
            InoTarget::Work(node) if self.is_writable => Ok(node),
            _ => Err(Errno::EROFS.into()),
        }
    }

    /// As [`View::writable`], for removing or replacing `name` in `dir`.
    pub fn writable_at(&self, dir: Ino, name: &[u8]) -> Result<NodeId> {
        if self.scope.top.is_rest(dir, name) {
            return Err(Errno::EROFS.into());
        }
        self.writable(dir)
    }

    /// The number by which the kernel knows a node of `work/`.
    pub fn ino_of_work(&self, node: NodeId) -> Ino {
        self.scope.top.ino_of_work(node)
    }

    /// Where to look for a path of `work/`, from the mount point.
    pub fn path_in_mount(&self, in_work: &TreePath) -> PathBuf {
        self.scope.top.path_in_mount(self.work(), in_work)
    }

    /// The path in the whole namespace of a path from the mount point.
    pub fn whole_path(&self, in_mount: &Path) -> PathBuf {
        self.scope.top.whole_path(in_mount)
    }

    pub fn watched_folders(&self) -> Result<WatchedFolders> {
        let find = |dir, name: &str| match self.lookup(dir, &Name::new(name)?)? {
            Lookup::Found(found) => Ok(found.ino),
            Lookup::Missing { .. } => Err(Error::failed(format!("the mount has no {name}/"))),
        };
        let top = &self.scope.top.path;
        let root = if top.is_root() { Ino::ROOT } else { find(Ino::ROOT, REST)? };
        let revs = if top.as_bytes() == b"revs" { Ino::ROOT } else { find(root, "revs")? };
        Ok(WatchedFolders { root, revs })
    }

    /// Accounts for a reference that the writable layer handed out.
    pub fn found_in_work(&self, node: NodeId, stat: Stat) -> Found {
        *self.work_holds.lock().entry(node).or_default() += 1;
        self.describe_work(node, stat)
    }

    fn describe_work(&self, node: NodeId, stat: Stat) -> Found {
        // A read-only mount does not see the changes being made, so it must ask each time.
        let keep = self.is_writable;
        Found { ino: Ino::of_work(node), stat, keep_name: keep, keep_stat: keep }
    }

    /// Gives back what the kernel still held when the mount ended. This is not left to `Drop`,
    /// which may run on a thread that has the layer locked.
    pub fn forget_all(&self) {
        let holds = std::mem::take(&mut *self.work_holds.lock());
        for (node, count) in holds {
            self.work().release(node, count);
        }
    }

    /// Gives back `count` references that the kernel took.
    pub fn forget(&self, ino: Ino, count: u64) {
        match self.target(ino) {
            InoTarget::Work(node) => {
                let mut holds = self.work_holds.lock();
                let Some(held) = holds.get_mut(&node) else { return };
                let count = count.min(*held);
                *held -= count;
                if *held == 0 {
                    holds.remove(&node);
                }
                drop(holds);
                self.work().release(node, count);
            }
            InoTarget::Table(index, _) => self.table.lock().release(index, count),
            InoTarget::Revision(_) => {}
        }
    }

    pub fn lookup(&self, dir: Ino, name: &Name) -> Result<Lookup> {
        let parent = self.as_parent(dir)?;
        if self.scope.top.is_rest(dir, name.as_bytes()) {
            return self.hold(&parent, name, ViewNode::folder(Root)).map(Lookup::Found);
        }
        if let InoTarget::Work(dir) = self.target(dir) {
            return Ok(match ops::lookup(self.work(), dir, name)? {
                Some((node, stat)) => Lookup::Found(self.found_in_work(node, stat)),
                None => Lookup::Missing { keep: self.is_writable },
            });
        }
        let child = match &parent.node {
            ViewNode::Folder(folder) => folder.lookup(&self.scope, name)?,
            stored => {
                let entry = self.stored_dir(stored)?.get(&*self.repo().store, name.as_bytes())?;
                entry.map(ViewNode::Stored)
            }
        };
        match child {
            Some(child) => self.hold(&parent, name, child).map(Lookup::Found),
            None => Ok(Lookup::Missing { keep: parent.node.never_changes() }),
        }
    }

    /// Offers the entries after `offset`, each with its own offset, until `take` refuses one.
    pub fn list(&self, dir: Ino, offset: u64, take: &mut Taker) -> Result<()> {
        if let InoTarget::Work(node) = self.target(dir) {
            return self.list_work(dir, node, offset, take);
        }
        let parent = self.as_parent(dir)?;
        let mut add = |next, name: &Name, node| {
            if self.scope.top.is_rest(dir, name.as_bytes()) {
                return Ok(true);
            }
            let found = self.hold(&parent, name, node)?;
            let is_taken = take(next, name, &found);
            if !is_taken {
                self.forget(found.ino, 1);
            }
            Ok(is_taken)
        };
        if let ViewNode::Folder(folder) = &parent.node {
            return folder.list(&self.scope, offset, &mut add);
        }
        let entries = self.stored_dir(&parent.node)?.entries_from(&*self.repo().store, offset);
        for (next, entry) in (offset + 1..).zip(entries) {
            let (name, entry) = entry?;
            if !add(next, &name, ViewNode::Stored(entry))? {
                break;
            }
        }
        Ok(())
    }

    fn list_work(&self, ino: Ino, dir: NodeId, offset: u64, take: &mut Taker) -> Result<()> {
        let mut taken = Vec::new();
        let listed = ops::list(self.work(), dir, offset, &mut |next, name, node, stat| {
            // A file that is called `.revfs` at the top is hidden by the rest of the namespace.
            let is_taken = self.scope.top.is_rest(ino, name.as_bytes())
                || take(next, name, &self.describe_work(node, *stat));
            if is_taken {
                taken.push(node);
            }
            is_taken
        });
        // The layer has taken a reference to each, even if the listing then failed.
        let mut holds = self.work_holds.lock();
        for node in taken {
            *holds.entry(node).or_default() += 1;
        }
        listed
    }

    /// The number to list for `..`. The kernel finds parents by itself, so this is only for show,
    /// and a stored directory that revisions share has no one parent to give.
    pub fn parent(&self, dir: Ino) -> Ino {
        match self.target(dir) {
            _ if dir == Ino::ROOT => dir,
            InoTarget::Work(node) => {
                ops::parent(self.work(), node).map_or(Ino::ROOT, |above| self.ino_of_work(above))
            }
            InoTarget::Table(index, RevNo(0)) => {
                self.table.lock().get(index).map_or(dir, |held| held.parent)
            }
            _ => dir,
        }
    }

    /// `is_open` says that the file is being read, so a document must have its real size.
    pub fn stat(&self, ino: Ino, is_open: bool) -> Result<Found> {
        let mut found = match self.target(ino) {
            InoTarget::Work(node) => Found {
                ino,
                stat: self.work().stat(node)?,
                keep_name: false,
                keep_stat: self.is_writable,
            },
            _ => {
                let (node, _) = self.node(ino)?;
                let size = if is_open { WhenToSize::Always } else { WhenToSize::IfQuick };
                self.describe(ino, &node, size)?
            }
        };
        if ino == Ino::ROOT && self.scope.top.is_private {
            found.stat.mode = 0o700;
            found.stat.owner = None;
        }
        Ok(found)
    }

    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        if let InoTarget::Work(node) = self.target(ino) {
            return ops::read(self.work(), node, offset, len);
        }
        match self.node(ino)?.0 {
            ViewNode::Document(document) => {
                self.documents.read(&self.scope, ino, &*document, offset, len)
            }
            node => stored_file(&node)?.read(&*self.repo().store, offset, len),
        }
    }

    /// Readies a file for reading.
    pub fn open(&self, ino: Ino) -> Result<()> {
        if let ViewNode::Document(document) = self.node(ino)?.0 {
            self.documents.size(&self.scope, ino, &*document)?;
        }
        Ok(())
    }

    /// The stored file that `ino` stands for, unless [`Self::mark_opened`] has been called for it.
    pub fn unopened_file(&self, ino: Ino) -> Option<FileRef> {
        let InoTarget::Table(index, _) = self.target(ino) else { return None };
        let table = self.table.lock();
        let held = table.get(index).filter(|held| !held.was_opened)?;
        held.node.as_stored()?.as_file()
    }

    /// Says whether this is the first open of a read-only node since the kernel learnt of it.
    pub fn mark_opened(&self, ino: Ino) -> bool {
        let InoTarget::Table(index, _) = self.target(ino) else { return false };
        let mut table = self.table.lock();
        let Some(held) = table.get_mut(index) else { return false };
        let is_first = !held.was_opened;
        held.was_opened = true;
        is_first
    }

    pub fn read_link(&self, ino: Ino) -> Result<Bytes> {
        match (self.target(ino), self.node(ino)?.0) {
            (InoTarget::Work(node), _) => ops::read_link(self.work(), node),
            (_, ViewNode::Stored(Entry { content: Content::Symlink(target), .. })) => Ok(target),
            _ => Err(Errno::EINVAL.into()),
        }
    }

    pub fn xattrs(&self, ino: Ino) -> Result<Xattrs> {
        match (self.target(ino), self.node(ino)?.0) {
            (InoTarget::Work(node), _) => ops::xattrs(self.work(), node),
            (_, ViewNode::Stored(entry)) => Ok(entry.attrs.xattrs),
            (_, ViewNode::Revision(revision)) => {
                Ok(self.scope.history().root(&revision)?.attrs.xattrs)
            }
            _ => Ok(Xattrs::default()),
        }
    }

    /// `lseek` with `SEEK_HOLE` or `SEEK_DATA`.
    pub fn seek(&self, ino: Ino, offset: u64, target: SeekTarget) -> Result<u64> {
        let size = self.stat(ino, true)?.stat.size;
        let found = match (self.target(ino), self.node(ino)?.0) {
            _ if offset >= size => return Err(Errno::ENXIO.into()),
            (InoTarget::Work(node), _) => ops::seek(self.work(), node, offset, target)?,
            (_, ViewNode::Document(_)) if target == SeekTarget::Hole => None,
            (_, ViewNode::Document(_)) => Some(offset),
            (_, node) => stored_file(&node)?.seek(&*self.repo().store, offset..size, target)?,
        };
        match found {
            Some(found) => Ok(found),
            // Every file ends in a hole.
            None if target == SeekTarget::Hole => Ok(size),
            None => Err(Errno::ENXIO.into()),
        }
    }

    /// What a copy can share with `ino`. For a document the kernel has to copy the bytes.
    pub fn copy_source(&self, ino: Ino) -> Result<CopySource> {
        match (self.target(ino), self.node(ino)?.0) {
            (InoTarget::Work(node), _) => Ok(CopySource::Node(node)),
            (_, ViewNode::Document(_)) => Err(Errno::EOPNOTSUPP.into()),
            (_, node) => stored_file(&node).map(CopySource::Stored),
        }
    }

    /// The inodes that a walk of history has left behind, once there are enough to matter.
    pub fn left_behind(&self) -> Vec<Ino> {
        self.table.lock().left_behind()
    }

    /// The stored entries that the kernel holds, and may read even if their revisions are forgotten.
    pub fn held_entries(&self) -> Vec<Entry> {
        self.table.lock().nodes().filter_map(ViewNode::as_stored).cloned().collect()
    }

    fn target(&self, ino: Ino) -> InoTarget {
        self.scope.top.target(ino)
    }

    fn as_parent(&self, ino: Ino) -> Result<Parent> {
        let (node, path) = self.node(ino)?;
        Ok(Parent { ino, node, path })
    }

    pub(super) fn node(&self, ino: Ino) -> Result<(ViewNode, PathKey)> {
        match self.target(ino) {
            InoTarget::Work(_) => Ok((ViewNode::Work, PathKey::REVISION_ROOT)),
            InoTarget::Revision(number) => Ok((
                ViewNode::Revision(self.scope.history().revision(number)?),
                PathKey::REVISION_ROOT,
            )),
            InoTarget::Table(index, _) => {
                let node = self.table.lock().get(index).map(|held| (held.node.clone(), held.path));
                node.ok_or_else(|| Errno::ESTALE.into())
            }
        }
    }

    /// Gives `node`, which is `name` in `parent`, its number, and takes a reference to it.
    fn hold(&self, parent: &Parent, name: &Name, node: ViewNode) -> Result<Found> {
        let keep_name = parent.node.keeps_name_of(&node);
        let ino = match &node {
            // The root of `work/` is never freed, so it needs no holding.
            ViewNode::Work => {
                return Ok(Found { keep_name, ..self.stat(Ino::of_work(NodeId::ROOT), false)? });
            }
            ViewNode::Revision(revision) => Ino::of_revision(revision.number),
            _ => self.table.lock().hold(parent.ino, parent.path, name, node.clone()),
        };
        Ok(Found { keep_name, ..self.describe(ino, &node, WhenToSize::IfKnown)? })
    }

    fn describe(&self, ino: Ino, node: &ViewNode, size: WhenToSize) -> Result<Found> {
        let (stat, keep_stat) = node_stat(&self.scope, &self.documents, ino, node, size)?;
        // Only the mount that writes to `work/` sees its changes being made.
        let keep_stat = keep_stat && (self.is_writable || !matches!(node, ViewNode::Work));
        Ok(Found { ino, stat, keep_name: false, keep_stat })
    }

    fn stored_dir(&self, node: &ViewNode) -> Result<DirRef> {
        match node {
            ViewNode::Revision(revision) => Ok(self.scope.history().commit(revision)?.tree),
            ViewNode::Stored(Entry { content: Content::Dir(dir), .. }) => Ok(*dir),
            ViewNode::Stored(Entry { content: Content::Submodule(_), .. }) => Ok(DirRef::empty()),
            _ => Err(Errno::ENOTDIR.into()),
        }
    }
}

fn stored_file(node: &ViewNode) -> Result<FileRef> {
    node.as_stored().and_then(Entry::as_file).ok_or_else(|| Errno::EINVAL.into())
}
