//! One mount's tree by inode number: `work/` from the writable layer, and the rest from history.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use nix::errno::Errno;

use super::documents::{Documents, Rendition};
use super::handles::TreeIndexes;
use super::holds::Holds;
use super::ino::{Ino, InoTarget};
use super::inodes::{HeldNode, Parent, PathKey};
use super::listings::Listings;
use super::node::{Document, Scope, ViewNode};
use super::record::Record;
use super::root::{NoHistory, Root};
use super::stat::node_stat;
use super::top::{REST, Top};
use crate::error::{Error, Result};
use crate::lock::{Mutex, MutexGuard};
use crate::object::{Content, DirRef, Entry, FileRef, Kind, Name, SeekTarget, TreePath, Xattrs};
use crate::repo::Repo;
use crate::work::{CopySource, ListedName, NodeId, Stat, Work, ops, takeover};

/// A node, and what the kernel may remember of it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Found {
    pub ino: Ino,
    /// With the number, it tells the node from all others that there ever were.
    pub generation: u32,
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
#[derive(Clone, Copy)]
pub(crate) struct WatchedFolders {
    pub root: Ino,
    pub revs: Ino,
}

/// What a mount lets programs do, and how much of that the daemon sees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    ReadOnly,
    Writable,
    /// The kernel opens files by itself, and caches writes. Any file that it sees can then be
    /// changed through a mapping, so it is shown no history.
    Fast,
}

/// Whether a document is made for its size. A listing must not make every one in it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sizing {
    IfKnown,
    Always,
}

/// Every [`Found`] that a lookup, listing or creation returns is held until it is forgotten.
pub(crate) struct View {
    pub(super) scope: Scope,
    access: Access,
    holds: Mutex<Holds>,
    documents: Documents,
    pub(super) tree_indexes: TreeIndexes,
    watched_folders: OnceLock<WatchedFolders>,
    is_ending: AtomicBool,
}

/// The mount as a whole.
impl View {
    pub fn new(repo: Arc<Repo>, work: Arc<Work>, access: Access) -> Self {
        if access != Access::ReadOnly {
            work.set_fast(access == Access::Fast);
        }
        Self {
            scope: Scope { repo, work, top: Top::default(), listings: Listings::new() },
            access,
            holds: Mutex::leaf(Holds::new(ViewNode::folder(Root))),
            documents: Documents::new(),
            tree_indexes: TreeIndexes::new(),
            watched_folders: OnceLock::new(),
            is_ending: AtomicBool::new(false),
        }
    }

    /// From now on, the kernel may keep no attributes of `work/`.
    pub fn begin_ending(&self) {
        self.is_ending.store(true, SeqCst);
    }

    pub fn is_ending(&self) -> bool {
        self.is_ending.load(SeqCst)
    }

    /// Every number that the view has given out loses its meaning, unless `holds` has it.
    pub(super) fn replace(&mut self, top: Top, holds: Holds) {
        *self.holds.get_mut() = holds;
        self.scope.top = top;
    }

    /// No other lock may be taken while this is held.
    pub fn holds(&self) -> MutexGuard<'_, Holds> {
        self.holds.lock()
    }

    pub fn repo(&self) -> &Repo {
        &self.scope.repo
    }

    pub fn work(&self) -> &Arc<Work> {
        &self.scope.work
    }

    pub fn is_writable(&self) -> bool {
        self.access != Access::ReadOnly
    }

    pub fn is_fast(&self) -> bool {
        self.access == Access::Fast
    }

    /// The work node that may be changed through `ino`. Anything else is `EROFS`.
    pub fn writable(&self, ino: Ino) -> Result<NodeId> {
        match self.target(ino)? {
            InoTarget::Work(node) if self.is_writable() => Ok(node),
            _ => Err(Errno::EROFS.into()),
        }
    }

    /// The node of `work/` that `ino` stands for, if it stands for one.
    pub fn work_node(&self, ino: Ino) -> Option<NodeId> {
        if let InoTarget::Work(node) = self.scope.top.target(ino) { Some(node) } else { None }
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
        if let Some(known) = self.watched_folders.get() {
            return Ok(*known);
        }
        let find = |dir, name: &str| match self.lookup(dir, &Name::new(name)?)? {
            Lookup::Found(found) => Ok(found.ino),
            Lookup::Missing { .. } => Err(Error::failed(format!("the mount has no {name}/"))),
        };
        let top = &self.scope.top.path;
        let root = if top.is_root() { Ino::ROOT } else { find(Ino::ROOT, REST)? };
        let revs = match top.as_bytes() {
            _ if self.is_fast() => root,
            b"revs" => Ino::ROOT,
            _ => find(root, "revs")?,
        };
        Ok(*self.watched_folders.get_or_init(|| WatchedFolders { root, revs }))
    }
}

