//! Writing a Git pack and its index, both of version 2.
//!
//! A tree or blob is stored as a delta of the last one at the same path, if that halves it.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use gix::zlib::stream::deflate::{Compress, FlushCompress};
use gix::zlib::{Compression, Status};
use rustc_hash::FxHashMap;
use sha1::{Digest, Sha1};
use tempfile::NamedTempFile;

use super::delta::delta;
use super::repository::failure;
use super::{Body, GitKind, GitObject, GitRepository, GitSink, copy_file};
use crate::error::{Error, Result};
use crate::object::{Id, TreePath};
use crate::progress::NoProgress;
use crate::store::Cache;

const BASE_CACHE_BYTES: usize = 64 << 20;
/// The longest chain of deltas, as in Git's own default.
const MAX_CHAIN: u32 = 50;
/// The kind of an entry that is a delta of an earlier one, named by its distance.
const OFFSET_DELTA: u8 = 6;
/// The signature, the version, and room for the count.
const PACK_HEADER: &[u8; 12] = b"PACK\0\0\0\x02\0\0\0\0";
/// In the index, an offset from this on is in the table of long ones.
const LONG_OFFSET: u32 = 1 << 31;

/// Takes the objects that the repository lacks. Git sees none of them before `finish`.
pub(super) struct PackWriter<'a> {
    git: &'a GitRepository,
    folder: PathBuf,
    file: PackFile,
    /// The offset and the CRC-32 of each entry.
    index: FxHashMap<Id, (u64, u32)>,
    bases: Cache<(GitKind, TreePath), Base>,
}

#[derive(Clone)]
struct Base {
    offset: u64,
    chain: u32,
    body: Bytes,
}

impl<'a> PackWriter<'a> {
    pub fn new(git: &'a GitRepository) -> Result<Self> {
        let folder = git.0.git_dir().join("objects/pack");
        fs::create_dir_all(&folder)?;
        let mut file = PackFile {
            out: BufWriter::with_capacity(1 << 20, temporary(&folder)?),
            length: 0,
            crc: crc32fast::Hasher::new(),
            zlib: Compress::new(Compression::DEFAULT),
            buffer: vec![0; 64 << 10],
        };
        file.raw(PACK_HEADER)?;
        Ok(Self {
            git,
            folder,
            file,
            index: FxHashMap::default(),
            bases: Cache::new(BASE_CACHE_BYTES),
        })
    }

    pub fn finish(self) -> Result<()> {
        if self.index.is_empty() {
            return Ok(());
        }
        let count = u32::try_from(self.index.len())
            .map_err(|_| Error::failed("too many objects for a pack"))?;
        let pack = self.file.out.into_inner().map_err(io::IntoInnerError::into_error)?;
        pack.as_file().write_all_at(&count.to_be_bytes(), 8)?;
        let checksum = append_checksum(pack.as_file())?;
        let index = temporary(&self.folder)?;
        write_index(index.as_file(), self.index, checksum)?;
        // Git looks for the index, so that comes last.
        for (file, extension) in [(pack, "pack"), (index, "idx")] {
            file.as_file().sync_all()?;
            file.persist(self.folder.join(format!("pack-{checksum}.{extension}")))
                .map_err(|e| e.error)?;
        }
        Ok(File::open(&self.folder)?.sync_all()?)
    }

    fn write_held(&mut self, kind: GitKind, path: &TreePath, body: Bytes) -> Result<()> {
        let (offset, key) = (self.file.length, (kind, path.clone()));
        let base = self.bases.get(&key).filter(|base| base.chain < MAX_CHAIN);
        let changes = base.map(|base| (delta(&base.body, &body), base));
        let chain = match changes.filter(|(delta, _)| delta.len() < body.len() / 2) {
            Some((delta, base)) => {
                self.file.begin_entry(OFFSET_DELTA, delta.len() as u64)?;
                self.file.raw(&distance_bytes(offset - base.offset))?;
                self.file.deflate(&delta, FlushCompress::Finish)?;
                base.chain + 1
            }
            None => {
                self.file.begin_entry(kind as u8, body.len() as u64)?;
                self.file.deflate(&body, FlushCompress::Finish)?;
                0
            }
        };
        if matches!(kind, GitKind::Tree | GitKind::Blob) && body.len() < BASE_CACHE_BYTES / 4 {
            // A copy, since a file's bytes may keep a whole group of the store in memory.
            let base = Base { offset, chain, body: Bytes::copy_from_slice(&body) };
            self.bases.insert(key, base, 256 + body.len());
        }
        Ok(())
    }
}

