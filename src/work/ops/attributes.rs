//! Metadata in `work/`: modes, owners, times, sizes and xattrs.

use nix::errno::Errno;

use super::acl;
use crate::error::Result;
use crate::object::{Attrs, Owner, Time, Xattrs};
use crate::work::layer::Work;
use crate::work::node::{Meta, NodeId, Stat};
use crate::work::op::Action;

const FILE_CAPABILITIES: &[u8] = b"security.capability";

/// What one `setattr` changes.
#[derive(Default)]
pub(crate) struct AttrChange {
    pub mode: Option<u16>,
    pub owner: Option<Owner>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// The caller may not keep setuid and setgid bits.
    pub drop_setid: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum XattrMode {
    Set,
    Create,
    Replace,
}

pub(crate) fn set_attrs(work: &Work, id: NodeId, change: &AttrChange) -> Result<Stat> {
    let state = &mut *work.state.lock();
    let (node, now) = (state.tree.node(id)?, Time::now());
    if change.size.is_some() && node.as_file().is_none() {
        return Err(if node.as_dir().is_some() { Errno::EISDIR } else { Errno::EINVAL }.into());
    }
    let mut meta = Meta { ctime: now, ..node.meta.clone() };
    if node.as_dir().is_none()
        && (change.drop_setid || change.size.is_some() || change.owner.is_some())
    {
        drop_privileges(&mut meta.attrs, change.drop_setid);
    }
    change.mode.map_or(Ok(()), |mode| acl::set_mode(&mut meta.attrs, mode & 0o7777))?;
    meta.attrs.owner = change.owner.or(meta.attrs.owner);
    meta.atime = change.atime.unwrap_or(meta.atime);
    meta.attrs.mtime = change.mtime.or(change.size.map(|_| now)).unwrap_or(meta.attrs.mtime);

    work.prepare(state, &[id])?;
    let actions = [Action::SetMeta(meta)].into_iter().chain(change.size.map(Action::Resize));
    state.change(actions.map(|action| action.on(id)).collect(), &[])?;
    state.tree.stat(id)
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
    let is_acl = [acl::ACCESS, acl::DEFAULT].contains(&name);
    if is_acl && xattrs(work, id)?.get(name).is_none() {
        return Ok(());
    }
    edit_attrs(work, id, |attrs| {
        if attrs.xattrs.remove(name) { Ok(()) } else { Err(Errno::ENODATA.into()) }
    })
}

fn edit_attrs(work: &Work, id: NodeId, edit: impl FnOnce(&mut Attrs) -> Result<()>) -> Result<()> {
    let state = &mut *work.state.lock();
    let mut meta = Meta { ctime: Time::now(), ..state.tree.node(id)?.meta.clone() };
    edit(&mut meta.attrs)?;
    work.prepare(state, &[id])?;
    state.change(vec![Action::SetMeta(meta).on(id)], &[])
}

/// Takes away what a changed file may not keep, and says whether there was anything.
pub(in crate::work) fn drop_privileges(attrs: &mut Attrs, drop_setid: bool) -> bool {
    let before = attrs.mode;
    if drop_setid {
        // Without group execute, the setgid bit grants nothing and stays.
        attrs.mode &= if before & 0o010 == 0 { !0o4000 } else { !0o6000 };
    }
    attrs.xattrs.remove(FILE_CAPABILITIES) || attrs.mode != before
}
