//! Neighbouring objects, compressed together.

use bytes::Bytes;

use crate::error::Result;
use crate::object::{Decoder, Encoder, MAX_OBJECT, Object, ObjectKind, malformed};

/// The most that a group holds, compressed or not.
pub(super) const MAX_GROUP_BYTES: usize = MAX_OBJECT + (1 << 20);
const MAX_MEMBERS: usize = 1 << 16;
const ZSTD_LEVEL: i32 = 3;

pub(crate) struct PackGroup {
    /// Those that were read have not been checked against any id yet.
    pub members: Vec<Object>,
}

impl PackGroup {
    /// One zstd frame.
    pub fn compress(&self) -> Result<Vec<u8>> {
        let mut content = Encoder(Vec::with_capacity(self.memory_bytes()));
        for object in &self.members {
            content.byte(object.kind as u8).bytes(&object.payload);
        }
        Ok(zstd::bulk::compress(&content.0, ZSTD_LEVEL)?)
    }

    pub fn decompress(frame: &[u8]) -> Result<Self> {
        let content = decompress_bounded(frame)
            .ok_or_else(|| malformed("a group is too large, or not zstd"))?;
        let mut input = Decoder::new(Bytes::from(content));
        let mut members = Vec::new();
        while !input.is_empty() {
            let kind = ObjectKind::from_tag(input.byte()?)?;
            let payload = input.bytes()?;
            if payload.len() > MAX_OBJECT || members.len() == MAX_MEMBERS {
                return Err(malformed("a group's members are too large or too many"));
            }
            members.push(Object { kind, payload });
        }
        Ok(Self { members })
    }

    /// Roughly the memory that it holds.
    pub fn memory_bytes(&self) -> usize {
        self.members.iter().map(|object| object.payload.len() + size_of::<Object>()).sum()
    }
}

/// `None` unless the frame is sound and states a size that is allowed, which is checked before any
/// memory is taken. What zstd has against a frame would tell the user nothing more.
fn decompress_bounded(frame: &[u8]) -> Option<Vec<u8>> {
    let Ok(Some(size)) = zstd::zstd_safe::get_frame_content_size(frame) else { return None };
    if size > MAX_GROUP_BYTES as u64 {
        return None;
    }
    zstd::bulk::decompress(frame, size as usize).ok()
}
