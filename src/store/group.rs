//! Objects that are compressed together, so that each profits from its neighbours.
//!
//! `docs/format.md` has the stored form. No stored bytes, however damaged, make unpacking panic or
//! take more than a bounded amount of memory.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe::get_frame_content_size;

use super::hash::Hash;
use super::weave::{self, WeavePool};
use crate::error::Result;
use crate::object::{Decoder, Encoder, Id, MAX_OBJECT, Object, ObjectKind, malformed};

/// The most that a group holds uncompressed, and so the most work that one read can cause.
const MAX_GROUP_BYTES: usize = 2 * MAX_OBJECT;
const MAX_MEMBERS: usize = 1 << 20;

/// The flags in a stored group's last byte.
const ZSTD: u8 = 1;
const WOVEN: u8 = 2;

/// The zstd level of writers.
pub(super) const QUICK_LEVEL: i32 = 2;
/// A higher level is tried only if the quick one saves more than one part in this many.
const MIN_SAVING_SHARE: usize = 50;
/// Room for the count of members.
const COUNT_BYTES: usize = 8;
/// A kind, and a length of up to `MAX_OBJECT`.
const MAX_ROW_BYTES: u64 = 5;
/// An estimate of the memory that a cached group takes beside its content and its members.
const GROUP_OVERHEAD_BYTES: usize = 128;

/// How the members lie in a group.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum GroupLayout {
    /// One after the other.
    Concatenated,
    /// For versions of each other: what they share is stored once. See [`weave`].
    Woven,
}

/// A decompressed group.
pub(super) struct Group {
    content: Bytes,
    members: Vec<GroupMember>,
    /// If there is one, `content` has recipes for the members in place of their bytes.
    pool: Option<Bytes>,
}

struct GroupMember {
    kind: ObjectKind,
    range: Range<usize>,
    /// What the bytes hash to, once somebody has asked.
    id: OnceLock<Id>,
}

