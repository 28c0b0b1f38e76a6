//! The index of a Git pack, version 2.

use std::fs::File;
use std::io::{self, BufWriter, Write};

use super::pack::append_checksum;
use crate::object::Id;

/// The signature and the version.
const HEADER: &[u8; 8] = b"\xfftOc\0\0\0\x02";
/// An offset from this on goes in the table of 64-bit ones. Its place there gets this bit set.
const LARGE_OFFSET: u32 = 1 << 31;

/// What the index says of one entry of the pack.
pub(in crate::git) struct PackIndexEntry {
    pub offset: u64,
    pub crc: u32,
}

/// Writes the whole index into an empty file. No id may occur twice in `entries`.
pub(in crate::git) fn write_pack_index(
    file: &File,
    mut entries: Vec<(Id, PackIndexEntry)>,
    pack_checksum: Id,
) -> io::Result<()> {
    entries.sort_unstable_by_key(|(id, _)| *id);
    let mut out = BufWriter::new(file);
    out.write_all(HEADER)?;
    // The fan-out table: how many ids begin with each byte or a lower one.
    for first_byte in 0..=u8::MAX {
        let count = entries.partition_point(|(id, _)| id.0[0] <= first_byte);
        out.write_all(&(count as u32).to_be_bytes())?;
    }
    for (id, _) in &entries {
        out.write_all(&id.0)?;
    }
    for (_, entry) in &entries {
        out.write_all(&entry.crc.to_be_bytes())?;
    }
    let mut large_offsets = Vec::new();
    for (_, entry) in &entries {
        if entry.offset < u64::from(LARGE_OFFSET) {
            out.write_all(&(entry.offset as u32).to_be_bytes())?;
        } else {
            out.write_all(&(LARGE_OFFSET | large_offsets.len() as u32).to_be_bytes())?;
            large_offsets.push(entry.offset.to_be_bytes());
        }
    }
    out.write_all(large_offsets.as_flattened())?;
    out.write_all(&pack_checksum.0)?;
    out.flush()?;
    append_checksum(file)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use gix::odb::pack::index;

    use super::*;

    #[test]
    fn gix_finds_offsets_on_both_sides_of_two_gibibytes() {
        let offsets = [(9, 12), (0, 1 << 31), (255, (1 << 31) - 1), (7, 5 << 32)];
        let entry =
            |byte: u8, offset| (Id([byte; 20]), PackIndexEntry { offset, crc: byte.into() });
        let entries = offsets.iter().map(|(byte, offset)| entry(*byte, *offset)).collect();
        let file = tempfile::NamedTempFile::new().unwrap();
        write_pack_index(file.as_file(), entries, Id([1; 20])).unwrap();

        let index = index::File::at(file.path(), gix::hash::Kind::Sha1).unwrap();
        for (byte, offset) in offsets {
            let position = index.lookup(gix::ObjectId::from([byte; 20])).unwrap();
            assert_eq!(index.pack_offset_at_index(position), offset);
            assert_eq!(index.crc32_at_index(position), Some(byte.into()));
        }
    }
}
