//! Metadata in `work/`: modes, owners, times, sizes and xattrs.

use nix::errno::Errno;

use super::acl::{self, ACCESS_ACL, DEFAULT_ACL};
use super::revive::revive_if_replaced;
use crate::error::Result;
use crate::object::{Attrs, Owner, Time, Xattrs};
use crate::work::layer::Work;
use crate::work::log::op::Action;
use crate::work::tree::node::{Meta, Node, NodeId, Stat};

/// All of a mode but the kind of file.
pub(super) const MODE_BITS: u16 = 0o7777;
pub(super) const SETGID: u16 = 0o2000;

const FILE_CAPABILITIES: &[u8] = b"security.capability";

/// What one `setattr` changes.
#[derive(Default)]
pub(crate) struct AttrChange {
    pub mode: Option<u16>,
    pub owner: Option<Owner>,
    /// In bytes.
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Only the kernel of a fast mount gives one.
    pub ctime: Option<Time>,
    /// It comes through a handle that is open for writing, and not by a path.
    pub is_by_writer: bool,
}

impl AttrChange {
    /// Whether it only passes on the times that the kernel has given a file by itself.
    fn is_stamp(&self) -> bool {
        let Self { mode, owner, size, atime, ctime, .. } = self;
        ctime.is_some() && mode.is_none() && owner.is_none() && size.is_none() && atime.is_none()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum XattrMode {
    Set,
    /// Fails with `EEXIST` if the xattr is there.
    Create,
    /// Fails with `ENODATA` if it is not.
    Replace,
}

/// `chmod`, `chown`, `truncate` and `utimens`, in any combination.
pub(crate) fn set_attrs(work: &Work, id: NodeId, change: &AttrChange) -> Result<Stat> {
    work.with_cleaning(|| try_set_attrs(work, id, change))
}

fn try_set_attrs(work: &Work, id: NodeId, change: &AttrChange) -> Result<Stat> {
    let state = &mut *work.state.lock();
    if change.is_stamp() && state.tree.orphans.contains(&id) && !state.tree.is_replaced(id)? {
        // One follows each `unlink`. The kernel keeps those times, and sends them again with a new name.
        return state.tree.stat(id);
    }
    // A writer was checked when it opened the file, and has been warned if that was replaced since.
    if !change.is_by_writer && !change.is_stamp() {
        state.tree.require_current(id)?;
    } else if work.is_fast() && change.size.is_some() {
        revive_if_replaced(work, state, id)?;
    }
    let node = state.tree.node(id)?;
    let now = Time::now();
    if change.size.is_some() && node.as_file().is_none() {
        let errno = if node.as_dir().is_some() { Errno::EISDIR } else { Errno::EINVAL };
        return Err(errno.into());
    }
    let meta = changed_meta(node, change, now, work.is_fast())?;

    work.prepare(state, &[id])?;
    let set_meta = Action::SetMeta(meta).on(id);
    let ops = match change.size {
        Some(size) => vec![set_meta, Action::Resize(size).on(id)],
        None => vec![set_meta],
    };
    state.change(ops)?;
    if let Some(size) = change.size {
        state.held_stores.truncate(id, size);
    }
    state.tree.stat(id)
}

/// The kernel of a fast mount says when a new size is to move the times.
fn changed_meta(node: &Node, change: &AttrChange, now: Time, is_fast: bool) -> Result<Meta> {
    let implied_ctime = if is_fast && change.size.is_some() { node.meta.ctime } else { now };
    let mut meta = Meta { ctime: change.ctime.unwrap_or(implied_ctime), ..node.meta.clone() };
    if (change.size.is_some() || change.owner.is_some()) && node.as_dir().is_none() {
        drop_capabilities(&mut meta.attrs);
    }
    if let Some(mode) = change.mode {
        acl::set_mode(&mut meta.attrs, mode & MODE_BITS)?;
    }
    if let Some(owner) = change.owner {
        meta.attrs.owner = Some(owner);
    }
    if let Some(atime) = change.atime {
        meta.atime = atime;
    }
    if let Some(mtime) = change.mtime {
        meta.attrs.mtime = mtime;
    } else if change.size.is_some() && !is_fast {
        meta.attrs.mtime = now;
    }
    Ok(meta)
}

pub(crate) fn xattrs(work: &Work, id: NodeId) -> Result<Xattrs> {
    Ok(work.state.lock().tree.node(id)?.meta.attrs.xattrs.clone())
}

pub(crate) fn set_xattr(
    work: &Work,
    id: NodeId,
    name: &[u8],
    value: &[u8],
    mode: XattrMode,
) -> Result<()> {
    edit_attrs(work, id, |attrs| match (mode, attrs.xattrs.get(name)) {
        (XattrMode::Create, Some(_)) => Err(Errno::EEXIST.into()),
        (XattrMode::Replace, None) => Err(Errno::ENODATA.into()),
        _ => acl::set_xattr(attrs, name, value),
    })
}

pub(crate) fn remove_xattr(work: &Work, id: NodeId, name: &[u8]) -> Result<()> {
    // Removing an ACL that is not there is no error on other filesystems.
    let is_acl = name == ACCESS_ACL || name == DEFAULT_ACL;
    if is_acl && xattrs(work, id)?.get(name).is_none() {
        return Ok(());
    }
    edit_attrs(work, id, |attrs| {
        let was_there = attrs.xattrs.remove(name);
        if was_there { Ok(()) } else { Err(Errno::ENODATA.into()) }
    })
}

/// `edit` works on a copy, so nothing changes if it fails.
fn edit_attrs(work: &Work, id: NodeId, edit: impl FnOnce(&mut Attrs) -> Result<()>) -> Result<()> {
    let state = &mut *work.state.lock();
    state.tree.require_current(id)?;
    let mut meta = Meta { ctime: Time::now(), ..state.tree.node(id)?.meta.clone() };
    edit(&mut meta.attrs)?;
    work.prepare(state, &[id])?;
    state.change_once(vec![Action::SetMeta(meta).on(id)], id)
}

/// A file that is changed may not keep its capabilities. Says whether it had any.
pub(super) fn drop_capabilities(attrs: &mut Attrs) -> bool {
    attrs.xattrs.remove(FILE_CAPABILITIES)
}