/// Names and references.
impl View {
    /// Accounts for a reference that the writable layer handed out, under a name in a directory.
    pub fn found_in_work(&self, node: NodeId, stat: Stat, place: Option<(NodeId, &Name)>) -> Found {
        let mut holds = self.holds();
        let is_first = holds.count(Ino::of_work(node));
        if let Some((dir, name)) = place.filter(|_| is_first) {
            holds.note(Record::Place { node, dir, name: name.clone() });
        }
        drop(holds);
        if is_first && place.is_none() {
            takeover::describe_held(self.work(), &[node], &mut |_, held| {
                if let Some((dir, name)) = held.place {
                    self.holds().note(Record::Place { node, dir, name });
                }
            });
        }
        self.describe_work(node, stat)
    }

    /// Notes that a rename or a link has given a node this name.
    pub fn note_new_name(&self, dir: NodeId, name: &Name) {
        // A successor that does not hear of it searches for the node.
        if let Ok(Some((id, _))) = ops::lookup(self.work(), dir, name) {
            self.holds()
                .note(Record::Listed(dir, ListedName { offset: 0, name: name.clone(), id }));
            self.work().release(id, 1);
        }
    }

    pub fn describe_work(&self, node: NodeId, mut stat: Stat) -> Found {
        if self.is_fast() && stat.kind == Kind::File {
            // Its bytes may all be in the kernel's cache, and `tar` skips a file with no blocks.
            stat.allocated = stat.allocated.max(1);
        }
        // A read-only mount does not see the changes being made, so it must ask each time.
        let keep_name = self.is_writable();
        let keep_stat = keep_name && !self.is_ending();
        Found { ino: Ino::of_work(node), generation: 0, stat, keep_name, keep_stat }
    }

    /// Gives back what the kernel still held when the mount ended. This is not left to `Drop`,
    /// which may run on a thread that has the layer locked.
    pub fn forget_all(&self) {
        let counts = std::mem::take(&mut self.holds().counts);
        for (ino, count) in counts {
            if let InoTarget::Work(node) = ino.target() {
                self.work().release(node, count);
            }
        }
    }

    /// Gives back `count` references that the kernel took.
    pub fn forget(&self, ino: Ino, count: u64) {
        let mut holds = self.holds();
        let count = holds.release(ino, count);
        if let InoTarget::Work(node) = ino.target() {
            // Or a successor would search for a node that has been freed.
            holds.flush();
            drop(holds);
            self.work().release(node, count);
        }
    }

    pub fn lookup(&self, dir: Ino, name: &Name) -> Result<Lookup> {
        let parent = self.parent_at(dir)?;
        let is_rest = self.scope.top.is_rest(dir, name.as_bytes());
        if let Some(dir) = self.work_node(dir).filter(|_| !is_rest) {
            return Ok(match ops::lookup(self.work(), dir, name)? {
                Some((node, stat)) => {
                    Lookup::Found(self.found_in_work(node, stat, Some((dir, name))))
                }
                None => Lookup::Missing { keep: self.is_writable() },
            });
        }
        let child = if is_rest { Some(self.rest()) } else { self.child(&parent.node, name)? };
        match child {
            Some(child) => self.hold(&parent, name, child, Sizing::Always).map(Lookup::Found),
            None => Ok(Lookup::Missing { keep: parent.node.never_changes() }),
        }
    }

    /// What lies under `.revfs`.
    fn rest(&self) -> ViewNode {
        if self.is_fast() { ViewNode::folder(NoHistory) } else { ViewNode::folder(Root) }
    }

    fn child(&self, dir: &ViewNode, name: &Name) -> Result<Option<ViewNode>> {
        if let ViewNode::Folder(folder) = dir {
            return folder.lookup(&self.scope, name);
        }
        Ok(self.stored_dir(dir)?.get(&*self.repo().store, name.as_bytes())?.map(ViewNode::Stored))
    }

