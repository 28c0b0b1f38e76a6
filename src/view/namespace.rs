//! One mount's tree by inode number: `work/` from the writable layer, and the rest from history.

use std::sync::Arc;

use bytes::Bytes;
use nix::errno::Errno;
use rustc_hash::FxHashMap;

use super::documents::Documents;
use super::inodes::{Address, Held, Ino, PathKey, Table};
use super::listings::Listings;
use super::node::{Freshness, Node, Scope};
use super::root::Root;
use super::top::Top;
use crate::error::{ErrorKind, Result};
use crate::history::RevNo;
use crate::lock::Mutex;
use crate::object::{Content, DirRef, Entry, FileRef, Kind, Name, Time, Xattrs};
use crate::repo::Repo;
use crate::work::{CopySource, NodeId, Stat, Work, ops};

/// A node, and what the kernel may remember of it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    pub ino: Ino,
    pub stat: Stat,
    pub keep_name: bool,
    pub keep_stat: bool,
}

pub(crate) enum Lookup {
    Found(Found),
    /// The kernel may remember that the name is missing if `keep`.
    Missing {
        keep: bool,
    },
}

/// Every [`Found`] that a lookup, listing or creation returns is held until it is forgotten.
pub(crate) struct View {
    pub(super) scope: Scope,
    is_writable: bool,
    // Neither lock is held while another is taken.
    pub(super) table: Mutex<Table>,
    /// This mount's share of the references to work nodes, to give back when it ends.
    work_holds: Mutex<FxHashMap<NodeId, u64>>,
    documents: Documents,
}

impl View {
    pub fn new(repo: Arc<Repo>, work: Arc<Work>, is_writable: bool) -> Self {
        Self {
            scope: Scope { repo, work, top: Top::default(), listings: Listings::new() },
            is_writable,
            table: Mutex::leaf(Table::new(Node::folder(Root))),
            work_holds: Mutex::default(),
            documents: Documents::new(),
        }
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
        match self.address(ino) {
            Address::Work(node) if self.is_writable => Ok(node),
            _ => Err(Errno::EROFS.into()),
        }
    }

    /// Accounts for a reference that the writable layer handed out.
    pub fn found_in_work(&self, (node, stat): (NodeId, Stat)) -> Found {
        *self.work_holds.lock().entry(node).or_default() += 1;
        // A read-only mount does not see the changes being made, so it must ask each time.
        Found {
            ino: Ino::of_work(node),
            stat,
            keep_name: self.is_writable,
            keep_stat: self.is_writable,
        }
    }

    /// Gives back what the kernel still held when the mount ended. This is not left to `Drop`,
    /// which may run on a thread that has the layer locked.
    pub fn forget_all(&self) {
        let holds = std::mem::take(&mut *self.work_holds.lock());
        holds.into_iter().for_each(|(node, count)| self.work().release(node, count));
    }

