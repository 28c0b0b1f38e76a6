//! The rows that lead to stored objects: the place of each object, and a summary of each group.
//!
//! Both are written once their group is durable, and both can be rebuilt from the blob files.

use super::blob::file::{Location, Side};
use super::blob::record::RecordHeader;
use super::tables::{Batch, Table};
use crate::error::Result;
use crate::object::{Decoder, Encode, Encoder, Id, malformed};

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
    pub fn from_value(value: u64) -> Option<Self> {
        [Self::Quick, Self::Plain, Self::Tight, Self::Full]
            .into_iter()
            .find(|it| *it as u64 == value)
    }
}

/// What is known of a group without reading it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Summary {
    /// All that it was written with, including those that the index no longer points to.
    pub members: u32,
    /// Its compressed size.
    pub bytes: u64,
    pub packing: Packing,
    /// By [`Side`]. In format 1 there is none, and RocksDB has the group.
    pub copies: [Option<Location>; 2],
}

impl Summary {
    pub fn locations(&self) -> impl Iterator<Item = Location> + use<> {
        self.copies.into_iter().flatten()
    }

    /// Notes a copy, in place of any that was on the same side.
    pub fn set_copy(&mut self, location: Location) {
        self.copies[location.file.side as usize] = Some(location);
    }

    pub fn copy_on(&self, side: Side) -> Option<Location> {
        self.copies[side as usize]
    }

    /// The bytes that one copy takes in its file.
    pub fn record_len(&self) -> u64 {
        RecordHeader::LEN as u64 + self.bytes
    }

    /// The bytes that all its copies take.
    pub fn stored_bytes(&self) -> u64 {
        self.record_len() * self.locations().count().max(1) as u64
    }
}

impl Encode for Summary {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.members).uint(self.bytes).byte(self.packing as u8);
        for location in self.locations() {
            out.put(&location);
        }
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let members = input.get()?;
        let bytes = input.bounded(RecordHeader::MAX_GROUP_BYTES)?;
        let packing = Packing::from_value(input.uint()?).ok_or_else(|| malformed("a packing"))?;
        let mut summary = Self { members, bytes, packing, copies: [None; 2] };
        while !input.is_empty() {
            summary.set_copy(input.get()?);
        }
        Ok(summary)
    }
}

/// What the rows of a new group say.
pub(super) struct GroupRows {
    pub number: GroupNo,
    pub summary: Summary,
    /// The id and the place of each member.
    pub places: Vec<(Id, Place)>,
}

impl GroupRows {
    pub fn add_to(&self, batch: &mut Batch) {
        for (id, place) in &self.places {
            batch.put(Table::Objects, &id.0, &place.to_bytes());
        }
        batch.put(Table::Groups, &self.number.key(), &self.summary.to_bytes());
    }
}
