//! The repository directory: its layout, its format marker and its lock.

use std::fmt;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::sys::statvfs::{Statvfs, fstatvfs};

use super::database::Database;
use crate::error::{Context, Error, Result};

/// The version of the repository format that this build reads and writes.
const FORMAT: u32 = 1;
const HASH: &str = "sha1";
/// No more than this is read of the file `format`.
const MAX_MARKER_BYTES: u64 = 4096;
/// Only the owner may look into a repository.
const DIR_MODE: u32 = 0o700;

/// Tells a repository and its clones from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RepoId(pub [u8; 16]);

impl RepoId {
    pub fn random() -> Result<Self> {
        let mut id = [0; 16];
        getrandom::fill(&mut id).map_err(Error::failed)?;
        Ok(Self(id))
    }
}

impl fmt::Display for RepoId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// A directory that is known to hold a repository of a format that this build reads.
#[derive(Debug)]
pub(crate) struct RepoDir {
    path: PathBuf,
    handle: File,
    id: RepoId,
}

/// Proof that this process is the only one that has the repository open.
pub(crate) struct RepoLock(File);

/// A lock passes to a child process as an open file.
impl From<RepoLock> for OwnedFd {
    fn from(lock: RepoLock) -> Self {
        lock.0.into()
    }
}

impl From<OwnedFd> for RepoLock {
    fn from(fd: OwnedFd) -> Self {
        Self(fd.into())
    }
}

impl RepoDir {
    /// Makes an empty repository at `path`, which must be missing or an empty directory.
    pub fn create(path: &Path, id: RepoId) -> Result<Self> {
        let action = || format!("cannot create a repository at {}", path.display());
        DirBuilder::new().recursive(true).mode(DIR_MODE).create(path).context(action)?;
        if Self::exists_at(path) {
            return Err(Error::failed("it already is one").during(action()));
        }
        if fs::read_dir(path).context(action)?.next().is_some() {
            let error = Error::failed("the directory is not empty").during(action());
            return Err(error.with_hint("name a new or empty directory"));
        }
        Self::populate(path, id).context(action)?;
        Self::open(path)
    }

    /// The marker comes last, so a repository that has one is whole.
    fn populate(path: &Path, id: RepoId) -> Result<()> {
        fs::set_permissions(path, fs::Permissions::from_mode(DIR_MODE))?;
        // Of two processes that race to create one repository, this stops the second.
        File::create_new(path.join("lock"))?;
        Database::create(&path.join("db"))?;
        let mut marker = File::create(path.join("format.new"))?;
        write!(marker, "revfs {FORMAT}\nhash {HASH}\nid {id}\n")?;
        marker.sync_all()?;
        fs::rename(path.join("format.new"), path.join("format"))?;
        File::open(path)?.sync_all()?;
        // The repository's own name may be new too.
        File::open(path.join(".."))?.sync_all()?;
        Ok(())
    }

    /// Whether `path` claims to be a repository, of whatever format.
    pub fn exists_at(path: &Path) -> bool {
        path.join("format").is_file() && path.join("db").is_dir()
    }

    pub fn open(path: &Path) -> Result<Self> {
        let action = || format!("cannot open the repository {}", path.display());
        let mut marker = Vec::new();
        let read = File::open(path.join("format"))
            .and_then(|file| file.take(MAX_MARKER_BYTES).read_to_end(&mut marker));
        if let Err(error) = read {
            match error.kind() {
                // There is no marker, which is reported below.
                ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory => {}
                ErrorKind::PermissionDenied => {
                    let error = Error::from(error).during(action());
                    return Err(error.with_hint("only its owner and root can use a repository"));
                }
                // A marker that cannot be read, as on a failing disk, may well be intact.
                _ => return Err(error).context(action),
            }
        }
        if !marker.starts_with(b"revfs ") && !path.join("db/CURRENT").exists() {
            return Err(Error::not_found(format!("{} is not a repository", path.display()))
                .with_hint("create one with `revfs init`, or name one with -R"));
        }
        let id = parse_marker(&String::from_utf8_lossy(&marker)).context(action)?;
        let path = path.canonicalize().context(action)?;
        Ok(Self { handle: File::open(&path).context(action)?, path, id })
    }