    /// Offers the entries after `offset`, each with its own offset, until `take` refuses one.
    pub fn list(&self, dir: Ino, offset: u64, take: &mut Taker) -> Result<()> {
        if let InoTarget::Work(node) = self.target(dir)? {
            return self.list_work(dir, node, offset, take);
        }
        let parent = self.parent_at(dir)?;
        let mut add = |next, name: &Name, node| {
            if self.scope.top.is_rest(dir, name.as_bytes()) {
                return Ok(true);
            }
            let found = self.hold(&parent, name, node, Sizing::IfKnown)?;
            let is_taken = take(next, name, &found);
            if !is_taken {
                self.forget(found.ino, 1);
            }
            Ok(is_taken)
        };
        if let ViewNode::Folder(folder) = &parent.node {
            if !parent.node.never_changes() {
                self.holds().listed_folders.insert(dir);
            }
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
        ops::list(self.work(), dir, offset, &mut |next, name, id, stat| {
            // A file that is called `.revfs` at the top is hidden by the rest of the namespace.
            let is_taken = self.scope.top.is_rest(ino, name.as_bytes())
                || take(next, name, &self.describe_work(id, *stat));
            if is_taken {
                let mut holds = self.holds();
                holds.count(Ino::of_work(id));
                holds
                    .note(Record::Listed(dir, ListedName { offset: next, name: name.clone(), id }));
            }
            is_taken
        })
    }
}

/// Attributes and contents.
impl View {
    pub fn stat(&self, ino: Ino) -> Result<Found> {
        let mut found = match self.target(ino)? {
            InoTarget::Work(node) => {
                Found { ino, keep_name: false, ..self.describe_work(node, self.work().stat(node)?) }
            }
            _ => self.describe(ino, &self.node(ino)?, Sizing::Always)?,
        };
        if ino == Ino::ROOT && self.scope.top.is_private {
            found.stat.mode = 0o700;
            found.stat.owner = None;
        }
        Ok(found)
    }

    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        if let InoTarget::Work(node) = self.target(ino)? {
            return ops::read(self.work(), node, offset, len);
        }
        match self.node(ino)? {
            ViewNode::Document(document) => {
                let first = self.rendition(ino, &*document)?;
                self.documents.read(&self.scope, ino, (&*document, first), offset, len)
            }
            node => stored_file(&node)?.read(&*self.repo().store, offset, len),
        }
    }

    /// The stored file that `ino` stands for, unless [`Self::mark_opened`] has been called for it.
    pub fn unopened_file(&self, ino: Ino) -> Option<FileRef> {
        let InoTarget::Table(key, _) = ino.target() else { return None };
        self.holds().table.get(key).filter(|held| !held.was_opened)?.as_stored()?.as_file()
    }

    /// Says whether this is the first open of a read-only node since the kernel learnt of it.
    pub fn mark_opened(&self, ino: Ino) -> bool {
        let InoTarget::Table(key, _) = ino.target() else { return false };
        let mut holds = self.holds();
        holds.table.get_mut(key).is_some_and(|held| !std::mem::replace(&mut held.was_opened, true))
    }

    pub fn read_link(&self, ino: Ino) -> Result<Bytes> {
        match (self.target(ino)?, self.node(ino)?) {
            (InoTarget::Work(node), _) => ops::read_link(self.work(), node),
            (_, ViewNode::Stored(Entry { content: Content::Symlink(target), .. })) => Ok(target),
            _ => Err(Errno::EINVAL.into()),
        }
    }

