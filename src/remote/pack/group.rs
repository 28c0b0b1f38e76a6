//! Neighbouring objects, compressed together.

use bytes::Bytes;

use crate::error::Result;
use crate::object::{Decoder, Encoder, MAX_OBJECT, Object, ObjectKind, malformed};

/// The most that a group holds, compressed or not.
pub(super) const MAX_GROUP: usize = MAX_OBJECT + (1 << 20);
const MAX_MEMBERS: usize = 1 << 16;
const ZSTD_LEVEL: i32 = 3;

/// The members of a group. They have not been hashed yet.
pub(crate) struct Group(pub Vec<Object>);

impl Group {
    pub fn compress(&self) -> Result<Vec<u8>> {
        let mut content = Encoder(Vec::with_capacity(self.weight()));
        for object in &self.0 {
            content.byte(object.kind as u8).bytes(&object.payload);
        }
        Ok(zstd::bulk::compress(&content.0, ZSTD_LEVEL)?)
    }

    pub fn decompress(frame: &[u8]) -> Result<Self> {
        let size = zstd::zstd_safe::get_frame_content_size(frame).ok().flatten();
        let size = size.filter(|size| *size <= MAX_GROUP as u64);
        let content = size.and_then(|size| zstd::bulk::decompress(frame, size as usize).ok());
        let content = content.ok_or_else(|| malformed("a group is too large, or not zstd"))?;
        let (mut input, mut members) = (Decoder::new(Bytes::from(content)), Vec::new());
        while !input.is_empty() {
            let (kind, payload) = (ObjectKind::from_tag(input.byte()?)?, input.bytes()?);
            if payload.len() > MAX_OBJECT || members.len() == MAX_MEMBERS {
                return Err(malformed("a group's members are too large or too many"));
            }
            members.push(Object { kind, payload });
        }
        Ok(Self(members))
    }

    /// Roughly the bytes of memory that it holds.
    pub fn weight(&self) -> usize {
        self.0.iter().map(|object| object.payload.len() + size_of::<Object>()).sum()
    }
}
