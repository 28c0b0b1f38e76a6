//! File data on its way into the log.

use std::sync::Arc;

use super::op::{Action, Op};
use super::record::RecordHeader;
use super::segment::{DataBlock, MAX_BLOCK_BYTES, Segment};
use crate::work::tree::extents::{Extent, Origin};
use crate::work::tree::node::NodeId;

/// Data with the checksum of each block, which can be worked out before the layer is locked.
pub(in crate::work) struct ChecksummedData<'a> {
    pub bytes: &'a [u8],
    checksums: Vec<u64>,
}

impl<'a> ChecksummedData<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, checksums: bytes.chunks(MAX_BLOCK_BYTES).map(DataBlock::checksum).collect() }
    }

    /// The operations that lay the data over the file `id` at `offset`.
    ///
    /// They point at where the data will lie, so it must go into the very next record of `segment`.
    pub fn lay_ops(&self, segment: &Arc<Segment>, id: NodeId, offset: u64) -> Vec<Op> {
        let data_start = segment.len() + RecordHeader::LEN as u64;
        let mut ops = Vec::with_capacity(self.checksums.len());
        let mut done = 0;
        for (bytes, &checksum) in self.bytes.chunks(MAX_BLOCK_BYTES).zip(&self.checksums) {
            let len = bytes.len() as u64;
            let block = DataBlock {
                segment: segment.clone(),
                offset: data_start + done,
                len: len as u32,
                checksum,
            };
            let extent = Extent { origin: Origin::Logged(block), skip: 0, len };
            ops.push(Action::Lay { offset: offset + done, extent }.on(id));
            done += len;
        }
        ops
    }
}
