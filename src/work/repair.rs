//! Making every `work/` usable again, at the cost of the edits that cannot be read.
//!
//! Nothing is deleted: what can still be read of such an edit goes to `damaged/`.

use std::os::unix::fs::FileExt;

use super::branch_lock::BranchLock;
use super::branches::Branches;
use super::layer::{Stale, Work};
use super::log::checkpoint::{delete_checkpoint, log_of, write_checkpoint};
use super::log::op::Action;
use super::log::recovery::{Interruption, recover};
use super::ops;
use super::state::{Condition, LayerState};
use super::tree::extents::{FileBody, Origin};
use super::tree::node::{Meta, NodeId};
use super::verify::{DamagedEdit, damaged_copies, damaged_files};
use crate::error::{Context, ErrorKind, Result};
use crate::history::{RefName, Transaction};
use crate::object::Source;
use crate::progress::Progress;
use crate::store::{Batch, Durability, Incident, Store, Table};

/// How much of a file is saved at a time.
const COPY_BYTES: u64 = 1 << 20;

/// An edit that has been taken back.
pub(crate) struct LostEdit {
    pub edit: DamagedEdit,
    /// The file in the repository that has what could be read, with zeros for the rest.
    pub kept_as: Option<String>,
    /// Says the same, and stays until the user has been told. A dry run has none.
    pub incident: Option<Incident>,
}

/// Repairs every layer. Losses that name no file are recorded as incidents.
pub(crate) fn repair_layers(branches: &Branches, progress: &dyn Progress) -> Result<Vec<LostEdit>> {
    let mut lost = Vec::new();
    for work in branches.all_work_even_if_damaged()? {
        let lock = BranchLock::take(&work);
        revive(&lock)?;
        if matches!(work.state.lock().condition, Condition::Usable) {
            lost.extend(take_back_damaged_edits(&lock, progress)?);
        }
    }
    Ok(lost)
}

/// Moves the logs that no branch has to `damaged/`, after a repair that may have lost a checkpoint.
pub(crate) fn set_aside_stray_logs(branches: &Branches) -> Result<()> {
    for log in branches.stray_logs()? {
        log.set_aside(branches.store.dir())?;
        let lost = format!("the pending edits in {} belong to no branch any more", log.folder());
        Incident::new(format!("{lost}, and are lost; their log is kept in damaged/"))
            .save(&branches.store)?;
    }
    Ok(())
}

/// Opens a layer again that could not be read, and if need be without its edits.
fn revive(lock: &BranchLock) -> Result<()> {
    let work = lock.work;
    let mut state = work.state.lock();
    if why_unreadable(work.store(), &state)?.is_none() {
        // The repair may have moved the head.
        return state.follow_head(&work.history);
    }
    let branch = state.branch.clone();
    let mut revived = recover(&work.history, &branch, Interruption::Unknown)?;
    if let Some(reason) = why_unreadable(work.store(), &revived)? {
        drop_edits(work.store(), &branch, &reason)?;
        revived = recover(&work.history, &branch, Interruption::Unknown)?;
    }
    revived.tree.succeed(&mut state.tree);
    *state = revived;
    drop(state);
    for watcher in work.watchers() {
        watcher.invalidate(&[Stale::Directory(NodeId::ROOT)]);
    }
    Ok(())
}

/// Why the layer shows nothing at all, if so.
fn why_unreadable(store: &Store, state: &LayerState) -> Result<Option<String>> {
    match &state.condition {
        Condition::Discarded => Ok(None),
        Condition::Unreadable(error) => Ok(Some(error.to_string())),
        Condition::Usable => match store.dir_page(state.tree.dir(NodeId::ROOT)?.base.id) {
            Err(error) if error.kind() == ErrorKind::Damage => Ok(Some(error.to_string())),
            // A lazy clone's remote may be away, which is no loss.
            Ok(_) | Err(_) => Ok(None),
        },
    }
}

fn drop_edits(store: &Store, branch: &RefName, reason: &str) -> Result<()> {
    let Some(row) = store.get_raw(Table::Checkpoints, branch.key())? else { return Ok(()) };
    // First, so that no crash leaves it for a collection to delete.
    if let Ok(log) = log_of(row) {
        log.set_aside(store.dir())?;
    }
    let mut batch = Batch::default();
    delete_checkpoint(&mut batch, branch);
    let lost = format!("all pending edits of {branch} are lost, and their log is kept in damaged/");
    Incident::new(format!("{lost}: {reason}")).add_to(&mut batch);
    store.write(batch, Durability::PowerLoss)
}

