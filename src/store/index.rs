//! The rows that lead to stored objects: the place of each object, and a summary of each group.
//!
//! Both are written in one batch with their group, and both can be rebuilt from the groups.

use crate::error::Result;
use crate::object::{Decoder, Encode, Encoder, malformed};

/// Groups are numbered in the order written, which is the order of a walk. While the store is
/// open, no number is given twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct GroupNo(pub u64);

impl GroupNo {
    pub fn key(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }

    pub fn from_key(key: &[u8]) -> Result<Self> {
        let key = key.try_into().map_err(|_| malformed("a group key"))?;
        Ok(Self(u64::from_be_bytes(key)))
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
        let member_and_flag = (self.member << 1) | u32::from(self.is_chunk);
        out.uint(self.group.0).put(&member_and_flag);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let group = GroupNo(input.uint()?);
        let member_and_flag: u32 = input.get()?;
        Ok(Self { group, member: member_and_flag >> 1, is_chunk: member_and_flag & 1 == 1 })
    }
}

/// How much is left to gain by packing a group's members again. The value is what is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Packing {
    /// As a writer left it.
    Quick = 0,
    /// As a writer left it, and it does not compress.
    Plain = 1,
    /// Nothing, until one of its members gets a new version.
    Tight = 2,
    /// Nothing: the versions of one thing fill it.
    Full = 3,
}

impl Packing {
    const BY_VALUE: [Self; 4] = [Self::Quick, Self::Plain, Self::Tight, Self::Full];
}

/// What is known of a group without reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Summary {
    /// All that it was written with, including those that the index no longer points to.
    pub members: u32,
    /// Its compressed size.
    pub bytes: u64,
    pub packing: Packing,
}

impl Encode for Summary {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.members).uint(self.bytes).byte(self.packing as u8);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let members = input.get()?;
        let bytes = input.uint()?;
        let packing: usize = input.bounded(Packing::BY_VALUE.len() as u64 - 1)?;
        Ok(Self { members, bytes, packing: Packing::BY_VALUE[packing] })
    }
}