    pub fn forget(&self, ino: Ino, count: u64) {
        match self.address(ino) {
            Address::Work(node) => {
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
            Address::Table(index, _) => self.table.lock().release(index, count),
            Address::Revision(_) => {}
        }
    }

    pub fn lookup(&self, dir: Ino, name: &Name) -> Result<Lookup> {
        let (above, path) = self.node(dir)?;
        let (node, keep) = match (&above, self.address(dir)) {
            _ if self.is_rest(dir, name.as_bytes()) => (Some(Node::folder(Root)), true),
            (_, Address::Work(dir)) => {
                let found =
                    ops::lookup(self.work(), dir, name)?.map(|found| self.found_in_work(found));
                return Ok(found.map_or(Lookup::Missing { keep: self.is_writable }, Lookup::Found));
            }
            (Node::Folder(folder), _) => (
                folder.lookup(&self.scope, name)?,
                matches!(folder.freshness(), Freshness::Fixed(_)),
            ),
            _ => (
                self.stored_dir(&above)?
                    .get(&*self.repo().store, name.as_bytes())?
                    .map(Node::Stored),
                true,
            ),
        };
        let Some(node) = node else { return Ok(Lookup::Missing { keep }) };
        self.hold((dir, &above, path), name, node).map(Lookup::Found)
    }

    /// Offers the entries after `offset`, each with its own offset, until `take` refuses one.
    pub fn list(
        &self,
        dir: Ino,
        offset: u64,
        take: &mut dyn FnMut(u64, &Name, &Found) -> bool,
    ) -> Result<()> {
        let (above, path) = self.node(dir)?;
        let is_hidden = |name: &Name| self.is_rest(dir, name.as_bytes());
        if let Address::Work(dir) = self.address(dir) {
            let mut taken = Vec::new();
            let listed = ops::list(self.work(), dir, offset, &mut |next, name, node, &stat| {
                let keep = self.is_writable;
                let is_taken = is_hidden(name)
                    || take(
                        next,
                        name,
                        &Found { ino: Ino::of_work(node), stat, keep_name: keep, keep_stat: keep },
                    );
                taken.extend(is_taken.then_some((node, stat)));
                is_taken
            });
            taken.into_iter().for_each(|found| _ = self.found_in_work(found));
            return listed;
        }
        let mut add = |next, name: &Name, node| {
            if is_hidden(name) {
                return Ok(true);
            }
            let found = self.hold((dir, &above, path), name, node)?;
            let is_taken = take(next, name, &found);
            if !is_taken {
                self.forget(found.ino, 1);
            }
            Ok(is_taken)
        };
        if let Node::Folder(folder) = &above {
            return folder.list(&self.scope, offset, &mut add);
        }
        let entries = self.stored_dir(&above)?.entries_from(&*self.repo().store, offset);
        for (next, entry) in (offset + 1..).zip(entries) {
            let (name, entry) = entry?;
            if !add(next, &name, Node::Stored(entry))? {
                break;
            }
        }
        Ok(())
    }

    /// The number to list for `..`. The kernel finds parents by itself, so this is only for show,
    /// and a stored directory that revisions share has no one parent to give.
    pub fn parent(&self, dir: Ino) -> Ino {
        match self.address(dir) {
            _ if dir == Ino::ROOT => dir,
            Address::Work(node) => {
                ops::parent(self.work(), node).map_or(Ino::ROOT, |above| self.ino_of_work(above))
            }
            Address::Table(index, RevNo(0)) => {
                self.table.lock().get(index).map_or(dir, |held| held.parent)
            }
            _ => dir,
        }
    }

    /// `is_open` says that the file is being read, so a document must have its real size.
    pub fn stat(&self, ino: Ino, is_open: bool) -> Result<Found> {
        let (mut stat, keep_stat) = match (self.address(ino), self.node(ino)?.0) {
            (Address::Work(node), _) => (self.work().stat(node)?, self.is_writable),
            (_, Node::Document(document))
                if !is_open && self.documents.known_size(ino).is_none() =>
            {
                let is_quick = document.is_quick(&self.scope)?;
                self.stat_of(ino, &Node::Document(document), is_quick)?
            }
            (_, node) => self.stat_of(ino, &node, is_open)?,
        };
        if ino == Ino::ROOT && self.scope.top.is_private {
            (stat.mode, stat.owner) = (0o700, None);
        }
        Ok(Found { ino, stat, keep_name: false, keep_stat })
    }

    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        match (self.address(ino), self.node(ino)?.0) {
            (Address::Work(node), _) => ops::read(self.work(), node, offset, len),
            (_, Node::Document(document)) => self
                .documents
                .read(&self.scope, ino, &*document, offset, len)
                .map(|(bytes, _)| bytes),
            (_, node) => stored_file(&node)?.read(&*self.repo().store, offset, len),
        }
    }