thread_local! {
    static COMPRESSOR: RefCell<Compressor<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// A group that is being put together.
pub(super) struct Packer {
    count: u64,
    /// The kind and the length of each body.
    table: Encoder,
    bodies: Vec<u8>,
    pool: Option<WeavePool>,
}

impl Packer {
    pub fn new(layout: GroupLayout) -> Self {
        let pool = match layout {
            GroupLayout::Concatenated => None,
            GroupLayout::Woven => Some(WeavePool::new()),
        };
        Self { count: 0, table: Encoder::default(), bodies: Vec::new(), pool }
    }

    pub fn add(&mut self, object: &Object) {
        let recipe = self.pool.as_mut().map(|pool| pool.add(&object.payload));
        let body = recipe.as_deref().unwrap_or(&object.payload);
        self.table.byte(object.kind as u8).uint(body.len() as u64);
        self.bodies.extend_from_slice(body);
        self.count += 1;
    }

    /// The uncompressed bytes so far.
    pub fn size(&self) -> usize {
        self.table.0.len()
            + self.bodies.len()
            + self.pool.as_ref().map_or(0, |pool| pool.bytes.len())
    }

    /// The stored form, compressed at the given zstd level.
    pub fn finish(self, level: i32) -> Result<Vec<u8>> {
        let mut plain = Encoder(Vec::with_capacity(self.size() + COUNT_BYTES));
        plain.uint(self.count).raw(&self.table.0).raw(&self.bodies);
        let mut flags = 0;
        if let Some(pool) = self.pool {
            plain.raw(&pool.bytes);
            flags |= WOVEN;
        }
        let plain = plain.0;
        let mut compressed = compress(&plain, QUICK_LEVEL)?;
        // Where the quick level finds nothing, a high one is at its slowest and finds no more.
        if level > QUICK_LEVEL && compressed.len() < plain.len() - plain.len() / MIN_SAVING_SHARE {
            compressed = compress(&plain, level)?;
        }
        let mut stored = if compressed.len() < plain.len() {
            flags |= ZSTD;
            compressed
        } else {
            plain
        };
        stored.push(flags);
        Ok(stored)
    }
}

fn compress(plain: &[u8], level: i32) -> Result<Vec<u8>> {
    COMPRESSOR.with_borrow_mut(|compressor| {
        compressor.set_compression_level(level)?;
        Ok(compressor.compress(plain)?)
    })
}

fn decompress(frame: &[u8]) -> Result<Vec<u8>> {
    let size = match get_frame_content_size(frame) {
        Ok(Some(size)) if size <= MAX_GROUP_BYTES as u64 => size as usize,
        _ => return Err(malformed("a group's size")),
    };
    DECOMPRESSOR
        .with_borrow_mut(|decompressor| decompressor.decompress(frame, size))
        .map_err(|_| malformed("a group that does not decompress"))
}

/// The kind and the length of each member's body.
fn decode_table(input: &mut Decoder) -> Result<Vec<(ObjectKind, usize)>> {
    let count: usize = input.bounded(MAX_MEMBERS as u64)?;
    // It grows as the rows are read, so that a false count takes no memory.
    let mut table = Vec::new();
    for _ in 0..count {
        let kind = ObjectKind::from_tag(input.byte()?)?;
        table.push((kind, input.bounded(MAX_OBJECT as u64)?));
    }
    Ok(table)
}

impl Group {
    /// Decompresses a stored group. Its members are not hashed until they are asked for.
    pub fn unpack(stored: Bytes) -> Result<Self> {
        let (flags, body) = stored.split_last().ok_or_else(|| malformed("an empty group"))?;
        let content: Bytes = match flags & !WOVEN {
            0 => stored.slice(..body.len()),
            ZSTD => decompress(body)?.into(),
            _ => return Err(malformed("a group with an unknown compression")),
        };
        let mut input = Decoder::new(content.clone());
        let table = decode_table(&mut input)?;
        let mut members = Vec::with_capacity(table.len());
        let mut end = content.len() - input.remaining();
        for (kind, length) in table {
            members.push(GroupMember { kind, range: end..end + length, id: OnceLock::new() });
            end += length;
        }
        let is_woven = flags & WOVEN != 0;
        if end > content.len() || (end < content.len() && !is_woven) {
            return Err(malformed("a group whose members do not fill it"));
        }
        Ok(Self { pool: is_woven.then(|| content.slice(end..)), content, members })
    }

    /// The most that the count and the table of so many members take.
    pub fn table_bytes(members: u32) -> u64 {
        COUNT_BYTES as u64 + u64::from(members) * MAX_ROW_BYTES
    }

    /// Where a member lies in a group that is stored as it is. `head` is its start, with the whole table.
    pub fn member_range(head: Bytes, index: u32) -> Option<Range<u64>> {
        let head_bytes = head.len();
        let mut input = Decoder::new(head);
        let table = decode_table(&mut input).ok()?;
        let (_, length) = table.get(index as usize)?;
        let before: usize = table[..index as usize].iter().map(|(_, length)| length).sum();
        let start = (head_bytes - input.remaining() + before) as u64;
        Some(start..start + *length as u64)
    }

    /// Roughly the bytes of memory that it holds.
    pub fn weight(&self) -> usize {
        self.content.len() + self.members.len() * size_of::<GroupMember>() + GROUP_OVERHEAD_BYTES
    }

    /// Whether compressing a stored group gained nothing.
    pub fn is_incompressible(stored: &[u8]) -> bool {
        stored.last() == Some(&0)
    }

    /// The number of members.
    pub fn len(&self) -> u32 {
        self.members.len() as u32
    }

    /// The bytes that a member takes for itself.
    pub fn member_len(&self, index: u32) -> u64 {
        self.members.get(index as usize).map_or(0, |member| member.range.len() as u64)
    }

    /// Hashes members ahead of a reader, unless they are versions, of which it wants just one.
    pub fn hash_ahead(groups: &[Arc<Self>], hash: Hash) {
        let mut unknown = Vec::new();
        let mut objects = Vec::new();
        for group in groups.iter().filter(|group| group.pool.is_none()) {
            for member in group.members.iter().filter(|member| member.id.get().is_none()) {
                let payload = group.content.slice(member.range.clone());
                objects.push(Object { kind: member.kind, payload });
                unknown.push(&member.id);
            }
        }
        for (slot, id) in unknown.iter().zip(hash.of_each(&objects)) {
            // The reader may have got there first, with the same id.
            _ = slot.set(id);
        }
    }

    /// A member, with the id that its bytes have under `hash`. `None` if there is no such member,
    /// or if its recipe is damaged: to a caller, both mean that the object is not here.
    pub fn member(&self, index: u32, hash: Hash) -> Option<(Id, Object)> {
        let member = self.members.get(index as usize)?;
        let body = self.content.slice(member.range.clone());
        let payload = match &self.pool {
            Some(pool) => weave::assemble(body, pool).ok()?,
            None => body,
        };
        let id = *member.id.get_or_init(|| hash.of(member.kind, &payload));
        Some((id, Object { kind: member.kind, payload }))
    }
}
