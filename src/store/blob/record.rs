//! What precedes a group in a blob file.
//!
//! It is the record of RocksDB's blob files, in which format 1 kept its groups, so those files are
//! used as they are. The field that RocksDB has for an expiry holds the packing.

use crc_fast::{CrcAlgorithm, Digest};

use crate::store::index::{GroupNo, Packing};

/// Every record starts with the length of its key.
pub(super) const RECORD_START: [u8; 8] = 8u64.to_le_bytes();
/// From RocksDB's `util/crc32c.h`.
const CRC_MASK: u32 = 0xa282_ead8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct RecordHeader {
    /// The number that the group had when it was written.
    pub number: GroupNo,
    /// Of the group, in bytes.
    pub len: u64,
    pub packing: Packing,
    /// Of the number and the group.
    checksum: u32,
}

impl RecordHeader {
    /// In bytes.
    pub const LEN: usize = 40;
    /// Above what any group takes, however badly it compresses.
    pub const MAX_GROUP_BYTES: u64 = 64 << 20;

    pub fn of(number: GroupNo, packing: Packing, group: &[u8]) -> Self {
        Self {
            number,
            len: group.len() as u64,
            packing,
            checksum: checksum(&[&number.key(), group]),
        }
    }

    /// Whether `group` is the one that the header was written for.
    pub fn is_of(&self, group: &[u8]) -> bool {
        *self == Self::of(self.number, self.packing, group)
    }

    /// The bytes of the header and its group.
    pub fn record_len(&self) -> u64 {
        Self::LEN as u64 + self.len
    }

    pub fn to_bytes(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(Self::LEN);
        bytes.extend(RECORD_START);
        bytes.extend(self.len.to_le_bytes());
        bytes.extend((self.packing as u64).to_le_bytes());
        bytes.extend(checksum(&[&bytes]).to_le_bytes());
        bytes.extend(self.checksum.to_le_bytes());
        bytes.extend(self.number.key());
        bytes
    }

    /// The header at the start of `bytes`, if a whole one is there.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.get(..Self::LEN)?;
        let (words, _) = bytes.as_chunks::<8>();
        let header = Self {
            number: GroupNo(u64::from_be_bytes(words[4])),
            len: u64::from_le_bytes(words[1]),
            packing: Packing::from_value(u64::from_le_bytes(words[2]))?,
            checksum: u32::from_le_bytes(*words[3].last_chunk()?),
        };
        (header.len <= Self::MAX_GROUP_BYTES && header.to_bytes() == bytes).then_some(header)
    }
}

/// CRC-32C, masked as RocksDB stores it.
fn checksum(parts: &[&[u8]]) -> u32 {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    for part in parts {
        digest.update(part);
    }
    (digest.finalize() as u32).rotate_right(15).wrapping_add(CRC_MASK)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_bit_of_a_record_is_checked() {
        let group = b"the bytes of a group";
        let header = RecordHeader::of(GroupNo(7), Packing::Tight, group);
        let record = [&header.to_bytes()[..], group].concat();
        let is_whole = |record: &[u8]| {
            RecordHeader::parse(record).is_some_and(|it| it.is_of(&record[RecordHeader::LEN..]))
        };
        assert!(is_whole(&record));
        for bit in 0..8 * record.len() {
            let mut damaged = record.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(!is_whole(&damaged), "bit {bit}");
        }
    }
}
