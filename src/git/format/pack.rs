//! Git's pack files, version 2: a header, deflated entries, and a checksum.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::os::unix::fs::FileExt;

use gix::zlib::stream::deflate::{Compress, FlushCompress};
use gix::zlib::{Compression, Status};
use sha1::{Digest, Sha1};
use tempfile::NamedTempFile;

use super::object::GitKind;
use crate::error::Result;
use crate::git::gix_error::from_gix;
use crate::object::{Encoder, Id};

/// The signature, the version, and room for the count of entries.
const HEADER: &[u8; 12] = b"PACK\0\0\0\x02\0\0\0\0";
const COUNT_OFFSET: u64 = 8;
/// The type of an entry that is a delta of an earlier one, named by its distance.
const OFS_DELTA: u8 = 6;
const FILE_BUFFER_BYTES: usize = 1 << 20;
const DEFLATE_BUFFER_BYTES: usize = 64 << 10;

/// A pack that is being written. After an error it is of no further use.
pub(in crate::git) struct GitPackFile {
    out: BufWriter<NamedTempFile>,
    length: u64,
    /// Of the current entry.
    crc: crc32fast::Hasher,
    zlib: Compress,
    deflate_buffer: Vec<u8>,
}

impl GitPackFile {
    /// Starts a pack in an empty file.
    pub fn new(file: NamedTempFile) -> Result<Self> {
        let mut pack = Self {
            out: BufWriter::with_capacity(FILE_BUFFER_BYTES, file),
            length: 0,
            crc: crc32fast::Hasher::new(),
            zlib: Compress::new(Compression::DEFAULT),
            deflate_buffer: vec![0; DEFLATE_BUFFER_BYTES],
        };
        pack.write_raw(HEADER)?;
        Ok(pack)
    }

    /// The offset that the next entry will have.
    pub fn next_offset(&self) -> u64 {
        self.length
    }

    /// The CRC-32 of the entry that was added last.
    pub fn last_crc(&self) -> u32 {
        self.crc.clone().finalize()
    }

    pub fn add_object(&mut self, kind: GitKind, body: &[u8]) -> Result<()> {
        self.begin_entry(kind as u8, body.len() as u64)?;
        self.deflate(body, FlushCompress::Finish)
    }

    /// Adds an object whose body comes in parts. `write_body` must write exactly `size` bytes.
    pub fn add_streamed(
        &mut self,
        kind: GitKind,
        size: u64,
        write_body: impl FnOnce(&mut dyn Write) -> Result<()>,
    ) -> Result<()> {
        self.begin_entry(kind as u8, size)?;
        write_body(&mut EntryBody(self))?;
        self.deflate(&[], FlushCompress::Finish)
    }

    /// Adds an object as a delta of the entry at `base_offset`.
    pub fn add_delta(&mut self, base_offset: u64, delta: &[u8]) -> Result<()> {
        let distance = self.length - base_offset;
        self.begin_entry(OFS_DELTA, delta.len() as u64)?;
        self.write_raw(&encode_distance(distance))?;
        self.deflate(delta, FlushCompress::Finish)
    }

    /// Completes the pack, which has `count` entries. Returns its file, unsynced, and its checksum.
    pub fn finish(self, count: u32) -> Result<(NamedTempFile, Id)> {
        let file = self.out.into_inner().map_err(io::IntoInnerError::into_error)?;
        file.as_file().write_all_at(&count.to_be_bytes(), COUNT_OFFSET)?;
        // The checksum covers the count, so it could not be worked out on the way.
        let checksum = append_checksum(file.as_file())?;
        Ok((file, checksum))
    }

    fn begin_entry(&mut self, entry_type: u8, size: u64) -> Result<()> {
        self.crc.reset();
        self.zlib.reset();
        self.write_raw(&encode_entry_header(entry_type, size))
    }

    fn write_raw(&mut self, bytes: &[u8]) -> Result<()> {
        self.length += bytes.len() as u64;
        self.crc.update(bytes);
        Ok(self.out.write_all(bytes)?)
    }

    fn deflate(&mut self, mut input: &[u8], flush: FlushCompress) -> Result<()> {
        // It is lent out because `write_raw` borrows all of `self`.
        let mut buffer = std::mem::take(&mut self.deflate_buffer);
        while !input.is_empty() || flush == FlushCompress::Finish {
            let in_before = self.zlib.total_in();
            let out_before = self.zlib.total_out();
            let status = self.zlib.compress(input, &mut buffer, flush).map_err(from_gix)?;
            let consumed = (self.zlib.total_in() - in_before) as usize;
            let produced = (self.zlib.total_out() - out_before) as usize;
            input = &input[consumed..];
            self.write_raw(&buffer[..produced])?;
            if status == Status::StreamEnd {
                break;
            }
        }
        self.deflate_buffer = buffer;
        Ok(())
    }
}

/// Adds to the body of a pack's current entry.
struct EntryBody<'a>(&'a mut GitPackFile);

impl Write for EntryBody<'_> {
    fn write(&mut self, part: &[u8]) -> io::Result<usize> {
        self.0.deflate(part, FlushCompress::None)?;
        Ok(part.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The type and the low four bits of the size, then the rest of the size seven bits a byte. The
/// top bit of a byte says that another follows.
fn encode_entry_header(entry_type: u8, size: u64) -> Vec<u8> {
    let mut header = Encoder(vec![entry_type << 4 | (size & 0xf) as u8]);
    if size > 0xf {
        header.0[0] |= 0x80;
        header.uint(size >> 4);
    }
    header.0
}

/// Seven bits a byte, the highest first, with one taken off each group but the last.
fn encode_distance(mut distance: u64) -> Vec<u8> {
    let mut bytes = vec![(distance & 0x7f) as u8];
    while distance > 0x7f {
        distance = (distance >> 7) - 1;
        bytes.insert(0, 0x80 | (distance & 0x7f) as u8);
    }
    bytes
}

/// Ends a pack or an index with the SHA-1 of all that it holds, and returns that.
pub(super) fn append_checksum(mut file: &File) -> io::Result<Id> {
    file.rewind()?;
    let mut reader = BufReader::with_capacity(FILE_BUFFER_BYTES, file);
    let mut hash = Sha1::new();
    loop {
        let part = reader.fill_buf()?;
        let length = part.len();
        if length == 0 {
            break;
        }
        hash.update(part);
        reader.consume(length);
    }
    let checksum = Id(hash.finalize().into());
    file.write_all(&checksum.0)?;
    Ok(checksum)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_distances_grow_a_byte_where_git_says() {
        assert_eq!(encode_entry_header(GitKind::Blob as u8, 15), [0x3f]);
        assert_eq!(encode_entry_header(GitKind::Blob as u8, 16), [0xb0, 0x01]);
        assert_eq!(encode_entry_header(OFS_DELTA, 2049), [0xe1, 0x80, 0x01]);
        assert_eq!(encode_distance(127), [0x7f]);
        assert_eq!(encode_distance(128), [0x80, 0x00]);
        assert_eq!(encode_distance(16511), [0xff, 0x7f]);
        assert_eq!(encode_distance(16512), [0x80, 0x80, 0x00]);
    }
}