    pub fn xattrs(&self, ino: Ino) -> Result<Xattrs> {
        match (self.target(ino)?, self.node(ino)?) {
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
        let size = self.stat(ino)?.stat.size;
        let found = match (self.target(ino)?, self.node(ino)?) {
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
        match (self.target(ino)?, self.node(ino)?) {
            (InoTarget::Work(node), _) => Ok(CopySource::Node(node)),
            (_, ViewNode::Document(_)) => Err(Errno::EOPNOTSUPP.into()),
            (_, node) => stored_file(&node).map(CopySource::Stored),
        }
    }
}

/// From numbers to nodes, and back.
impl View {
    /// A node of `work/` is in memory afterwards, if there is one.
    pub(super) fn target(&self, ino: Ino) -> Result<InoTarget> {
        let target = self.scope.top.target(ino);
        if let InoTarget::Work(node) = target {
            takeover::recall_node(self.work(), node)?;
        }
        Ok(target)
    }

    pub(super) fn parent_at(&self, ino: Ino) -> Result<Parent> {
        let mut parent = Parent {
            ino,
            node: self.node(ino)?,
            path: PathKey::REVISION_ROOT,
            names: TreePath::root(),
        };
        match self.target(ino)? {
            InoTarget::Table(key, _) => {
                let holds = self.holds();
                let held = holds.table.get(key).ok_or(Errno::ESTALE)?;
                parent.path = held.path;
                parent.names = held.names.clone();
            }
            InoTarget::Work(_) => parent.path = PathKey::TOP,
            InoTarget::Revision(_) => {}
        }
        Ok(parent)
    }

    fn node(&self, ino: Ino) -> Result<ViewNode> {
        let key = match self.scope.top.target(ino) {
            InoTarget::Work(_) => return Ok(ViewNode::Work),
            InoTarget::Revision(number) => {
                return self.scope.history().revision(number).map(ViewNode::Revision);
            }
            InoTarget::Table(key, _) => key,
        };
        let names = match self.holds().table.get(key).ok_or(Errno::ESTALE)? {
            HeldNode { node: Some(node), .. } => return Ok(node.clone()),
            inherited => inherited.names.clone(),
        };
        let node = self.generated_at(&names)?;
        if let Some(held) = self.holds().table.get_mut(key) {
            held.node.get_or_insert(node.clone());
        }
        Ok(node)
    }

    /// The generated node at a path from the mount point.
    pub(super) fn generated_at(&self, path: &TreePath) -> Result<ViewNode> {
        let mut node = self.node(Ino::ROOT)?;
        for (depth, name) in path.names().enumerate() {
            let is_rest = depth == 0 && self.scope.top.is_rest(Ino::ROOT, name.as_bytes());
            let child = if is_rest { Some(self.rest()) } else { self.child(&node, &name)? };
            node = child.filter(|child| child.as_stored().is_none()).ok_or(Errno::ESTALE)?;
        }
        Ok(node)
    }

    /// Gives `node`, which is `name` in `parent`, its number, and takes a reference to it.
    fn hold(&self, parent: &Parent, name: &Name, node: ViewNode, sizing: Sizing) -> Result<Found> {
        let keep_name = parent.node.keeps_name_of(&node);
        let (ino, generation) = match &node {
            // The root of `work/` is never freed, so it needs no holding.
            ViewNode::Work => {
                return Ok(Found { keep_name, ..self.stat(Ino::of_work(NodeId::ROOT))? });
            }
            ViewNode::Revision(revision) => {
                let ino = Ino::of_revision(revision.number);
                self.holds().count(ino);
                (ino, 0)
            }
            _ => self.holds().hold(parent, name, node.clone()),
        };
        let found = self.describe(ino, &node, sizing).inspect_err(|_| self.forget(ino, 1))?;
        Ok(Found { keep_name, generation, ..found })
    }

    fn describe(&self, ino: Ino, node: &ViewNode, sizing: Sizing) -> Result<Found> {
        let rendition = match node {
            ViewNode::Document(document) if sizing == Sizing::Always => {
                Some(self.rendition(ino, &**document)?)
            }
            ViewNode::Document(_) => self.known_rendition(ino),
            _ => None,
        };
        let (stat, keep_stat) = node_stat(&self.scope, node, rendition.map(|it| it.size))?;
        Ok(Found { ino, generation: 0, stat, keep_name: false, keep_stat })
    }

    fn known_rendition(&self, ino: Ino) -> Option<Rendition> {
        let InoTarget::Table(key, _) = ino.target() else { return None };
        self.holds().table.get(key)?.rendition.as_deref().copied()
    }

    /// What the kernel has been told, or is to be, of a document. It is made if need be.
    fn rendition(&self, ino: Ino, document: &dyn Document) -> Result<Rendition> {
        if let Some(known) = self.known_rendition(ino) {
            return Ok(known);
        }
        let made = self.documents.rendition(&self.scope, ino, document)?;
        let InoTarget::Table(key, _) = ino.target() else { return Ok(made) };
        Ok(self.holds().first_rendition(key, made))
    }

    pub(super) fn stored_dir(&self, node: &ViewNode) -> Result<DirRef> {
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
