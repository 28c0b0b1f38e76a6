//! File contents in `work/`: reading, writing, holes and copies that share data.

use std::ops::Range;

use bytes::Bytes;
use nix::errno::Errno;

use super::attributes::drop_privileges;
use crate::error::Result;
use crate::object::{FileRef, Time};
use crate::store::Store;
use crate::work::extents::{Extent, FileBody, Origin};
use crate::work::layer::{State, Work};
use crate::work::node::NodeId;
use crate::work::op::{Action, Op};
use crate::work::segment::{Block, MAX_BLOCK};

/// One copy request lays at most this many extents, and reports a short count beyond that.
const MAX_COPIED_EXTENTS: usize = 4096;

/// What `copy` reads from.
#[derive(Clone, Copy)]
pub(crate) enum CopySource {
    Stored(FileRef),
    Node(NodeId),
}

pub(crate) fn read(work: &Work, id: NodeId, offset: u64, len: usize) -> Result<Bytes> {
    let range = offset..offset.saturating_add(len as u64);
    let extents: Vec<Extent> = work.state.lock().file(id)?.extents(range).collect();
    if let [Extent { origin: Origin::Stored(file), skip, len }] = extents[..] {
        return file.read(work.store(), skip, len as usize);
    }
    let mut out = Vec::new();
    extents.iter().try_for_each(|extent| extent.append_to(&mut out, work.store()))?;
    Ok(out.into())
}

/// Writes all of `data`. `drop_setid` is set if the writer may not keep setuid and setgid bits.
pub(crate) fn write(
    work: &Work,
    id: NodeId,
    offset: u64,
    data: &[u8],
    drop_setid: bool,
) -> Result<()> {
    let end = end_of(offset, data.len() as u64)?;
    work.store().dir().require_room(Store::RESERVE + data.len() as u64)?;
    let data = Checksummed::new(data);
    let state = &mut *work.state.lock();
    let mut ops = modify(work, state, id, end, drop_setid)?;
    ops.extend(state.lay_data(id, offset, &data)?);
    state.change(ops, data.bytes)
}

/// Makes the file at least `size` long. Space is not reserved, since data is never stored in place.
pub(crate) fn extend(work: &Work, id: NodeId, size: u64, drop_setid: bool) -> Result<()> {
    let state = &mut *work.state.lock();
    let ops = modify(work, state, id, end_of(size, 0)?, drop_setid)?;
    state.change(ops, &[])
}

/// Makes `range` a hole. The file grows to hold it unless `keep_size`.
pub(crate) fn zero(
    work: &Work,
    id: NodeId,
    range: Range<u64>,
    keep_size: bool,
    drop_setid: bool,
) -> Result<()> {
    let state = &mut *work.state.lock();
    let end = end_of(range.end, 0)?;
    let mut ops = modify(work, state, id, if keep_size { 0 } else { end }, drop_setid)?;
    let len = end.min(state.file(id)?.size).saturating_sub(range.start);
    ops.push(Action::Lay(range.start, Extent::zeros(len)).on(id));
    state.change(ops, &[])
}

/// Makes `range` of `source` appear at `offset` in `id` with no data copied, and returns how
/// many bytes that was.
pub(crate) fn copy(
    work: &Work,
    source: CopySource,
    range: Range<u64>,
    (id, offset): (NodeId, u64),
    drop_setid: bool,
) -> Result<u64> {
    let state = &mut *work.state.lock();
    let extents: Vec<Extent> = match source {
        CopySource::Stored(file) => FileBody::new(file).extents(range).collect(),
        CopySource::Node(from) => {
            state.file(from)?.extents(range).take(MAX_COPIED_EXTENTS).collect()
        }
    };
    let len = extents.iter().map(|extent| extent.len).sum();
    if len == 0 {
        return Ok(0);
    }
    let (mut ops, mut at) = (modify(work, state, id, end_of(offset, len)?, drop_setid)?, offset);
    for extent in extents {
        at += extent.len;
        ops.push(Action::Lay(at - extent.len, extent).on(id));
    }
    state.change(ops, &[]).map(|()| len)
}

/// The first offset from `offset` on that is in a hole if `hole`, and in data if not.
pub(crate) fn seek(work: &Work, id: NodeId, offset: u64, hole: bool) -> Result<Option<u64>> {
    let node = work.state.lock().tree.slot(id)?.node.clone();
    let mut at = offset;
    for extent in node.as_file().ok_or(Errno::EINVAL)?.extents(offset..u64::MAX) {
        let found = match &extent.origin {
            Origin::Stored(file) => {
                file.seek(work.store(), extent.range(), hole)?.map(|o| o - extent.skip)
            }
            origin => (matches!(origin, Origin::Zeros) == hole).then_some(0),
        };
        if let Some(into) = found {
            return Ok(Some(at + into));
        }
        at += extent.len;
    }
    Ok(None)
}

/// Prepares a file, and returns the operations that go with any change of its contents.
fn modify(
    work: &Work,
    state: &mut State,
    id: NodeId,
    min_size: u64,
    drop_setid: bool,
) -> Result<Vec<Op>> {
    let grows = min_size > state.file(id)?.size;
    work.prepare(state, &[id])?;
    let mut meta = state.tree.node(id)?.meta.clone();
    let mut ops = Vec::with_capacity(4);
    ops.extend(drop_privileges(&mut meta.attrs, drop_setid).then(|| Action::SetMeta(meta).on(id)));
    ops.push(Action::Modified(Time::now()).on(id));
    ops.extend(grows.then(|| Action::Resize(min_size).on(id)));
    Ok(ops)
}

/// Data with the checksum of each block, which is worked out before the layer is locked.
pub(in crate::work) struct Checksummed<'a> {
    pub bytes: &'a [u8],
    checksums: Vec<u64>,
}

impl<'a> Checksummed<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, checksums: bytes.chunks(MAX_BLOCK).map(Block::checksum).collect() }
    }
}

impl State {
    pub(in crate::work) fn file(&self, id: NodeId) -> Result<&FileBody> {
        self.tree.node(id)?.as_file().ok_or_else(|| Errno::EINVAL.into())
    }

    /// The operations that lay `data` at `offset`, provided that it goes into the very next record.
    pub(in crate::work) fn lay_data(
        &mut self,
        id: NodeId,
        offset: u64,
        data: &Checksummed,
    ) -> Result<Vec<Op>> {
        let (segment, start) = self.log.next_data()?;
        let blocks =
            data.bytes.chunks(MAX_BLOCK).zip(&data.checksums).zip((0..).step_by(MAX_BLOCK));
        let lay = |((bytes, &checksum), into): ((&[u8], &u64), u64)| {
            let block = Block {
                segment: segment.clone(),
                at: start + into,
                len: bytes.len() as u32,
                checksum,
            };
            let extent = Extent { origin: Origin::Logged(block), skip: 0, len: bytes.len() as u64 };
            Action::Lay(offset + into, extent).on(id)
        };
        Ok(blocks.map(lay).collect())
    }
}

fn end_of(offset: u64, len: u64) -> Result<u64> {
    offset.checked_add(len).filter(|end| *end <= i64::MAX as u64).ok_or_else(|| Errno::EFBIG.into())
}
