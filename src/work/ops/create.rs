//! New names in `work/`: for a new node, or as a hard link to one that exists.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;
use rustix::time::{ClockId, clock_gettime};

use super::acl::{self, DEFAULT_ACL};
use super::attributes::{MODE_BITS, SETGID};
use super::name_change::NameChange;
use crate::error::Result;
use crate::object::{Attrs, Content, Kind, Link, LinkId, Name, Owner, Time, Xattrs};
use crate::work::layer::Work;
use crate::work::log::op::Action;
use crate::work::state::LayerState;
use crate::work::tree::node::{Meta, NodeId, Stat};

/// The most names that a file can have, as on ext4.
const MAX_LINKS: usize = 65_000;

/// A file, directory or special file to be made.
pub(crate) struct Creation {
    /// Empty content of the wanted kind.
    pub content: Content,
    pub mode: u16,
    pub umask: u16,
    pub owner: Owner,
}

/// Creates a node in `dir`. With no name it is a temporary file, which may be linked later.
pub(crate) fn create(
    work: &Work,
    dir: NodeId,
    name: Option<&Name>,
    new: Creation,
) -> Result<(NodeId, Stat)> {
    work.with_cleaning(|| work.store().room().require(0))?;
    let state = &mut *work.state.lock();
    if let Some(name) = name {
        require_unused(work, state, dir, name)?;
    }
    work.prepare(state, &[dir])?;

    let id = state.tree.identities.new_id();
    let now = Time::now();
    let kind = new.content.kind();
    let birth = if work.is_fast() && kind == Kind::File { kernel_time() } else { now };
    let attrs = new_attrs(&state.tree.node(dir)?.meta.attrs, &new, birth)?;
    let meta = Meta { attrs, atime: birth, ctime: birth, link: None };
    let mut ops = vec![Action::Adopt(meta, new.content).on(id)];
    if let Some(name) = name {
        ops.extend(NameChange::added(dir, name, id, kind).ops(now));
    }
    state.change_once(ops, id)?;
    state.hold(id)
}

/// Gives the node `id` another name.
pub(crate) fn link(work: &Work, id: NodeId, dir: NodeId, name: &Name) -> Result<(NodeId, Stat)> {
    work.with_cleaning(|| work.store().room().require(0))?;
    let state = &mut *work.state.lock();
    require_unused(work, state, dir, name)?;
    let kind = state.tree.stat(id)?.kind;
    if kind == Kind::Dir {
        return Err(Errno::EPERM.into());
    }
    // Only now are all of its names loaded, so that they can be counted.
    work.prepare(state, &[id, dir])?;
    let slot = state.tree.slot(id)?;
    let now = Time::now();
    if slot.dentries.len() >= MAX_LINKS {
        return Err(Errno::EMLINK.into());
    }

    // The count is not kept up here: a snapshot counts the names that it finds.
    let link = slot.node.meta.link.unwrap_or_else(|| Link { id: new_link_id(now), count: 2 });
    let meta = Meta { ctime: now, link: Some(link), ..slot.node.meta.clone() };
    let mut ops = vec![Action::SetMeta(meta).on(id)];
    ops.extend(NameChange::added(dir, name, id, kind).ops(now));
    state.change_once(ops, id)?;
    state.hold(id)
}

/// The clock by which the kernel stamps files. It moves in ticks, so a finer time might be later than
/// that of the next write. And a file that is written within the tick needs no new time.
fn kernel_time() -> Time {
    let now = clock_gettime(ClockId::RealtimeCoarse);
    Time { secs: now.tv_sec, nanos: now.tv_nsec as u32 }
}

fn require_unused(work: &Work, state: &mut LayerState, dir: NodeId, name: &Name) -> Result<()> {
    if state.tree.child(work.store(), dir, name)?.is_some() {
        return Err(Errno::EEXIST.into());
    }
    Ok(())
}

/// The metadata of a new node, given its directory's setgid bit and default ACL.
pub(super) fn new_attrs(parent: &Attrs, new: &Creation, now: Time) -> Result<Attrs> {
    let kind = new.content.kind();
    let mut owner = new.owner;
    let mut mode = new.mode & MODE_BITS;
    if parent.mode & SETGID != 0 {
        if let Some(parent_owner) = parent.owner {
            owner.gid = parent_owner.gid;
        }
        if kind == Kind::Dir {
            mode |= SETGID;
        }
    }
    let mut attrs = Attrs { mode, owner: Some(owner), mtime: now, xattrs: Xattrs::default() };
    if kind == Kind::Symlink {
        // Neither an ACL nor the umask applies to it.
        return Ok(attrs);
    }
    match parent.xattrs.get(DEFAULT_ACL) {
        Some(default) => acl::inherit(&mut attrs, default, kind)?,
        None => attrs.mode &= !(new.umask & 0o777),
    }
    Ok(attrs)
}

/// Ids follow the clock, so links made together have ids close together, and replicas do not clash.
/// Within one process they only rise, whatever the clock does.
fn new_link_id(now: Time) -> LinkId {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_max(now.as_nanos() as u64, Relaxed);
    LinkId(NEXT.fetch_add(1, Relaxed))
}
