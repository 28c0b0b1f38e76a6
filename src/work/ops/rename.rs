//! Renaming and removing in `work/`. Neither asks for free space, so a full disk can be emptied.

use nix::errno::Errno;

use super::create::{Creation, new_attrs};
use super::name_change::NameChange;
use crate::error::Result;
use crate::object::{Content, Device, Kind, Name, Owner, Time};
use crate::work::layer::Work;
use crate::work::log::op::{Action, Binding};
use crate::work::tree::node::{Meta, NodeId};
use crate::work::tree::nodes::Tree;

/// The ctimes of two nodes, three operations for each of the two names, and a receipt.
const MAX_RENAME_OPS: usize = 9;

/// What becomes of a node that has the new name already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RenameMode {
    /// It loses the name.
    Replace,
    /// The rename fails with `EEXIST`.
    NoReplace,
    /// It gets the old name. There must be such a node.
    Exchange,
}

/// `rmdir` if `is_dir`, and `unlink` if not. A node that is held stays usable.
pub(crate) fn remove(work: &Work, dir: NodeId, name: &Name, is_dir: bool) -> Result<()> {
    work.with_cleaning(|| try_remove(work, dir, name, is_dir))
}

fn try_remove(work: &Work, dir: NodeId, name: &Name, is_dir: bool) -> Result<()> {
    let state = &mut *work.state.lock();
    let id = state.tree.child(work.store(), dir, name)?.ok_or(Errno::ENOENT)?;
    require_removable(&state.tree, id, is_dir)?;
    work.prepare(state, &[id, dir])?;

    let kind = state.tree.stat(id)?.kind;
    let now = Time::now();
    let mut ops = vec![Action::Changed(now).on(id)];
    ops.extend(removal(work, &state.tree, dir, name, kind)?.ops(now));
    state.change_once(ops, id)
}

/// Renames without visiting what a directory holds.
pub(crate) fn rename(
    work: &Work,
    from: (NodeId, &Name),
    to: (NodeId, &Name),
    mode: RenameMode,
) -> Result<()> {
    work.with_cleaning(|| try_rename(work, from, to, mode, None))
}

/// As `rename`, and in the same step the old name becomes what overlayfs takes for a deleted file.
pub(crate) fn rename_with_whiteout(
    work: &Work,
    from: (NodeId, &Name),
    to: (NodeId, &Name),
    mode: RenameMode,
    owner: Owner,
) -> Result<()> {
    let content = Content::CharDevice(Device { major: 0, minor: 0 });
    let whiteout = Creation { content, mode: 0, umask: 0, owner };
    work.with_cleaning(|| try_rename(work, from, to, mode, Some(&whiteout)))
}

fn try_rename(
    work: &Work,
    (from_dir, from_name): (NodeId, &Name),
    (to_dir, to_name): (NodeId, &Name),
    mode: RenameMode,
    whiteout: Option<&Creation>,
) -> Result<()> {
    let state = &mut *work.state.lock();
    let moved = state.tree.child(work.store(), from_dir, from_name)?.ok_or(Errno::ENOENT)?;
    let target = state.tree.child(work.store(), to_dir, to_name)?;
    let kind = state.tree.stat(moved)?.kind;
    match (mode, target) {
        (RenameMode::NoReplace, Some(_)) => return Err(Errno::EEXIST.into()),
        (RenameMode::Exchange, None) => return Err(Errno::ENOENT.into()),
        // POSIX has both names stay if they are links to one file.
        (_, Some(target)) if target == moved => return Ok(()),
        (RenameMode::Exchange, Some(target)) => require_outside(&state.tree, from_dir, target)?,
        (RenameMode::Replace, Some(target)) => {
            require_removable(&state.tree, target, kind == Kind::Dir)?;
        }
        (_, None) => {}
    }
    require_outside(&state.tree, to_dir, moved)?;
    work.prepare(state, &[moved, from_dir, to_dir])?;
    work.prepare(state, target.as_slice())?;

    let target_kind = match target {
        Some(target) => Some(state.tree.stat(target)?.kind),
        None => None,
    };
    let new_name = NameChange {
        dir: to_dir,
        name: to_name,
        binding: Binding::Node(moved),
        old_kind: target_kind,
        new_kind: Some(kind),
    };
    let now = Time::now();
    let mut ops = Vec::with_capacity(MAX_RENAME_OPS);
    let old_name = match (target, whiteout) {
        (_, Some(whiteout)) => {
            let id = state.tree.identities.new_id();
            let attrs = new_attrs(&state.tree.node(from_dir)?.meta.attrs, whiteout, now)?;
            let meta = Meta { attrs, atime: now, ctime: now, link: None };
            ops.push(Action::Adopt(meta, whiteout.content.clone()).on(id));
            let added = NameChange::added(from_dir, from_name, id, Kind::CharDevice);
            NameChange { old_kind: Some(kind), ..added }
        }
        (Some(target), None) if mode == RenameMode::Exchange => NameChange {
            dir: from_dir,
            name: from_name,
            binding: Binding::Node(target),
            old_kind: Some(kind),
            new_kind: target_kind,
        },
        _ => removal(work, &state.tree, from_dir, from_name, kind)?,
    };

    ops.push(Action::Changed(now).on(moved));
    if let Some(target) = target {
        ops.push(Action::Changed(now).on(target));
    }
    ops.extend(new_name.ops(now));
    ops.extend(old_name.ops(now));
    let offset = state.tree.listing(from_dir)?.offset_of(from_name);
    state.change_once(ops, moved)?;
    if let Some(offset) = offset.filter(|_| from_dir == to_dir && target.is_none()) {
        state.tree.listing(to_dir)?.set_offset(to_name, offset);
    }
    Ok(())
}

/// The change that takes away `name`, which leads to a node of this kind.
fn removal<'a>(
    work: &Work,
    tree: &Tree,
    dir: NodeId,
    name: &'a Name,
    kind: Kind,
) -> Result<NameChange<'a>> {
    // A name that was never stored leaves no edit behind, so temporary files do not pile up.
    let is_stored = tree.dir(dir)?.base.get(work.store(), name.as_bytes())?.is_some();
    let binding = if is_stored { Binding::Hidden } else { Binding::Absent };
    Ok(NameChange { dir, name, binding, old_kind: Some(kind), new_kind: None })
}

fn require_removable(tree: &Tree, id: NodeId, expects_dir: bool) -> Result<()> {
    match tree.node(id)?.as_dir() {
        Some(_) if !expects_dir => Err(Errno::EISDIR.into()),
        Some(dir) if dir.entries > 0 => Err(Errno::ENOTEMPTY.into()),
        None if expects_dir => Err(Errno::ENOTDIR.into()),
        _ => Ok(()),
    }
}

/// Refuses to put `moved` into `dir` if that is `moved` itself, or lies below it.
fn require_outside(tree: &Tree, dir: NodeId, moved: NodeId) -> Result<()> {
    let mut ancestor = Some(dir);
    while let Some(id) = ancestor {
        if id == moved {
            return Err(Errno::EINVAL.into());
        }
        ancestor = tree.parent(id);
    }
    Ok(())
}