impl GitSink for PackWriter<'_> {
    fn put(&mut self, GitObject { kind, id, path, body }: GitObject) -> Result<()> {
        if self.index.contains_key(&id) || self.git.has(id) {
            return Ok(());
        }
        let offset = self.file.length;
        match body {
            Body::Held(body) => self.write_held(kind, path, body)?,
            Body::Stored(file, source) => {
                self.file.begin_entry(kind as u8, file.size)?;
                copy_file(source, file, &mut self.file, &NoProgress)?;
                self.file.deflate(&[], FlushCompress::Finish)?;
            }
        }
        self.index.insert(id, (offset, self.file.crc.clone().finalize()));
        Ok(())
    }
}

struct PackFile {
    out: BufWriter<NamedTempFile>,
    length: u64,
    /// Of the current entry.
    crc: crc32fast::Hasher,
    zlib: Compress,
    buffer: Vec<u8>,
}

impl PackFile {
    /// The kind and the low four bits of the size, then the rest of the size in sevens.
    fn begin_entry(&mut self, kind: u8, size: u64) -> Result<()> {
        self.crc.reset();
        self.zlib.reset();
        let mut header = crate::object::Encoder(vec![kind << 4 | (size & 0xf) as u8]);
        if size > 0xf {
            header.uint(size >> 4).0[0] |= 0x80;
        }
        self.raw(&header.0)
    }

    fn raw(&mut self, bytes: &[u8]) -> Result<()> {
        self.length += bytes.len() as u64;
        self.crc.update(bytes);
        Ok(self.out.write_all(bytes)?)
    }

    fn deflate(&mut self, mut input: &[u8], flush: FlushCompress) -> Result<()> {
        let mut buffer = std::mem::take(&mut self.buffer);
        while !input.is_empty() || flush == FlushCompress::Finish {
            let (read, written) = (self.zlib.total_in(), self.zlib.total_out());
            let status = self.zlib.compress(input, &mut buffer, flush).map_err(failure)?;
            input = &input[(self.zlib.total_in() - read) as usize..];
            self.raw(&buffer[..(self.zlib.total_out() - written) as usize])?;
            if status == Status::StreamEnd {
                break;
            }
        }
        self.buffer = buffer;
        Ok(())
    }
}

/// Adds to the body of the current entry.
impl Write for PackFile {
    fn write(&mut self, part: &[u8]) -> io::Result<usize> {
        self.deflate(part, FlushCompress::None)?;
        Ok(part.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// `git gc` clears away files with this prefix, should a kill leave one.
fn temporary(folder: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new()
        .prefix("tmp_pack_")
        .permissions(Permissions::from_mode(0o444))
        .tempfile_in(folder)
}

/// Seven bits a byte, the highest first, with one taken off each group but the last.
fn distance_bytes(mut distance: u64) -> Vec<u8> {
    let mut bytes = vec![(distance & 0x7f) as u8];
    while distance > 0x7f {
        distance = (distance >> 7) - 1;
        bytes.insert(0, 0x80 | (distance & 0x7f) as u8);
    }
    bytes
}

fn append_checksum(mut file: &File) -> io::Result<Id> {
    file.rewind()?;
    let (mut reader, mut hash) = (BufReader::with_capacity(1 << 20, file), Sha1::new());
    while let part @ [_, ..] = reader.fill_buf()? {
        let length = part.len();
        hash.update(part);
        reader.consume(length);
    }
    let checksum = Id(hash.finalize().into());
    file.write_all(&checksum.0).map(|()| checksum)
}

fn write_index(file: &File, index: FxHashMap<Id, (u64, u32)>, pack_checksum: Id) -> io::Result<()> {
    let mut rows: Vec<_> = index.into_iter().collect();
    rows.sort_unstable();
    let mut out = BufWriter::new(file);
    out.write_all(b"\xfftOc\0\0\0\x02")?;
    for first_byte in 0..=u8::MAX {
        out.write_all(
            &(rows.partition_point(|(id, _)| id.0[0] <= first_byte) as u32).to_be_bytes(),
        )?;
    }
    rows.iter().try_for_each(|(id, _)| out.write_all(&id.0))?;
    rows.iter().try_for_each(|(_, (_, crc))| out.write_all(&crc.to_be_bytes()))?;
    let mut long_offsets = Vec::new();
    for (_, (offset, _)) in &rows {
        let short = u32::try_from(*offset).ok().filter(|short| *short < LONG_OFFSET);
        out.write_all(&short.unwrap_or(LONG_OFFSET | long_offsets.len() as u32).to_be_bytes())?;
        long_offsets.extend(short.is_none().then_some(offset.to_be_bytes()));
    }
    out.write_all(long_offsets.as_flattened())?;
    out.write_all(&pack_checksum.0)?;
    out.flush()?;
    append_checksum(file).map(|_| ())
}
