//! Stores through shared mappings, and cached writes of a fast mount, that the disk has refused.
//!
//! The kernel writes such pages long after the program has stored to them, and drops them if that
//! fails. So they are held in memory, where reads see them, until the log takes them. Meanwhile
//! `fsync`, a snapshot and any other change of those bytes fail, and `status` says so.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;

use super::layer::Work;
use super::log::data::ChecksummedData;
use super::ops::log_write;
use super::state::LayerState;
use super::tree::node::NodeId;
use crate::error::{Error, ErrorKind, Result};
use crate::store::{Incident, Purpose};

/// Beyond this much, stores are lost, and that is an incident.
const MAX_HELD_BYTES: u64 = 256 << 20;

#[derive(Clone)]
pub(super) struct HeldStore {
    offset: u64,
    bytes: Bytes,
}

impl HeldStore {
    fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes.len() as u64
    }
}

#[derive(Default)]
pub(super) struct HeldStores {
    /// Oldest first. Each node here has a reference, which keeps it in memory.
    by_node: BTreeMap<u64, VecDeque<HeldStore>>,
    /// The files whose loss has been reported since stores were last logged.
    reported: Vec<NodeId>,
}

impl HeldStores {
    pub fn bytes(&self) -> u64 {
        self.by_node.values().flatten().map(|store| store.bytes.len() as u64).sum()
    }

    pub fn has_any_for(&self, id: NodeId) -> bool {
        self.by_node.contains_key(&id.0)
    }

    /// Those that touch `range` of a file, oldest first.
    pub fn within(&self, id: NodeId, range: Range<u64>) -> Vec<HeldStore> {
        let touches =
            |store: &&HeldStore| store.offset < range.end && store.range().end > range.start;
        self.by_node.get(&id.0).into_iter().flatten().filter(touches).cloned().collect()
    }

    /// Drops what lies beyond a file's new size.
    pub fn truncate(&mut self, id: NodeId, size: u64) {
        let Some(stores) = self.by_node.get_mut(&id.0) else { return };
        stores.retain(|store| store.offset < size);
        for store in stores {
            store.bytes.truncate((size - store.offset).try_into().unwrap_or(usize::MAX));
        }
    }
}

/// `bytes`, which a file has from `offset` on, with `stores` laid over them.
pub(super) fn lay_over(bytes: Bytes, offset: u64, stores: &[HeldStore]) -> Bytes {
    if stores.is_empty() {
        return bytes;
    }
    let mut bytes = Vec::from(bytes);
    for store in stores {
        let start = store.offset.max(offset);
        let end = store.range().end.min(offset + bytes.len() as u64);
        if start < end {
            let stored =
                &store.bytes[(start - store.offset) as usize..(end - store.offset) as usize];
            bytes[(start - offset) as usize..][..stored.len()].copy_from_slice(stored);
        }
    }
    bytes.into()
}

/// What to call the bytes that are held.
pub(super) fn held_kind(work: &Work) -> &'static str {
    if work.is_fast() { "cached writes" } else { "stores through a mapping" }
}

/// Holds a store that could not be logged, for the reason `refusal`. With no memory left for it,
/// that is the result, which the kernel keeps for the program's next `msync` or `fsync`.
pub(super) fn hold_store(
    work: &Work,
    state: &mut LayerState,
    id: NodeId,
    offset: u64,
    data: &[u8],
    refusal: Error,
) -> Result<()> {
    let store = HeldStore { offset, bytes: Bytes::copy_from_slice(data) };
    if store.range().end > state.tree.file(id)?.size || state.held_stores.bytes() >= MAX_HELD_BYTES
    {
        report_loss(work, state, id, &refusal);
        return Err(refusal);
    }
    if !state.held_stores.has_any_for(id) {
        state.hold(id)?;
        for watcher in work.watchers() {
            watcher.note_held_stores(id, true);
        }
    }
    let stores = state.held_stores.by_node.entry(id.0).or_default();
    // A page is written again each time that it has been stored to.
    stores.retain(|old| old.offset < store.offset || old.range().end > store.range().end);
    stores.push_back(store);
    Ok(())
}

pub(super) fn report_loss(work: &Work, state: &mut LayerState, id: NodeId, reason: &Error) {
    if let Some(path) = state.tree.path(id)
        && !state.held_stores.reported.contains(&id)
    {
        state.held_stores.reported.push(id);
        state.is_touched = true;
        let what = if work.is_fast() { "cached writes to" } else { "stores through a mapping of" };
        let lost = format!("{what} work/{path} of {} are lost: {reason}", state.branch);
        state.incidents.push(Incident::new(lost));
    }
}