    /// Takes the repository for this process, unless another has it.
    pub fn try_lock(&self) -> Result<Option<RepoLock>> {
        let path = self.path.join("lock");
        let action = || format!("cannot lock {}", path.display());
        // Reading is tried first, since that works on a read-only disk too.
        let file = File::open(&path)
            .or_else(|_| OpenOptions::new().create(true).append(true).open(&path))
            .context(action)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(RepoLock(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).context(action),
        }
    }

    /// The absolute path, free of symlinks.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn handle(&self) -> &File {
        &self.handle
    }

    pub fn id(&self) -> RepoId {
        self.id
    }

    /// The state of the disk that holds the repository.
    pub fn disk(&self) -> Result<Statvfs> {
        Ok(fstatvfs(&self.handle)?)
    }

    /// The bytes that the disk has free for ordinary users.
    pub fn free_bytes(&self) -> Result<u64> {
        let disk = self.disk()?;
        Ok(disk.blocks_available().saturating_mul(disk.fragment_size()))
    }

    /// Fails with `ENOSPC` unless the disk has `bytes` free.
    pub fn require_room(&self, bytes: u64) -> Result<()> {
        if self.free_bytes()? >= bytes {
            return Ok(());
        }
        let error = Error::from(Errno::ENOSPC).during(self.path.display());
        Err(error.with_hint("free some space on that disk and try again; nothing is lost"))
    }

    /// The bytes in all of the repository's files.
    pub fn stored_bytes(&self) -> Result<u64> {
        let mut total = 0;
        let mut folders = vec![self.path.clone()];
        while let Some(folder) = folders.pop() {
            // Files come and go while the store is running, so one that fails is passed over.
            for entry in fs::read_dir(folder)?.flatten() {
                match entry.metadata() {
                    Ok(metadata) if metadata.is_dir() => folders.push(entry.path()),
                    Ok(metadata) => total += metadata.len(),
                    Err(_) => {}
                }
            }
        }
        Ok(total)
    }
}

fn parse_marker(text: &str) -> Result<RepoId> {
    let field = |name: &str| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    // A version that is not a number is reported as damage below.
    let version = field("revfs ").and_then(|version| version.parse::<u32>().ok());
    if let Some(newer) = version.filter(|version| *version > FORMAT) {
        let message = format!("it has format {newer}, and this revfs reads up to format {FORMAT}");
        return Err(Error::failed(message).with_hint("upgrade revfs"));
    }
    let mut id = [0; 16];
    let has_id = field("id ").is_some_and(|text| hex::decode_to_slice(text, &mut id).is_ok());
    if version == Some(FORMAT) && field("hash ") == Some(HASH) && has_id {
        return Ok(RepoId(id));
    }
    Err(Error::damage("its file `format` is damaged").with_hint(format!(
        "it should have three lines: `revfs {FORMAT}`, `hash {HASH}`, and `id` with 32 hex digits"
    )))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::ErrorKind;

    #[test]
    fn a_marker_that_cannot_be_read_is_not_called_damaged() {
        let scratch = tempfile::tempdir().unwrap();
        RepoDir::create(scratch.path(), RepoId([0; 16])).unwrap();
        let marker = scratch.path().join("format");
        std::fs::remove_file(&marker).unwrap();
        let open = || RepoDir::open(scratch.path()).err().unwrap().kind();
        assert_eq!(open(), ErrorKind::Damage);
        std::os::unix::fs::symlink("format", &marker).unwrap();
        assert_eq!(open(), ErrorKind::Os(libc::ELOOP));
    }

    #[test]
    fn a_newer_format_is_told_from_a_damaged_marker() {
        let id = RepoId([0xab; 16]);
        assert_eq!(parse_marker(&format!("revfs 1\nhash sha1\nid {id}\n")).unwrap(), id);
        assert_eq!(parse_marker("revfs 2\n").unwrap_err().hint(), Some("upgrade revfs"));
        for damaged in ["", "revfs 1\nhash sha1\nid ab\n", &format!("revfs 1\nhash md5\nid {id}")] {
            assert_eq!(parse_marker(damaged).unwrap_err().kind(), ErrorKind::Damage, "{damaged}");
        }
    }
}
