//! File contents in `work/`: reading, writing, holes and copies that share data.
//!
//! Offsets and lengths are in bytes.

use std::ops::Range;

use bytes::Bytes;
use nix::errno::Errno;

use super::attributes::drop_capabilities;
use super::revive::revive_if_replaced;
use crate::error::Result;
use crate::object::{FileRef, SeekTarget, Time};
use crate::store::Purpose;
use crate::work::held_stores::{hold_store, lay_over, log_held_stores_of};
use crate::work::layer::Work;
use crate::work::log::data::ChecksummedData;
use crate::work::log::op::{Action, Op};
use crate::work::state::LayerState;
use crate::work::tree::extents::{Extent, FileBody, MAX_FILE_BYTES, Origin};
use crate::work::tree::node::NodeId;

/// One copy request lays at most this many extents, and reports a short count beyond that.
const MAX_COPIED_EXTENTS: usize = 4096;
/// The most that `begin_modification` returns, and one for the data.
const USUAL_OPS: usize = 4;

/// What `copy` reads from.
#[derive(Clone, Copy)]
pub(crate) enum CopySource {
    /// A file of a revision.
    Stored(FileRef),
    /// A file in `work/`.
    Node(NodeId),
}

/// Up to `len` bytes from `offset` on. There are fewer only at the end of the file.
pub(crate) fn read(work: &Work, id: NodeId, offset: u64, len: usize) -> Result<Bytes> {
    let range = offset..offset.saturating_add(len as u64);
    loop {
        // The bytes are read with the layer unlocked. No write alters what is in the log, so they
        // are those of this instant.
        let state = work.state.lock();
        let extents: Vec<Extent> = state.tree.file(id)?.extents(range.clone()).collect();
        let held = state.held_stores.within(id, range.clone());
        drop(state);
        match read_extents(work, &extents) {
            Ok(bytes) => return Ok(lay_over(bytes, offset, &held)),
            // Log cleaning may have moved the data, and cut off the place where it was.
            Err(_) if has_moved(work, id, &extents, range.clone())? => {}
            Err(error) => return Err(error),
        }
    }
}

fn read_extents(work: &Work, extents: &[Extent]) -> Result<Bytes> {
    if let [Extent { origin: Origin::Stored(file), skip, len }] = extents[..] {
        // This can hand out a cached chunk with no copy.
        return file.read(work.store(), skip, len as usize);
    }
    let mut bytes = Vec::new();
    for extent in extents {
        extent.append_to(&mut bytes, work.store())?;
    }
    Ok(bytes.into())
}

/// Whether `range` of the file no longer lies in the blocks of `extents`.
fn has_moved(work: &Work, id: NodeId, extents: &[Extent], range: Range<u64>) -> Result<bool> {
    let place = |extent: &Extent| extent.block().map(|block| (block.segment.number, block.offset));
    let state = work.state.lock();
    let now = state.tree.file(id)?.extents(range).map(|extent| place(&extent));
    Ok(!now.eq(extents.iter().map(place)))
}

/// Writes all of `data`, or none of it.
pub(crate) fn write(work: &Work, id: NodeId, offset: u64, data: &[u8]) -> Result<()> {
    let data = ChecksummedData::new(data);
    work.with_cleaning(|| {
        work.store().room().require(data.bytes.len() as u64)?;
        let state = &mut *work.state.lock();
        log_held_stores_of(work, state, id)?;
        log_write(work, state, (id, offset), &data, Purpose::Growth)
    })
}

/// As `write`, for pages that were stored to through a mapping. The program has gone on by now, and
/// would hear of a failure only if it asked. So what the disk refuses is held in memory.
///
/// On a fast mount they may be any writes. Those fail even if they are held, so that `close` does.
pub(crate) fn write_back(work: &Work, id: NodeId, offset: u64, data: &[u8]) -> Result<()> {
    let Err(error) = write(work, id, offset, data) else { return Ok(()) };
    let state = &mut *work.state.lock();
    if !work.is_fast() {
        return hold_store(work, state, id, offset, data, error);
    }
    // Only what lies within the file can be held. If it cannot grow, the loss is reported next.
    _ = checked_end(offset, data.len() as u64).and_then(|end| grow(work, state, id, end));
    hold_store(work, state, id, offset, data, error.clone())?;
    Err(error)
}

/// Logs what is held for a file, or fails for the lack of room.
pub(crate) fn require_nothing_held(work: &Work, id: NodeId) -> Result<()> {
    work.with_cleaning(|| log_held_stores_of(work, &mut work.state.lock(), id))
}

pub(in crate::work) fn log_write(
    work: &Work,
    state: &mut LayerState,
    (id, offset): (NodeId, u64),
    data: &ChecksummedData,
    purpose: Purpose,
) -> Result<()> {
    let end = checked_end(offset, data.bytes.len() as u64)?;
    let ops = begin_modification(work, state, id, end)?;
    state.write(ops, (id, offset), data, purpose)
}

/// Makes the file at least `size` long. Space is not reserved, since data is never stored in place.
pub(crate) fn extend(work: &Work, id: NodeId, size: u64) -> Result<()> {
    grow(work, &mut work.state.lock(), id, checked_end(0, size)?)
}