/// Logs what is held for one file. It must come before any other change of that file's bytes.
pub(super) fn log_held_stores_of(work: &Work, state: &mut LayerState, id: NodeId) -> Result<()> {
    if state.held_stores.has_any_for(id) {
        log_stores(work, state, id, Purpose::Growth)
    } else {
        Ok(())
    }
}

/// Logs all that is held.
pub(super) fn log_held_stores(work: &Work, state: &mut LayerState, purpose: Purpose) -> Result<()> {
    while let Some(&id) = state.held_stores.by_node.keys().next() {
        log_stores(work, state, NodeId(id), purpose)?;
    }
    Ok(())
}

fn log_stores(work: &Work, state: &mut LayerState, id: NodeId, purpose: Purpose) -> Result<()> {
    let slot = state.tree.slot(id)?;
    let is_wanted = !slot.dentries.is_empty() || slot.references > 1;
    while is_wanted
        && let Some(store) = state.held_stores.by_node.get(&id.0).and_then(|it| it.front()).cloned()
    {
        if purpose == Purpose::Growth {
            work.store().room().require(store.bytes.len() as u64)?;
        }
        log_write(work, state, (id, store.offset), &ChecksummedData::new(&store.bytes), purpose)?;
        state.held_stores.by_node.entry(id.0).or_default().pop_front();
        state.held_stores.reported.clear();
    }
    state.held_stores.by_node.remove(&id.0);
    for watcher in work.watchers() {
        watcher.note_held_stores(id, false);
    }
    state.tree.release(id, 1);
    Ok(())
}

/// Logs what is held, if there is room by now. Cheap when nothing is; call it often.
pub(crate) fn retry_held_stores(work: &Work) {
    // They stay, and whoever depends on them hears why.
    _ = log_held_stores(work, &mut work.state.lock(), Purpose::Growth);
}

/// For an unmount that can still be refused: logs what is held, into the reserve if need be.
pub(crate) fn save_held_stores(work: &Work) -> Result<()> {
    log_held_stores(work, &mut work.state.lock(), Purpose::Moving).map_err(|error| {
        let message = format!("{} wait in memory, and would be lost: {error}", held_kind(work));
        Error::new(ErrorKind::PendingEdits, message)
            .with_hint("make room, or delete those files; --lazy gives them up")
    })
}

/// For when the memory is about to go: logs what is held into the reserve, or reports its loss.
pub(crate) fn give_up_held_stores(work: &Work) {
    let state = &mut *work.state.lock();
    let Err(error) = log_held_stores(work, state, Purpose::Moving) else { return };
    for id in std::mem::take(&mut state.held_stores.by_node).into_keys().map(NodeId) {
        report_loss(work, state, id, &error);
        state.tree.release(id, 1);
    }
}

#[cfg(test)]
mod tests {
    use nix::errno::Errno;

    use super::*;
    use crate::work::ops::{self, AttrChange};
    use crate::work::testing::{commit, files, files_in, hold, new_branches, open, write_file};

    fn refuse(work: &Work, id: NodeId, offset: u64, data: &[u8]) -> Result<()> {
        hold_store(work, &mut work.state.lock(), id, offset, data, Errno::ENOSPC.into())
    }

    #[test]
    fn held_stores_are_read_cut_and_overwritten_in_order_and_a_snapshot_has_them() {
        let (branches, _scratch) = new_branches();
        let work = open(&branches, "main");
        write_file(&work, "file", b"0123456789");
        let id = hold(&work, "file");
        refuse(&work, id, 1, b"aaaa").unwrap();
        refuse(&work, id, 3, b"bbbbbb").unwrap();
        assert_eq!(ops::read(&work, id, 2, 100).unwrap(), "abbbbbb9");
        for size in [6, 8] {
            let resize = AttrChange { size: Some(size), ..AttrChange::default() };
            ops::set_attrs(&work, id, &resize).unwrap();
        }
        assert_eq!(files(&work), ["file=0aabbb\0\0"]);
        ops::write(&work, id, 2, b"c").unwrap();
        assert_eq!(work.held_bytes(), 0);

        refuse(&work, id, 6, b"dd").unwrap();
        assert_eq!(files_in(&work, &commit(&work)), ["file=0acbbbdd"]);
    }

    #[test]
    fn a_store_that_cannot_be_held_is_refused_and_is_one_incident() {
        let (branches, _scratch) = new_branches();
        let work = open(&branches, "main");
        write_file(&work, "file", b"0");
        let id = hold(&work, "file");
        for _ in 0..2 {
            assert!(refuse(&work, id, 0, b"beyond the end").unwrap_err().is(Errno::ENOSPC));
        }
        commit(&work);
        let incidents: Vec<_> = Incident::stored(work.store()).map(Result::unwrap).collect();
        assert_eq!(incidents.len(), 1);
        assert!(incidents[0].description.starts_with("stores through a mapping of work/file"));
    }
}
