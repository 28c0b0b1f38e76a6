//! The names of blob files, and reading a group from one.

use std::ops::Range;

use bytes::Bytes;

use super::record::RecordHeader;
use crate::error::{Error, Result};
use crate::object::{Decoder, Encode, Encoder, malformed};
use crate::store::disk::dir::RepoDir;
use crate::store::disk::files::read_exactly;

/// No real counter gets this far, and counting on from here cannot overflow.
const MAX_FILE_NUMBER: u64 = 1 << 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::store) enum Side {
    /// `db/`, which has every group.
    Main,
    /// `mirror/`, which has the second copy of all that is not file data.
    Mirror,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Main, Self::Mirror];

    pub fn folder(self) -> &'static str {
        match self {
            Self::Main => "db",
            Self::Mirror => "mirror",
        }
    }

    fn suffix(self) -> &'static str {
        match self {
            Self::Main => ".blob",
            Self::Mirror => ".copy",
        }
    }
}

/// Files sort in the order in which they were begun.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::store) struct BlobFile {
    pub number: u64,
    pub side: Side,
}

impl BlobFile {
    /// All that are on the disk, in order.
    pub fn list(dir: &RepoDir) -> Result<Vec<Self>> {
        let mut files = Vec::new();
        for side in Side::BOTH {
            for name in dir.list(side.folder())? {
                let number =
                    name.strip_suffix(side.suffix()).and_then(|digits| digits.parse().ok());
                let file = number
                    .filter(|number| *number < MAX_FILE_NUMBER)
                    .map(|number| Self { number, side });
                // Another spelling of the number is somebody else's file.
                files.extend(file.filter(|file| file.name().ends_with(&format!("/{name}"))));
            }
        }
        files.sort();
        Ok(files)
    }

    /// In the repository.
    pub fn name(self) -> String {
        format!("{}/{:06}{}", self.side.folder(), self.number, self.side.suffix())
    }

    pub fn key(self) -> [u8; 8] {
        self.code().to_be_bytes()
    }

    pub fn from_key(key: &[u8]) -> Result<Self> {
        let key = key.try_into().map_err(|_| malformed("the key of a blob file"))?;
        Ok(Self::from_code(u64::from_be_bytes(key)))
    }

    fn code(self) -> u64 {
        self.number << 1 | u64::from(self.side == Side::Mirror)
    }

    fn from_code(code: u64) -> Self {
        Self { number: code >> 1, side: Side::BOTH[(code & 1) as usize] }
    }
}

/// Where the record of a group starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) struct Location {
    pub file: BlobFile,
    pub offset: u64,
}

impl Location {
    /// The group of `len` bytes that lies here. Its checksum is not looked at.
    pub fn read(self, dir: &RepoDir, len: u64) -> Result<Bytes> {
        Ok(self.read_record(dir, len)?.slice(RecordHeader::LEN..))
    }

    /// As `read`, and fails unless the record is whole.
    pub fn read_checked(self, dir: &RepoDir, len: u64) -> Result<Bytes> {
        let record = self.read_record(dir, len)?;
        let group = record.slice(RecordHeader::LEN..);
        if RecordHeader::parse(&record).is_some_and(|header| header.is_of(&group)) {
            return Ok(group);
        }
        Err(Error::damage(format!("{} is damaged at byte {}", self.file.name(), self.offset)))
    }

    /// Some of the bytes of the group that lies here, which must have them.
    pub fn read_part(self, dir: &RepoDir, range: Range<u64>) -> Result<Bytes> {
        let start = self.offset.saturating_add(RecordHeader::LEN as u64 + range.start);
        let file = dir.open_cached(&self.file.name())?;
        Ok(read_exactly(&file, start, (range.end - range.start) as usize)?.into())
    }

    fn read_record(self, dir: &RepoDir, len: u64) -> Result<Bytes> {
        let name = self.file.name();
        if len > RecordHeader::MAX_GROUP_BYTES {
            return Err(malformed("the size of a group"));
        }
        let read = dir.open_cached(&name).and_then(|file| {
            read_exactly(&file, self.offset, RecordHeader::LEN + len as usize)
                .map_err(|error| dir.failure(&name, error))
        });
        match read {
            Ok(record) => Ok(record.into()),
            Err(error) if error.is_unreadable() => Err(Error::damage(error)),
            Err(error) => Err(error),
        }
    }
}

impl Encode for Location {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.file.code()).uint(self.offset);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { file: BlobFile::from_code(input.uint()?), offset: input.uint()? })
    }
}