fn grow(work: &Work, state: &mut LayerState, id: NodeId, size: u64) -> Result<()> {
    let ops = begin_modification(work, state, id, size)?;
    state.change(ops)
}

/// Makes `range` a hole. The file grows to hold it unless `keep_size`.
pub(crate) fn zero(work: &Work, id: NodeId, range: Range<u64>, keep_size: bool) -> Result<()> {
    let state = &mut *work.state.lock();
    let end = checked_end(0, range.end)?;
    log_held_stores_of(work, state, id)?;
    let min_size = if keep_size { 0 } else { end };
    let mut ops = begin_modification(work, state, id, min_size)?;
    // What lies beyond the old size reads as zeros already.
    let old_size = state.tree.file(id)?.size;
    let len = end.min(old_size).saturating_sub(range.start);
    ops.push(Action::Lay { offset: range.start, extent: Extent::zeros(len) }.on(id));
    state.change(ops)
}

/// Makes `range` of `source` appear at `offset` in the file `id` with no data copied, and returns
/// how many bytes that was.
pub(crate) fn copy(
    work: &Work,
    source: CopySource,
    range: Range<u64>,
    (id, mut offset): (NodeId, u64),
) -> Result<u64> {
    // It keeps garbage collection off the source until the layer refers to that.
    let writer = work.store().writer();
    if let CopySource::Stored(file) = source
        && !work.store().has_whole(&writer, file.id.0)?
    {
        // The kernel then copies the bytes itself, as far as they can be read.
        return Err(Errno::EXDEV.into());
    }
    let state = &mut *work.state.lock();
    log_held_stores_of(work, state, id)?;
    let extents: Vec<Extent> = match source {
        CopySource::Stored(file) => FileBody::new(file).extents(range).collect(),
        CopySource::Node(from) => {
            log_held_stores_of(work, state, from)?;
            state.tree.file(from)?.extents(range).take(MAX_COPIED_EXTENTS).collect()
        }
    };
    let len = extents.iter().map(|extent| extent.len).sum();
    if len == 0 {
        return Ok(0);
    }
    let end = checked_end(offset, len)?;
    let mut ops = begin_modification(work, state, id, end)?;
    for extent in extents {
        let next_offset = offset + extent.len;
        ops.push(Action::Lay { offset, extent }.on(id));
        offset = next_offset;
    }
    state.change(ops)?;
    Ok(len)
}

/// The first offset from `offset` on that is in a hole, or in data. `None` if
/// there is none before the end of the file.
pub(crate) fn seek(
    work: &Work,
    id: NodeId,
    offset: u64,
    target: SeekTarget,
) -> Result<Option<u64>> {
    let state = work.state.lock();
    if state.held_stores.has_any_for(id) {
        // They may lie in a hole. It is always right to say that there is none.
        let size = state.tree.file(id)?.size;
        return Ok((target == SeekTarget::Data && offset < size).then_some(offset));
    }
    // A shared node does not change, so the search needs no lock.
    let node = state.tree.slot(id)?.node.clone();
    drop(state);
    let file = node.as_file().ok_or(Errno::EINVAL)?;
    let mut extent_start = offset;
    for extent in file.extents(offset..u64::MAX) {
        match &extent.origin {
            Origin::Zeros if target == SeekTarget::Hole => return Ok(Some(extent_start)),
            Origin::Logged(_) if target == SeekTarget::Data => return Ok(Some(extent_start)),
            Origin::Zeros | Origin::Logged(_) => {}
            Origin::Stored(stored) => {
                if let Some(found) = stored.seek(work.store(), extent.range(), target)? {
                    return Ok(Some(extent_start + (found - extent.skip)));
                }
            }
        }
        extent_start += extent.len;
    }
    Ok(None)
}

/// Prepares a file, and returns the operations that go with any change of its contents: it loses
/// its capabilities, gets a new mtime, and grows to `min_size`.
fn begin_modification(
    work: &Work,
    state: &mut LayerState,
    id: NodeId,
    min_size: u64,
) -> Result<Vec<Op>> {
    let grows = min_size > state.tree.file(id)?.size;
    work.prepare(state, &[id])?;
    let mut ops = Vec::with_capacity(USUAL_OPS);
    if work.is_fast() {
        // The kernel saw to the capabilities and the time when the program made the change.
        revive_if_replaced(work, state, id)?;
    } else {
        let mut meta = state.tree.node(id)?.meta.clone();
        if drop_capabilities(&mut meta.attrs) {
            ops.push(Action::SetMeta(meta).on(id));
        }
        ops.push(Action::Modified(Time::now()).on(id));
    }
    if grows {
        ops.push(Action::Resize(min_size).on(id));
    }
    Ok(ops)
}

/// `offset + len`, or `EFBIG` if no file can be that long.
fn checked_end(offset: u64, len: u64) -> Result<u64> {
    match offset.checked_add(len) {
        Some(end) if end <= MAX_FILE_BYTES => Ok(end),
        _ => Err(Errno::EFBIG.into()),
    }
}
