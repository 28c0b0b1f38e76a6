//! The changes that the log and checkpoints record, and their encoding.
//!
//! An operation holds its outcome, such as the time that it sets, so replay gives the same tree.

use bytes::Bytes;

use super::append::Log;
use super::segment::{DataBlock, MAX_BLOCK_BYTES};
use crate::error::Result;
use crate::object::{
    Content, Decoder, Encode, Encoder, FileRef, Link, LinkId, Name, Time, malformed,
};
use crate::work::tree::extents::{Extent, MAX_FILE_BYTES, Origin};
use crate::work::tree::node::{Meta, NodeId};
use crate::work::tree::receipts::{Receipt, RequestId};

/// One change to one node.
#[derive(Debug)]
pub(in crate::work) struct Op {
    pub node: NodeId,
    pub action: Action,
}

#[derive(Debug)]
pub(in crate::work) enum Action {
    /// The node is pending from now on, and starts from this stored content.
    Adopt(Meta, Content),
    SetMeta(Meta),
    /// Sets the mtime and the ctime.
    Modified(Time),
    /// Sets the ctime.
    Changed(Time),
    /// Sets what a name in this directory leads to.
    Bind(Name, Binding),
    /// Adds to the directory's numbers of entries and of subdirectories.
    Count {
        entries: i64,
        subdirs: i64,
    },
    /// Lays an extent over the file. Its size stays as it is.
    Lay {
        offset: u64,
        extent: Extent,
    },
    /// Sets the file's size, in bytes.
    Resize(u64),
    /// Says when the directory arrived whole.
    Since(Time),
    /// The node has lost its names to a change of the base.
    Replaced,
    /// The record that has this was made for a request, and that made or changed the node.
    Done(Receipt),
}

/// What a name leads to.
#[derive(Clone, Copy, Debug)]
pub(in crate::work) enum Binding {
    Node(NodeId),
    /// The name is gone, though the stored directory has it.
    Hidden,
    /// The name is gone, and the stored directory never had it.
    Absent,
}

impl Action {
    pub fn on(self, node: NodeId) -> Op {
        Op { node, action: self }
    }
}

impl Op {
    /// The data in the log that the operation refers to.
    pub(super) fn block(&self) -> Option<&DataBlock> {
        match &self.action {
            Action::Lay { extent, .. } => extent.block(),
            _ => None,
        }
    }

    pub fn encode(&self, out: &mut Encoder) {
        out.uint(self.node.0);
        match &self.action {
            Action::Adopt(meta, content) => out.byte(b'a').put(meta).put(content),
            Action::SetMeta(meta) => out.byte(b's').put(meta),
            Action::Modified(time) => out.byte(b'm').put(time),
            Action::Changed(time) => out.byte(b'c').put(time),
            Action::Bind(name, Binding::Node(child)) => out.byte(b'b').put(name).uint(child.0),
            Action::Bind(name, Binding::Hidden) => out.byte(b'h').put(name),
            Action::Bind(name, Binding::Absent) => out.byte(b'u').put(name),
            Action::Count { entries, subdirs } => out.byte(b'n').int(*entries).int(*subdirs),
            Action::Resize(size) => out.byte(b'r').uint(*size),
            Action::Since(time) => out.byte(b't').put(time),
            Action::Replaced => out.byte(b'p'),
            Action::Done(Receipt { request, thread }) => {
                out.byte(b'd').put(&request.mount).uint(request.number).put(thread)
            }
            Action::Lay { offset, extent } => {
                out.byte(b'l').uint(*offset);
                encode_extent(out, extent)
            }
        };
    }

    /// The operations that fill `bytes`. Their data lies in `log`, and is not read.
    pub(super) fn decode_all(bytes: impl Into<Bytes>, log: &Log) -> Result<Vec<Self>> {
        let mut input = Decoder::new(bytes.into());
        let mut ops = Vec::new();
        while !input.is_empty() {
            ops.push(Self::decode(&mut input, log)?);
        }
        Ok(ops)
    }

    fn decode(input: &mut Decoder, log: &Log) -> Result<Self> {
        let node: NodeId = input.get()?;
        let action = match input.byte()? {
            b'a' => Action::Adopt(input.get()?, input.get()?),
            b's' => Action::SetMeta(input.get()?),
            b'm' => Action::Modified(input.get()?),
            b'c' => Action::Changed(input.get()?),
            b'b' => Action::Bind(decode_name(input)?, Binding::Node(input.get()?)),
            b'h' => Action::Bind(decode_name(input)?, Binding::Hidden),
            b'u' => Action::Bind(decode_name(input)?, Binding::Absent),
            b'n' => Action::Count { entries: input.int()?, subdirs: input.int()? },
            b'r' => Action::Resize(input.bounded(MAX_FILE_BYTES)?),
            b't' => Action::Since(input.get()?),
            b'p' => Action::Replaced,
            b'd' => {
                let request = RequestId { mount: input.get()?, number: input.uint()? };
                Action::Done(Receipt { request, thread: input.get()? })
            }
            b'l' => {
                let offset = input.bounded(MAX_FILE_BYTES)?;
                let extent = decode_extent(input, MAX_FILE_BYTES - offset, log)?;
                Action::Lay { offset, extent }
            }
            _ => return Err(malformed("an unknown operation on pending edits")),
        };
        Ok(action.on(node))
    }
}

/// The name is a copy, so that it does not keep a whole checkpoint in memory.
fn decode_name(input: &mut Decoder) -> Result<Name> {
    Ok(input.get::<Name>()?.detached())
}

fn encode_extent<'a>(out: &'a mut Encoder, extent: &Extent) -> &'a mut Encoder {
    out.uint(extent.len).uint(extent.skip);
    match &extent.origin {
        Origin::Zeros => out.byte(0),
        Origin::Stored(file) => out.byte(1).put(file),
        Origin::Logged(block) => {
            out.byte(2).uint(block.segment.number).uint(block.offset).put(&block.len);
            out.raw(&block.checksum.to_le_bytes())
        }
    }
}

fn decode_extent(input: &mut Decoder, max_len: u64, log: &Log) -> Result<Extent> {
    let len: u64 = input.bounded(max_len)?;
    let skip: u64 = input.bounded(MAX_FILE_BYTES)?;
    let origin = match input.byte()? {
        0 => Origin::Zeros,
        1 => Origin::Stored(input.get::<FileRef>()?),
        2 => Origin::Logged(DataBlock {
            segment: log.segment(input.uint()?),
            offset: input.uint()?,
            len: input.bounded(MAX_BLOCK_BYTES as u64)?,
            checksum: u64::from_le_bytes(input.array()?),
        }),
        _ => return Err(malformed("an unknown kind of extent")),
    };
    let origin_len = match &origin {
        Origin::Zeros => u64::MAX,
        Origin::Stored(file) => file.size,
        Origin::Logged(block) => block.len.into(),
    };
    // Both are below 2^63, so the sum fits. Reading an extent relies on this check.
    if skip + len > origin_len {
        return Err(malformed("an extent that is longer than its origin"));
    }
    Ok(Extent { origin, skip, len })
}

impl Encode for Meta {
    fn encode(&self, out: &mut Encoder) {
        let link = self.link.map(|link| (link.id.0, link.count));
        out.put(&self.attrs).put(&self.atime).put(&self.ctime).put(&link);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let attrs = input.get()?;
        let atime = input.get()?;
        let ctime = input.get()?;
        let link: Option<(u64, u32)> = input.get()?;
        let link = link.map(|(id, count)| Link { id: LinkId(id), count });
        Ok(Self { attrs, atime, ctime, link })
    }
}
