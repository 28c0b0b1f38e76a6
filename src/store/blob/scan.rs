//! Finding the records of a blob file with no index, past any damage.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use memchr::memmem;

use super::file::{BlobFile, Location};
use super::record::{RECORD_START, RecordHeader};
use crate::error::{Error, Result};
use crate::store::disk::dir::RepoDir;

/// How much is read at a time when searching for a header.
const SEARCH_STEP_BYTES: usize = 256 << 10;
/// What a disk fails to read at the least.
const SECTOR_BYTES: usize = 4 << 10;

pub(in crate::store) struct FoundRecord {
    pub location: Location,
    pub header: RecordHeader,
}

/// Goes through one file from its start.
pub(in crate::store) struct BlobScanner {
    name: BlobFile,
    file: Arc<File>,
    pub len: u64,
    /// Where the search goes on.
    offset: u64,
    /// Whether the disk failed to read a part of it, which then counted as zeros.
    pub has_unreadable_parts: bool,
}

impl BlobScanner {
    pub fn open(dir: &RepoDir, name: BlobFile) -> Result<Self> {
        let file = dir.open_cached(&name.name())?;
        Ok(Self { name, len: file.metadata()?.len(), file, offset: 0, has_unreadable_parts: false })
    }

    /// The next whole header whose group ends within the file. The search then goes on inside that
    /// group, unless it is passed over with `skip`.
    pub fn next_record(&mut self) -> Result<Option<FoundRecord>> {
        let mut wanted = RecordHeader::LEN;
        while self.offset + RecordHeader::LEN as u64 <= self.len {
            let start = self.offset;
            let bytes = self.read(start, wanted.min((self.len - start) as usize))?;
            for at in memmem::find_iter(&bytes, &RECORD_START) {
                let offset = start + at as u64;
                if let Some(header) = RecordHeader::parse(&bytes[at..])
                    && offset + header.record_len() <= self.len
                {
                    self.offset = offset + RecordHeader::LEN as u64;
                    return Ok(Some(FoundRecord {
                        location: Location { file: self.name, offset },
                        header,
                    }));
                }
            }
            // The reads overlap, so that a header on the border between two is found.
            self.offset = start + (bytes.len() - (RecordHeader::LEN - 1)) as u64;
            wanted = SEARCH_STEP_BYTES;
        }
        Ok(None)
    }

    pub fn read_group(&mut self, record: &FoundRecord) -> Result<Bytes> {
        let start = record.location.offset + RecordHeader::LEN as u64;
        Ok(self.read(start, record.header.len as usize)?.into())
    }

    /// Goes on after the record that was found last. Only for one that is known to be what it
    /// seems: the bytes of a user's file may look like a header too.
    pub fn skip(&mut self, record: &FoundRecord) {
        self.offset = record.location.offset + record.header.record_len();
    }

    fn read(&mut self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        if self.read_into(&mut bytes, offset)? {
            return Ok(bytes);
        }
        for (index, sector) in bytes.chunks_mut(SECTOR_BYTES).enumerate() {
            if !self.read_into(sector, offset + (index * SECTOR_BYTES) as u64)? {
                sector.fill(0);
                self.has_unreadable_parts = true;
            }
        }
        Ok(bytes)
    }

    /// False if the disk cannot read these bytes.
    fn read_into(&self, bytes: &mut [u8], offset: u64) -> Result<bool> {
        match self.file.read_exact_at(bytes, offset).map_err(Error::from) {
            Ok(()) => Ok(true),
            Err(error) if error.is_unreadable() => Ok(false),
            Err(error) => Err(error.during(self.name.name())),
        }
    }
}