    /// Readies a file for reading.
    pub fn open(&self, ino: Ino) -> Result<()> {
        if let Node::Document(document) = self.node(ino)?.0 {
            self.documents.read(&self.scope, ino, &*document, 0, 0)?;
        }
        Ok(())
    }

    /// The stored file that `ino` stands for, unless [`Self::mark_opened`] has been called for it.
    pub fn unopened_file(&self, ino: Ino) -> Option<FileRef> {
        let Address::Table(index, _) = self.address(ino) else { return None };
        stored_file(&self.table.lock().get(index).filter(|held| !held.was_opened)?.node).ok()
    }

    /// Says whether this is the first open of a read-only node since the kernel learnt of it.
    pub fn mark_opened(&self, ino: Ino) -> bool {
        let Address::Table(index, _) = self.address(ino) else { return false };
        let mark = |held: &mut Held| !std::mem::replace(&mut held.was_opened, true);
        self.table.lock().get_mut(index).is_some_and(mark)
    }

    pub fn read_link(&self, ino: Ino) -> Result<Bytes> {
        match (self.address(ino), self.node(ino)?.0) {
            (Address::Work(node), _) => ops::read_link(self.work(), node),
            (_, Node::Stored(Entry { content: Content::Symlink(target), .. })) => Ok(target),
            _ => Err(Errno::EINVAL.into()),
        }
    }

    pub fn xattrs(&self, ino: Ino) -> Result<Xattrs> {
        match (self.address(ino), self.node(ino)?.0) {
            (Address::Work(node), _) => ops::xattrs(self.work(), node),
            (_, Node::Stored(entry)) => Ok(entry.attrs.xattrs),
            (_, Node::Revision(revision)) => Ok(self.scope.history().root(&revision)?.attrs.xattrs),
            _ => Ok(Xattrs::default()),
        }
    }

    /// `SEEK_HOLE` if `hole`, and `SEEK_DATA` if not.
    pub fn seek(&self, ino: Ino, offset: u64, hole: bool) -> Result<u64> {
        let size = self.stat(ino, true)?.stat.size;
        let found = match (self.address(ino), self.node(ino)?.0) {
            _ if offset >= size => return Err(Errno::ENXIO.into()),
            (Address::Work(node), _) => ops::seek(self.work(), node, offset, hole)?,
            (_, Node::Document(_)) => (!hole).then_some(offset),
            (_, node) => stored_file(&node)?.seek(&*self.repo().store, offset..size, hole)?,
        };
        found.or(hole.then_some(size)).ok_or_else(|| Errno::ENXIO.into())
    }

    /// What a copy can share with `ino`. For a document the kernel has to copy the bytes.
    pub fn copy_source(&self, ino: Ino) -> Result<CopySource> {
        match (self.address(ino), self.node(ino)?.0) {
            (Address::Work(node), _) => Ok(CopySource::Node(node)),
            (_, Node::Document(_)) => Err(Errno::EOPNOTSUPP.into()),
            (_, node) => stored_file(&node).map(CopySource::Stored),
        }
    }

    /// The inodes that a walk of history has left behind, once there are enough to matter.
    pub fn left_behind(&self) -> Vec<Ino> {
        self.table.lock().left_behind()
    }

    /// The stored entries that the kernel holds, and may read even if their revisions are forgotten.
    pub fn held_entries(&self) -> Vec<Entry> {
        let stored =
            |node: &Node| if let Node::Stored(entry) = node { Some(entry.clone()) } else { None };
        self.table.lock().nodes().filter_map(stored).collect()
    }

    pub(super) fn node(&self, ino: Ino) -> Result<(Node, PathKey)> {
        match self.address(ino) {
            Address::Work(_) => Ok((Node::Work, PathKey::REVISION_ROOT)),
            Address::Revision(number) => {
                Ok((Node::Revision(self.scope.history().revision(number)?), PathKey::REVISION_ROOT))
            }
            Address::Table(index, _) => {
                let node = self.table.lock().get(index).map(|held| (held.node.clone(), held.path));
                node.ok_or_else(|| Errno::ESTALE.into())
            }
        }
    }

