//! The changes that the log and checkpoints record. Replay applies them as the live tree did.

use super::extents::{Extent, Origin};
use super::log::Log;
use super::node::{Meta, NodeId};
use super::segment::{Block, MAX_BLOCK};
use crate::error::Result;
use crate::object::{Content, Decoder, Encode, Encoder, Link, LinkId, Name, Time, malformed};

const MAX_OFFSET: u64 = i64::MAX as u64;

#[derive(Debug)]
pub(super) struct Op {
    pub node: NodeId,
    pub action: Action,
}

#[derive(Debug)]
pub(super) enum Action {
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
    Count(i64, i64),
    /// Lays an extent over the file at an offset.
    Lay(u64, Extent),
    Resize(u64),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Binding {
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
    pub fn block(&self) -> Option<&Block> {
        if let Action::Lay(_, extent) = &self.action { extent.block() } else { None }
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
            Action::Count(entries, subdirs) => out.byte(b'n').int(*entries).int(*subdirs),
            Action::Resize(size) => out.byte(b'r').uint(*size),
            Action::Lay(offset, Extent { origin, skip, len }) => {
                out.byte(b'l').uint(*offset).uint(*len).uint(*skip);
                match origin {
                    Origin::Zeros => out.byte(0),
                    Origin::Stored(file) => out.byte(1).put(file),
                    Origin::Logged(Block { segment, at, len, checksum }) => out
                        .byte(2)
                        .uint(segment.number)
                        .uint(*at)
                        .put(len)
                        .raw(&checksum.to_le_bytes()),
                }
            }
        };
    }

    pub fn decode_all(bytes: impl Into<bytes::Bytes>, log: &Log) -> Result<Vec<Self>> {
        let input = &mut Decoder::new(bytes.into());
        std::iter::from_fn(|| (!input.is_empty()).then(|| Self::decode(input, log))).collect()
    }

    fn decode(input: &mut Decoder, log: &Log) -> Result<Self> {
        let node = |input: &mut Decoder| input.bounded(1 << 61).map(NodeId);
        let name = |input: &mut Decoder| input.get().map(|name: Name| name.detached());
        let subject = node(input)?;
        let action = match input.byte()? {
            b'a' => Action::Adopt(input.get()?, input.get()?),
            b's' => Action::SetMeta(input.get()?),
            b'm' => Action::Modified(input.get()?),
            b'c' => Action::Changed(input.get()?),
            b'b' => Action::Bind(name(input)?, Binding::Node(node(input)?)),
            b'h' => Action::Bind(name(input)?, Binding::Hidden),
            b'u' => Action::Bind(name(input)?, Binding::Absent),
            b'n' => Action::Count(input.int()?, input.int()?),
            b'r' => Action::Resize(input.bounded(MAX_OFFSET)?),
            b'l' => {
                let offset = input.bounded(MAX_OFFSET)?;
                Action::Lay(offset, decode_extent(input, MAX_OFFSET - offset, log)?)
            }
            _ => return Err(malformed("an unknown operation on pending edits")),
        };
        Ok(action.on(subject))
    }
}

fn decode_extent(input: &mut Decoder, max_len: u64, log: &Log) -> Result<Extent> {
    let (len, skip): (u64, u64) = (input.bounded(max_len)?, input.bounded(MAX_OFFSET)?);
    let (origin, available) = match input.byte()? {
        0 => (Origin::Zeros, u64::MAX),
        1 => input.get().map(|file| (Origin::Stored(file), file.size))?,
        2 => {
            let (segment, at) = (log.segment(input.uint()?), input.uint()?);
            let (len, checksum) =
                (input.bounded(MAX_BLOCK as u64)?, u64::from_le_bytes(input.array()?));
            (Origin::Logged(Block { segment, at, len, checksum }), len.into())
        }
        _ => return Err(malformed("an unknown kind of extent")),
    };
    if skip + len > available {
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
        Ok(Self {
            attrs: input.get()?,
            atime: input.get()?,
            ctime: input.get()?,
            link: input.get::<Option<_>>()?.map(|(id, count)| Link { id: LinkId(id), count }),
        })
    }
}
