//! Objects that are compressed together, so that each profits from its neighbours.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::OnceLock;

use bytes::Bytes;
use zstd::bulk::{Compressor, Decompressor};

use crate::error::Result;
use crate::object::{Decoder, Encode, Encoder, Id, MAX_OBJECT, Object, ObjectKind, malformed};

/// The most that a group holds uncompressed, and so the most work that one read can cause.
const MAX_GROUP: usize = 2 * MAX_OBJECT;
const MAX_MEMBERS: usize = 1 << 20;

const PLAIN: u8 = 0;
const ZSTD: u8 = 1;

/// Groups are numbered in the order written, which is the order of a walk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct GroupNo(pub u64);

impl GroupNo {
    pub fn key(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    pub fn from_key(key: &[u8]) -> Result<Self> {
        key.try_into()
            .map(|key| Self(u64::from_be_bytes(key)))
            .map_err(|_| malformed("a group key"))
    }
}

/// Where an object is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub group: GroupNo,
    pub member: u32,
    /// Lets a walk pass over file data without reading it.
    pub is_chunk: bool,
}

impl Encode for Place {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.group.0).put(&(self.member << 1 | u32::from(self.is_chunk)));
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let (group, member): (_, u32) = (GroupNo(input.uint()?), input.get()?);
        Ok(Self { group, member: member >> 1, is_chunk: member & 1 == 1 })
    }
}

/// How much is left to gain by packing a group's members again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Packing {
    /// As a writer left it.
    Quick,
    /// Nothing, until one of its members gets a new version.
    Tight,
    /// Nothing: the versions of one thing fill it.
    Full,
}

/// What is known of a group without reading it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Summary {
    pub members: u32,
    pub bytes: u64,
    pub packing: Packing,
}

impl Encode for Summary {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.members).uint(self.bytes).byte(self.packing as u8);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let (members, bytes) = (input.get()?, input.uint()?);
        let packing = [Packing::Quick, Packing::Tight, Packing::Full][input.bounded::<usize>(2)?];
        Ok(Self { members, bytes, packing })
    }
}

/// A decompressed group.
pub(super) struct Group {
    content: Bytes,
    members: Vec<Member>,
    stored_len: usize,
}

struct Member {
    kind: ObjectKind,
    range: Range<usize>,
    /// What the bytes hash to, once somebody has asked.
    id: OnceLock<Id>,
}

thread_local! {
    static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

impl Group {
    /// The stored form of these objects, compressed at the given zstd level.
    pub fn pack<'a>(
        objects: impl Iterator<Item = &'a Object> + Clone,
        level: i32,
    ) -> Result<Vec<u8>> {
        let mut table = Encoder::default();
        table.uint(objects.clone().count() as u64);
        objects.clone().for_each(|o| _ = table.byte(o.kind as u8).uint(o.payload.len() as u64));
        let payloads: Vec<&[u8]> = objects.map(|object| &object.payload[..]).collect();
        let mut plain = [&[&table.0[..]], &payloads[..], &[&[PLAIN]]].concat().concat();
        let mut packed = COMPRESSOR.with_borrow_mut(|compressor| {
            compressor.set_compression_level(level)?;
            compressor.compress(&plain[..plain.len() - 1])
        })?;
        if packed.len() + 1 < plain.len() {
            packed.push(ZSTD);
            plain = packed;
        }
        Ok(plain)
    }

    pub fn unpack(stored: &[u8]) -> Result<Self> {
        let content: Bytes = match stored.split_last() {
            Some((&PLAIN, content)) => Bytes::copy_from_slice(content),
            Some((&ZSTD, frame)) => {
                let size = zstd::zstd_safe::get_frame_content_size(frame).ok().flatten();
                let size = size.filter(|size| *size <= MAX_GROUP as u64);
                let size = size.ok_or_else(|| malformed("a group's size"))? as usize;
                let content = DECOMPRESSOR.with_borrow_mut(|d| d.decompress(frame, size));
                content.map_err(|_| malformed("a group that does not decompress"))?.into()
            }
            _ => return Err(malformed("a group with an unknown compression")),
        };
        let mut input = Decoder::new(content.clone());
        let table: Vec<(ObjectKind, usize)> = (0..input.bounded::<usize>(MAX_MEMBERS as u64)?)
            .map(|_| Ok((ObjectKind::from_tag(input.byte()?)?, input.bounded(MAX_OBJECT as u64)?)))
            .collect::<Result<_>>()?;
        let mut end = content.len() - input.remaining();
        let member = |(kind, length)| {
            end += length;
            Member { kind, range: end - length..end, id: OnceLock::new() }
        };
        let members = table.into_iter().map(member).collect();
        if end != content.len() {
            return Err(malformed("a group whose members do not fill it"));
        }
        Ok(Self { content, members, stored_len: stored.len() })
    }

    pub fn weight(&self) -> usize {
        self.content.len() + self.members.len() * size_of::<Member>() + 128
    }

    pub fn stored_len(&self) -> usize {
        self.stored_len
    }

    /// Whether compressing a stored group gained nothing.
    pub fn is_incompressible(stored: &[u8]) -> bool {
        stored.last() == Some(&PLAIN)
    }

    pub fn len(&self) -> u32 {
        self.members.len() as u32
    }

    /// A member, with the id that its bytes have under `hash`.
    pub fn member(&self, index: u32, hash: super::objects::Hash) -> Option<(Id, Object)> {
        let member = self.members.get(index as usize)?;
        let payload = self.content.slice(member.range.clone());
        let id = *member.id.get_or_init(|| hash(member.kind, &payload));
        Some((id, Object { kind: member.kind, payload }))
    }
}
