//! Names in `work/`: looking up, listing, creating, linking, removing and renaming.
//!
//! The kernel has checked permissions. Each node that is returned is held until it is released.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;

use super::acl;
use crate::error::Result;
use crate::object::{Attrs, Content, Kind, Link, LinkId, Name, Owner, Time, Xattrs};
use crate::store::Store;
use crate::work::layer::{State, Work};
use crate::work::node::{Body, Meta, NodeId, Stat};
use crate::work::op::{Action, Binding, Op};

const MAX_LINKS: usize = 65_000;
const SETGID: u16 = 0o2000;

/// A file, directory or special file to be made.
pub(crate) struct Creation {
    /// Empty content of the wanted kind.
    pub content: Content,
    pub mode: u16,
    pub umask: u16,
    pub owner: Owner,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

pub(crate) fn lookup(work: &Work, dir: NodeId, name: &Name) -> Result<Option<(NodeId, Stat)>> {
    let mut state = work.state.lock();
    state.tree.child(work.store(), dir, name)?.map(|id| state.hold(id)).transpose()
}

/// Offers the entries after `offset`, each with its own offset, until `take` refuses one.
pub(crate) fn list(
    work: &Work,
    dir: NodeId,
    mut offset: u64,
    take: &mut dyn FnMut(u64, &Name, NodeId, &Stat) -> bool,
) -> Result<()> {
    let tree = &mut work.state.lock().tree;
    tree.dir(dir)?;
    while let Some((next, name, id)) = tree.entry_after(work.store(), dir, offset)? {
        if !take(next, &name, id, &tree.stat(id)?) {
            break;
        }
        tree.slot_mut(id)?.holds += 1;
        offset = next;
    }
    Ok(())
}

/// The directory above a directory. The root has none.
pub(crate) fn parent(work: &Work, dir: NodeId) -> Option<NodeId> {
    work.state.lock().tree.slots.get(&dir)?.places.first().map(|(parent, _)| *parent)
}

pub(crate) fn read_link(work: &Work, id: NodeId) -> Result<bytes::Bytes> {
    match &work.state.lock().tree.node(id)?.body {
        Body::Other(Content::Symlink(target)) => Ok(target.clone()),
        _ => Err(Errno::EINVAL.into()),
    }
}

/// Creates a node in `dir`. With no name it is a temporary file, which may be linked later.
pub(crate) fn create(
    work: &Work,
    dir: NodeId,
    name: Option<&Name>,
    new: Creation,
) -> Result<(NodeId, Stat)> {
    work.store().dir().require_room(Store::RESERVE)?;
    let state = &mut *work.state.lock();
    if let Some(name) = name {
        require_free(work, state, dir, name)?;
    }
    work.prepare(state, &[dir])?;
    let (id, now, kind) = (state.tree.new_id(), Time::now(), new.content.kind());
    let attrs = inherit(&state.tree.node(dir)?.meta.attrs, &new, now)?;
    let meta = Meta { attrs, atime: now, ctime: now, link: None };
    let mut ops = vec![Action::Adopt(meta, new.content).on(id)];
    if let Some(name) = name {
        ops.extend(rebind(dir, name, Binding::Node(id), [None, Some(kind)], now));
    }
    state.change(ops, &[])?;
    state.hold(id)
}

pub(crate) fn link(work: &Work, id: NodeId, dir: NodeId, name: &Name) -> Result<(NodeId, Stat)> {
    work.store().dir().require_room(Store::RESERVE)?;
    let state = &mut *work.state.lock();
    require_free(work, state, dir, name)?;
    let kind = state.tree.stat(id)?.kind;
    if kind == Kind::Dir {
        return Err(Errno::EPERM.into());
    }
    work.prepare(state, &[id, dir])?;
    let (slot, now) = (state.tree.slot(id)?, Time::now());
    if slot.places.len() >= MAX_LINKS {
        return Err(Errno::EMLINK.into());
    }
    let link = slot.node.meta.link.or_else(|| Some(Link { id: new_link_id(now), count: 2 }));
    let mut ops = vec![Action::SetMeta(Meta { ctime: now, link, ..slot.node.meta.clone() }).on(id)];
    ops.extend(rebind(dir, name, Binding::Node(id), [None, Some(kind)], now));
    state.change(ops, &[])?;
    state.hold(id)
}

/// `rmdir` if `is_dir`, and `unlink` if not.
pub(crate) fn remove(work: &Work, dir: NodeId, name: &Name, is_dir: bool) -> Result<()> {
    let state = &mut *work.state.lock();
    let id = state.tree.child(work.store(), dir, name)?.ok_or(Errno::ENOENT)?;
    require_removable(state, id, is_dir)?;
    work.prepare(state, &[id, dir])?;
    let (kind, now) = (state.tree.stat(id)?.kind, Time::now());
    let mut ops = vec![Action::Changed(now).on(id)];
    ops.extend(rebind(dir, name, vacancy(work, state, dir, name)?, [Some(kind), None], now));
    state.change(ops, &[])
}

/// Renames without visiting what a directory holds.
pub(crate) fn rename(
    work: &Work,
    from: (NodeId, &Name),
    to: (NodeId, &Name),
    mode: RenameMode,
) -> Result<()> {
    let state = &mut *work.state.lock();
    let moved = state.tree.child(work.store(), from.0, from.1)?.ok_or(Errno::ENOENT)?;
    let target = state.tree.child(work.store(), to.0, to.1)?;
    let kind = state.tree.stat(moved)?.kind;
    match (mode, target) {
        (RenameMode::NoReplace, Some(_)) => return Err(Errno::EEXIST.into()),
        (RenameMode::Exchange, None) => return Err(Errno::ENOENT.into()),
        (_, Some(target)) if target == moved => return Ok(()),
        (RenameMode::Exchange, Some(target)) => require_outside(state, from.0, target)?,
        (_, Some(target)) => require_removable(state, target, kind == Kind::Dir)?,
        (_, None) => {}
    }
    require_outside(state, to.0, moved)?;
    work.prepare(state, &[moved, from.0, to.0, target.unwrap_or(moved)])?;

    let target_kind = target.map(|id| state.tree.stat(id)).transpose()?.map(|stat| stat.kind);
    let (left, left_kind) = match target {
        Some(target) if mode == RenameMode::Exchange => (Binding::Node(target), target_kind),
        _ => (vacancy(work, state, from.0, from.1)?, None),
    };
    let now = Time::now();
    let mut ops: Vec<Op> =
        [moved].into_iter().chain(target).map(|id| Action::Changed(now).on(id)).collect();
    ops.extend(rebind(to.0, to.1, Binding::Node(moved), [target_kind, Some(kind)], now));
    ops.extend(rebind(from.0, from.1, left, [Some(kind), left_kind], now));
    state.change(ops, &[])
}

fn require_free(work: &Work, state: &mut State, dir: NodeId, name: &Name) -> Result<()> {
    state.tree.child(work.store(), dir, name)?.map_or(Ok(()), |_| Err(Errno::EEXIST.into()))
}

/// How to record that `name` is gone.
fn vacancy(work: &Work, state: &State, dir: NodeId, name: &Name) -> Result<Binding> {
    let stored = state.tree.dir(dir)?.base.get(work.store(), name.as_bytes())?;
    Ok(if stored.is_some() { Binding::Hidden } else { Binding::Absent })
}

/// The operations that make `name`, which led to a node of the first kind, lead to the second.
fn rebind(dir: NodeId, name: &Name, to: Binding, kinds: [Option<Kind>; 2], now: Time) -> [Op; 3] {
    let [entries_before, entries_after] = kinds.map(|kind| i64::from(kind.is_some()));
    let [subdirs_before, subdirs_after] = kinds.map(|kind| i64::from(kind == Some(Kind::Dir)));
    let count = Action::Count(entries_after - entries_before, subdirs_after - subdirs_before);
    [Action::Bind(name.clone(), to), count, Action::Modified(now)].map(|action| action.on(dir))
}

fn require_removable(state: &State, id: NodeId, expect_dir: bool) -> Result<()> {
    match (state.tree.node(id)?.as_dir(), expect_dir) {
        (Some(_), false) => Err(Errno::EISDIR.into()),
        (None, true) => Err(Errno::ENOTDIR.into()),
        (Some(dir), true) if dir.entries > 0 => Err(Errno::ENOTEMPTY.into()),
        _ => Ok(()),
    }
}

/// Refuses to move a directory into itself.
fn require_outside(state: &State, dir: NodeId, moved: NodeId) -> Result<()> {
    let parent = |id: &NodeId| state.tree.slots.get(id)?.places.first().map(|(parent, _)| *parent);
    let is_inside = std::iter::successors(Some(dir), parent).any(|above| above == moved);
    if is_inside { Err(Errno::EINVAL.into()) } else { Ok(()) }
}

/// The metadata of a new node, given its directory's setgid bit and default ACL.
fn inherit(parent: &Attrs, new: &Creation, now: Time) -> Result<Attrs> {
    let (kind, mut owner) = (new.content.kind(), new.owner);
    let mut mode = new.mode & 0o7777;
    if parent.mode & SETGID != 0 {
        owner.gid = parent.owner.map_or(owner.gid, |parent| parent.gid);
        mode |= if kind == Kind::Dir { SETGID } else { 0 };
    }
    let mut attrs = Attrs { mode, owner: Some(owner), mtime: now, xattrs: Xattrs::default() };
    match parent.xattrs.get(acl::DEFAULT) {
        _ if kind == Kind::Symlink => {}
        Some(default) => acl::inherit(&mut attrs, default, kind == Kind::Dir)?,
        None => attrs.mode &= !(new.umask & 0o777),
    }
    Ok(attrs)
}

/// Ids follow the clock, so links made together have ids close together, and replicas do not clash.
fn new_link_id(now: Time) -> LinkId {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_max(now.as_nanos() as u64, Relaxed);
    LinkId(LAST.fetch_add(1, Relaxed))
}
