//! The records of a mount's ledger.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::documents::Rendition;
use super::ino::Ino;
use super::inodes::{HeldNode, PathKey};
use super::node::ViewNode;
use super::open_files::Handle;
use super::top::Top;
use crate::error::Result;
use crate::object::{Content, Decoder, Encode, Encoder, Entry, Name, TreePath, malformed};
use crate::work::{ListedName, NodeId, Stale};

pub(super) enum Record {
    /// With the stored directory that is at the top, if one is.
    Top(Top, Option<Entry>),
    /// How many references the kernel has.
    Count(Ino, u64),
    Node(HeldNode),
    /// Where a node of `work/` has been seen.
    Place {
        node: NodeId,
        dir: NodeId,
        name: Name,
    },
    /// The same, in a listing of that directory. An offset of 0 says that the name is new, and has none.
    Listed(NodeId, ListedName),
    LastOffset(NodeId, u64),
    /// With no file, it has been closed.
    Open(Handle, Option<NodeId>),
    /// The kernel is yet to be told of this.
    Stale(Stale),
    /// It has been told of all that.
    Fresh,
    /// Whether stores to the file wait in memory.
    Stores(NodeId, bool),
}

impl Encode for Record {
    fn encode(&self, out: &mut Encoder) {
        match self {
            Self::Top(top, entry) => {
                let revs = top.revs.as_ref().map(|revs| revs.as_os_str().as_bytes());
                out.byte(b't').bytes(top.path.as_bytes()).put(&top.work());
                out.byte(top.is_private.into()).bytes(revs.unwrap_or_default()).put(entry)
            }
            Self::Count(ino, count) => out.byte(b'c').put(ino).uint(*count),
            Self::Node(held) => encode_node(out, held),
            Self::Place { node, dir, name } => out.byte(b'p').put(node).put(dir).put(name),
            Self::Listed(dir, ListedName { offset, name, id }) => {
                out.byte(b'l').put(dir).uint(*offset).put(name).put(id)
            }
            Self::LastOffset(dir, offset) => out.byte(b'e').put(dir).uint(*offset),
            Self::Open(handle, node) => out.byte(b'o').uint(handle.0).put(node),
            Self::Stale(Stale::Name(dir, name)) => out.byte(b'N').put(dir).put(name),
            Self::Stale(Stale::Directory(node)) => out.byte(b'D').put(node),
            Self::Stale(Stale::File(node)) => out.byte(b'F').put(node),
            Self::Stale(Stale::Attributes(node)) => out.byte(b'A').put(node),
            Self::Fresh => out.byte(b'f'),
            Self::Stores(node, are_held) => out.byte(b's').put(node).byte((*are_held).into()),
        };
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        // A copy, so that nothing keeps the whole ledger in memory.
        let name = |input: &mut Decoder| input.get::<Name>().map(|name| name.detached());
        Ok(match input.byte()? {
            b't' => {
                let mut top = Top::new(TreePath::parse(input.bytes()?)?, input.get()?);
                top.is_private = input.byte()? == 1;
                let revs = Some(input.bytes()?).filter(|revs| !revs.is_empty());
                top.revs = revs.map(|revs| OsString::from_vec(revs.into()).into());
                Self::Top(top, decode_entry(input)?)
            }
            b'c' => Self::Count(input.get()?, input.uint()?),
            b'n' => Self::Node(decode_node(input)?),
            b'p' => Self::Place { node: input.get()?, dir: input.get()?, name: name(input)? },
            b'l' => {
                let dir = input.get()?;
                Self::Listed(
                    dir,
                    ListedName { offset: input.uint()?, name: name(input)?, id: input.get()? },
                )
            }
            b'e' => Self::LastOffset(input.get()?, input.uint()?),
            b'o' => Self::Open(Handle(input.uint()?), input.get()?),
            b'N' => Self::Stale(Stale::Name(input.get()?, name(input)?)),
            b'D' => Self::Stale(Stale::Directory(input.get()?)),
            b'F' => Self::Stale(Stale::File(input.get()?)),
            b'A' => Self::Stale(Stale::Attributes(input.get()?)),
            b'f' => Self::Fresh,
            b's' => Self::Stores(input.get()?, input.byte()? == 1),
            _ => return Err(malformed("an unknown record in a mount's ledger")),
        })
    }
}

/// As `Record::Node`, of one that stays in the table.
pub(super) fn encode_node<'a>(out: &'a mut Encoder, held: &HeldNode) -> &'a mut Encoder {
    out.byte(b'n').raw(&held.hash.to_le_bytes()).raw(&held.path.0.to_le_bytes());
    out.bytes(held.names.as_bytes()).put(&held.last_ino).put(&held.parent).uint(held.holds);
    out.put(&held.rendition.as_ref().map(|it| (it.size, it.checksum)));
    match held.as_stored() {
        Some(entry) => out.byte(1).put(entry),
        None => out.byte(0),
    }
}

fn decode_node(input: &mut Decoder) -> Result<HeldNode> {
    let rendition = |(size, checksum)| Box::new(Rendition { size, checksum });
    Ok(HeldNode {
        hash: u64::from_le_bytes(input.array()?),
        path: PathKey(u64::from_le_bytes(input.array()?)),
        names: TreePath::parse(input.bytes()?)?,
        last_ino: input.get()?,
        parent: input.get()?,
        holds: input.uint()?,
        rendition: input.get::<Option<(u64, u32)>>()?.map(rendition),
        node: decode_entry(input)?.map(ViewNode::Stored),
        // It may be being read.
        was_opened: true,
        last_visit: 0,
        last_hold: 0,
    })
}

fn decode_entry(input: &mut Decoder) -> Result<Option<Entry>> {
    let mut entry: Option<Entry> = input.get()?;
    if let Some(Entry { content: Content::Symlink(target), .. }) = &mut entry {
        // A copy, as for a name.
        *target = target.to_vec().into();
    }
    Ok(entry)
}