    fn hold(
        &self,
        (dir, above, path): (Ino, &Node, PathKey),
        name: &Name,
        node: Node,
    ) -> Result<Found> {
        let keep_name =
            match if let Node::Folder(folder) = above { Some(folder.freshness()) } else { None } {
                None | Some(Freshness::Fixed(_)) => true,
                Some(Freshness::Notified) => match &node {
                    Node::Stored(_) => false,
                    Node::Folder(folder) => folder.freshness() != Freshness::Fleeting,
                    _ => true,
                },
                Some(Freshness::Live | Freshness::Fleeting) => false,
            };
        let ino = match &node {
            // The root of `work/` is never freed, so it needs no holding.
            Node::Work => {
                return Ok(Found { keep_name, ..self.stat(Ino::of_work(NodeId::ROOT), false)? });
            }
            Node::Revision(revision) => Ino::of_revision(revision.number),
            _ => self.table.lock().hold(dir, path, name, node.clone()),
        };
        let (stat, keep_stat) = self.stat_of(ino, &node, false)?;
        Ok(Found { ino, stat, keep_name, keep_stat })
    }

    /// A node's attributes, and whether the kernel may keep them.
    fn stat_of(&self, ino: Ino, node: &Node, is_open: bool) -> Result<(Stat, bool)> {
        // The owner has write bits, so that changes reach the daemon and fail with `EROFS`.
        let generated = |kind, mode, mtime| Stat {
            kind,
            nlink: 1,
            ..Stat::from(&Entry::new(Content::Fifo, mode, mtime))
        };
        let dated = |stat, time: Time| Stat { atime: time, mtime: time, ctime: time, ..stat };
        Ok(match node {
            Node::Stored(entry) => (entry.into(), true),
            Node::Work => (self.work().stat(NodeId::ROOT)?, self.is_writable),
            Node::Revision(revision) => match self.scope.history().root(revision) {
                Ok(root) => (dated((&root).into(), revision.time), true),
                // A damaged revision is still listed; looking inside it fails.
                Err(error) if error.kind() == ErrorKind::Damage => {
                    (generated(Kind::Dir, 0o700, revision.time), false)
                }
                Err(error) => return Err(error),
            },
            Node::Folder(folder) => {
                // The kernel lists a directory afresh when its mtime has changed.
                let (freshness, changed) = (folder.freshness(), self.scope.history().changed());
                let mtime = if let Freshness::Fixed(mtime) = freshness { mtime } else { changed };
                let mode = if folder.is_private() { 0o700 } else { 0o755 };
                (
                    generated(Kind::Dir, mode, mtime),
                    matches!(freshness, Freshness::Fixed(_) | Freshness::Notified),
                )
            }
            Node::Document(document) => {
                let size = match self.documents.known_size(ino) {
                    None if is_open => {
                        Some(self.documents.read(&self.scope, ino, &**document, 0, 0)?.1)
                    }
                    known => known,
                };
                let stat = generated(Kind::File, 0o644, document.mtime());
                (Stat { size: size.unwrap_or(0), ..stat }, size.is_some())
            }
        })
    }

    fn stored_dir(&self, node: &Node) -> Result<DirRef> {
        match node {
            Node::Revision(revision) => Ok(self.scope.history().commit(revision)?.tree),
            Node::Stored(Entry { content: Content::Dir(dir), .. }) => Ok(*dir),
            Node::Stored(Entry { content: Content::Submodule(_), .. }) => Ok(DirRef::empty()),
            _ => Err(Errno::ENOTDIR.into()),
        }
    }
}

fn stored_file(node: &Node) -> Result<FileRef> {
    let file = if let Node::Stored(entry) = node { entry.as_file() } else { None };
    file.ok_or_else(|| Errno::EINVAL.into())
}