fn take_back_damaged_edits(lock: &BranchLock, progress: &dyn Progress) -> Result<Vec<LostEdit>> {
    let work = lock.work;
    let edits = damaged_files(work, progress)?;
    let mut lost = Vec::new();
    let mut records = Batch::default();
    // All are saved first, since the names of a hard link share their data.
    for edit in edits {
        let kept_as = save_what_is_left(work, &edit, progress)?;
        let DamagedEdit { path, branch, .. } = &edit;
        let mut description =
            format!("a repair took back the damaged edit of work/{path} on {branch}");
        if let Some(name) = &kept_as {
            description += &format!("; what could be read of it is in {name}");
        }
        let incident = Incident::new(description);
        incident.add_to(&mut records);
        lost.push(LostEdit { edit, kept_as, incident: Some(incident) });
    }
    if !records.is_empty() {
        work.store().write(records, Durability::PowerLoss)?;
    }
    let mut stale = Vec::new();
    let mut taken_back = Ok(());
    for LostEdit { edit, .. } in &lost {
        taken_back = taken_back.and_then(|()| take_back(work, edit, &mut stale));
    }
    for watcher in work.watchers() {
        watcher.invalidate(&stale);
    }
    taken_back?;

    let has_damaged_copy = !damaged_copies(work).is_empty();
    let mut state = work.state.lock();
    if !lost.is_empty() || has_damaged_copy || !state.incidents.is_empty() {
        write_checkpoint(&mut state, Transaction::begin(&work.history)?)?;
    }
    Ok(lost)
}

/// `None` if none of the edit's own data is left.
fn save_what_is_left(
    work: &Work,
    edit: &DamagedEdit,
    progress: &dyn Progress,
) -> Result<Option<String>> {
    let Ok(file) = work.state.lock().tree.file(edit.id).cloned() else { return Ok(None) };
    let mut blocks = file.overlay_from(0).filter_map(|(_, extent)| extent.block());
    if !blocks.any(|block| block.read().is_ok()) {
        return Ok(None);
    }
    let dir = work.store().dir();
    // A path in `work/` can be longer and deeper than the disk allows.
    let name = dir.name_in_damaged(&format!("edit-{}", edit.id.0))?;
    let copy = dir.create_file(&name)?;
    let copied =
        copy_readable(work.store(), &file, &copy, progress).and_then(|()| dir.sync_name(&name));
    if copied.is_err() {
        // This frees the room. The first failure is the one to show.
        _ = dir.remove(&name);
    }
    copied.context(|| format!("cannot keep what is left of work/{}", edit.path))?;
    Ok(Some(name))
}

fn copy_readable(
    store: &Store,
    file: &FileBody,
    copy: &std::fs::File,
    progress: &dyn Progress,
) -> Result<()> {
    let mut offset = 0;
    while offset < file.size {
        let Some(whole) = file.extents(offset..u64::MAX).next() else { break };
        let is_hole = matches!(whole.origin, Origin::Zeros);
        let len = if is_hole { whole.len } else { whole.len.min(COPY_BYTES) };
        for extent in file.extents(offset..offset + len).filter(|_| !is_hole) {
            let mut bytes = Vec::new();
            // What cannot be read stays a hole.
            if extent.append_to(&mut bytes, store).is_ok() {
                copy.write_all_at(&bytes, offset)?;
            }
        }
        progress.advance(0)?;
        offset += len;
    }
    copy.set_len(file.size)?;
    Ok(copy.sync_data()?)
}

/// Makes the path what it was before the edits: a stored file, or nothing.
fn take_back(work: &Work, edit: &DamagedEdit, stale: &mut Vec<Stale>) -> Result<()> {
    let store = work.store();
    let Some((above, name)) = edit.path.split_last() else { return Ok(()) };
    let watchers = work.watchers();
    for watcher in &watchers {
        watcher.look_for_writers();
    }
    let mut state = work.state.lock();
    // It may have been moved or deleted since it was checked.
    let Some(dir) = state.tree.find(store, &above)? else { return Ok(()) };
    if state.tree.child(store, dir, &name)? != Some(edit.id) {
        return Ok(());
    }
    stale.extend([Stale::Name(dir, name.clone()), Stale::Directory(dir), Stale::File(edit.id)]);
    let node = state.tree.node(edit.id)?;
    // An editor's new file has no base, and hides the one that it replaced.
    let replaced = state.tree.dir(dir)?.base.get(store, name.as_bytes())?;
    let own = node.base_entry();
    let has_base = own.content.size() > 0;
    let old = replaced
        .filter(|replaced| !has_base || replaced.content == own.content)
        .or(has_base.then_some(own));
    let is_open = watchers.iter().any(|watcher| watcher.open_for_writing().contains(&edit.id));
    let action = match old.filter(|old| old.as_file().is_some()) {
        Some(old) => Action::Adopt(Meta { attrs: old.attrs, ..node.meta.clone() }, old.content),
        // It keeps its name, so that what is written from now on is kept.
        None if is_open => Action::Resize(0),
        None => {
            drop(state);
            return ops::remove(work, dir, &name, false);
        }
    };
    work.prepare(&mut state, &[])?;
    state.change(vec![action.on(edit.id)])
}
