//! Adding one pack to a Git repository, with the objects that it lacks.
//!
//! A tree or blob is stored as a delta of the last one at the same path, if that halves it.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tempfile::NamedTempFile;

use crate::error::{Error, Result};
use crate::git::format::delta::encode_delta;
use crate::git::format::lfs::LfsPointer;
use crate::git::format::object::GitKind;
use crate::git::format::pack::GitPackFile;
use crate::git::format::pack_index::{PackIndexEntry, write_pack_index};
use crate::git::mapping::sink::{GitBody, GitObject, GitSink, copy_file};
use crate::git::repository::GitRepository;
use crate::object::{FileRef, Id, Source, TreePath};
use crate::progress::NoProgress;
use crate::store::Cache;

const BASE_CACHE_BYTES: usize = 64 << 20;
/// A larger object would push too many others out of the cache.
const MAX_BASE_BYTES: usize = BASE_CACHE_BYTES / 4;
/// About what a base takes in the cache, beside its body.
const BASE_OVERHEAD_BYTES: usize = 256;
/// The longest chain of deltas, as in Git's own default.
const MAX_DELTA_DEPTH: u32 = 50;

/// Git sees none of the objects before `finish`. If this is dropped instead, no file is left.
pub(super) struct GitPackWriter<'a> {
    git: &'a GitRepository,
    pack_dir: PathBuf,
    pack: GitPackFile,
    index: FxHashMap<Id, PackIndexEntry>,
    /// The last tree and the last blob at each path.
    bases: Cache<(GitKind, TreePath), DeltaBase>,
}

/// An entry of this pack that a later one may be a delta of.
#[derive(Clone)]
struct DeltaBase {
    offset: u64,
    /// How many deltas lie between it and a whole object.
    depth: u32,
    body: Bytes,
}

impl<'a> GitPackWriter<'a> {
    pub fn new(git: &'a GitRepository) -> Result<Self> {
        let pack_dir = git.git_dir().join("objects/pack");
        fs::create_dir_all(&pack_dir)?;
        let pack = GitPackFile::new(temporary_file(&pack_dir)?)?;
        let bases = Cache::new(BASE_CACHE_BYTES);
        Ok(Self { git, pack_dir, pack, index: FxHashMap::default(), bases })
    }

    /// Makes the pack part of the repository, durably, unless it is empty.
    pub fn finish(self) -> Result<()> {
        if self.index.is_empty() {
            return Ok(());
        }
        let count = u32::try_from(self.index.len())
            .map_err(|_| Error::failed("too many objects for a pack"))?;
        let (pack, checksum) = self.pack.finish(count)?;
        let index = temporary_file(&self.pack_dir)?;
        write_pack_index(index.as_file(), self.index.into_iter().collect(), checksum)?;
        // Git finds a pack by its index, so that comes last. Each is whole before it has its name.
        sync_and_rename(pack, &self.pack_dir.join(format!("pack-{checksum}.pack")))?;
        sync_and_rename(index, &self.pack_dir.join(format!("pack-{checksum}.idx")))?;
        Ok(File::open(&self.pack_dir)?.sync_all()?)
    }

    fn add_in_memory(&mut self, kind: GitKind, path: &TreePath, body: &[u8]) -> Result<()> {
        let offset = self.pack.next_offset();
        let key = (kind, path.clone());
        let base = self.bases.get(&key).filter(|base| base.depth < MAX_DELTA_DEPTH);
        let depth = if let Some(base) = base
            && let Some(delta) = worthwhile_delta(&base.body, body)
        {
            self.pack.add_delta(base.offset, &delta)?;
            base.depth + 1
        } else {
            self.pack.add_object(kind, body)?;
            0
        };
        if matches!(kind, GitKind::Tree | GitKind::Blob) && body.len() < MAX_BASE_BYTES {
            // A copy, since a file's bytes may keep a whole group of the store in memory.
            let base = DeltaBase { offset, depth, body: Bytes::copy_from_slice(body) };
            self.bases.insert(key, base, BASE_OVERHEAD_BYTES + body.len());
        }
        Ok(())
    }
}

impl GitSink for GitPackWriter<'_> {
    fn put(&mut self, GitObject { kind, id, path, body }: GitObject) -> Result<()> {
        if self.index.contains_key(&id) || self.git.has(id) {
            return Ok(());
        }
        let offset = self.pack.next_offset();
        match body {
            GitBody::InMemory(body) => self.add_in_memory(kind, path, &body)?,
            GitBody::InStore(file, source) => {
                self.pack.add_streamed(kind, file.size, |out| {
                    copy_file(source, file, out, &NoProgress)
                })?;
            }
        }
        self.index.insert(id, PackIndexEntry { offset, crc: self.pack.last_crc() });
        Ok(())
    }

    fn put_lfs(&mut self, pointer: &LfsPointer, file: FileRef, source: &dyn Source) -> Result<()> {
        let path = pointer.path_in(&self.git.lfs_dir());
        let is_there = path.metadata().is_ok_and(|found| found.len() == file.size);
        let Some(dir) = path.parent().filter(|_| !is_there) else { return Ok(()) };
        fs::create_dir_all(dir)?;
        let mut copy = temporary_file(&self.pack_dir)?;
        copy_file(source, file, &mut copy, &NoProgress)?;
        sync_and_rename(copy, &path)?;
        Ok(File::open(dir)?.sync_all()?)
    }
}

fn worthwhile_delta(base: &[u8], new: &[u8]) -> Option<Vec<u8>> {
    let delta = encode_delta(base, new);
    (delta.len() < new.len() / 2).then_some(delta)
}

/// `git gc` clears away files with this prefix, should a kill leave one.
fn temporary_file(pack_dir: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new()
        .prefix("tmp_pack_")
        .permissions(Permissions::from_mode(0o444))
        .tempfile_in(pack_dir)
}

fn sync_and_rename(file: NamedTempFile, path: &Path) -> io::Result<()> {
    file.as_file().sync_all()?;
    file.persist(path).map_err(|failure| failure.error)?;
    Ok(())
}
