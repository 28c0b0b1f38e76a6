//! The repository's directory, and the one way to its files.
//!
//! Files are reached through a descriptor of the directory, and never through its path. So a
//! repository that is renamed is followed, and one that is deleted is not made again.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statvfs::{Statvfs, fstatvfs};

use super::files::{if_exists, sync_dir};
use super::lock::LOCK_FILE;
use super::marker::{FORMAT_1_FILE, Format, MARKER_FILES, Marker, RepoId};
use super::no_symlinks::safe_handle;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::lock::Mutex;
use crate::paths::{LOST_AND_FOUND, descriptor_path, is_empty_dir};
use crate::store::cache::Cache;

/// Only the owner may look into a repository.
const DIR_MODE: u32 = 0o700;
/// Files that are kept open for reading take at most this share of the process's descriptors.
const DESCRIPTOR_SHARE: u64 = 8;
const MAX_OPEN_FILES: u64 = 256;

/// A directory that is known to hold a repository of a format that this build reads.
///
/// Methods take the names of its files relative to it, and so do messages.
pub(crate) struct RepoDir {
    handle: File,
    /// The same directory. Paths start from this one.
    anchor: File,
    /// Its absolute path when it was opened.
    first_path: PathBuf,
    marker: Mutex<Marker>,
    open_files: Cache<String, Arc<File>>,
}

/// Opening.
impl RepoDir {
    /// Makes an empty repository at `path`, which must be missing or an empty directory.
    pub fn create(path: &Path, id: RepoId) -> Result<Self> {
        let action = || format!("cannot create a repository at {}", path.display());
        DirBuilder::new().recursive(true).mode(DIR_MODE).create(path).context(action)?;
        if Self::exists_at(path) {
            return Err(Error::failed("it already is one").during(action()));
        }
        if !is_empty_dir(path).context(action)? {
            let error = Error::failed("the directory is not empty").during(action());
            return Err(error.with_hint("name a new or empty directory"));
        }
        // Many shares, and exFAT, have no modes to set. Their mount options say who may read.
        _ = fs::set_permissions(path, fs::Permissions::from_mode(DIR_MODE));
        let marker = Marker { format: Format::Two, id, is_id_provisional: false };
        let dir = Arc::new(Self::open_with(path, |_| Ok(Some(marker))).context(action)?);
        // Of two processes that race to create one repository, this stops the second.
        dir.create_file(LOCK_FILE).context(action)?;
        if let Err(error) = crate::store::create::populate(&dir) {
            dir.remove_everything();
            return Err(error.during(action()));
        }
        // The repository's own name may be new too. Not everybody may open the directory above.
        _ = sync_dir(&path.join(".."));
        Self::open(path)
    }

    /// Whether `path` claims to be a repository, of whatever format.
    pub fn exists_at(path: &Path) -> bool {
        let has_marker = MARKER_FILES.iter().any(|name| path.join(name).is_file());
        let has_data = path.join("db").is_dir() || path.join("mirror").is_dir();
        (has_marker && has_data) || path.join(FORMAT_1_FILE).is_file()
    }

    pub fn open(path: &Path) -> Result<Self> {
        Self::open_with(path, Marker::read)
    }

    /// As `open`, even if no marker is left.
    pub fn open_for_repair(path: &Path) -> Result<Self> {
        Self::open_with(path, |top| match Marker::read(top) {
            Err(error) if error.kind() == ErrorKind::Damage => Marker::guess(top).map(Some),
            read => read,
        })
    }

    fn open_with(path: &Path, read: impl FnOnce(&Path) -> Result<Option<Marker>>) -> Result<Self> {
        let action = || format!("cannot open the repository {}", path.display());
        let is_none = || {
            Error::not_found(format!("{} is not a repository", path.display()))
                .with_hint("create one with `revfs init`, or name one with -R")
        };
        let opened = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path);
        let handle = opened.map_err(Error::from).map_err(|error| {
            if error.is(Errno::ENOENT) || error.is(Errno::ENOTDIR) {
                is_none()
            } else if error.is(Errno::EACCES) {
                error.during(action()).with_hint("only its owner and root can use a repository")
            } else {
                error.during(action())
            }
        })?;
        // Asked first through the plain handle, so that root does not search just any directory.
        let marker = read(&descriptor_path(&handle)).context(action)?.ok_or_else(is_none)?;
        let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
        Ok(Self {
            anchor: safe_handle(&handle).context(action)?,
            handle,
            // After `umount -l` of its disk no path leads to it, and it still works.
            first_path: path.canonicalize().unwrap_or_else(|_| path.to_owned()),
            marker: Mutex::leaf(marker),
            open_files: Cache::new((limit / DESCRIPTOR_SHARE).min(MAX_OPEN_FILES) as usize),
        })
    }

    /// Empties the directory of a repository that could not be made. What cannot be removed stays
    /// with no word, since the first failure is the one to show.
    pub fn remove_everything(&self) {
        for name in self.list("").unwrap_or_default() {
            if name == LOST_AND_FOUND {
                continue;
            }
            _ = fs::remove_file(self.file(&name)).or_else(|_| fs::remove_dir_all(self.file(&name)));
        }
    }
}

/// What and where it is.
impl RepoDir {
    /// Its absolute path now, free of symlinks. This is for people: files are reached by `file`.
    pub fn path(&self) -> PathBuf {
        match fs::read_link(descriptor_path(&self.handle)) {
            Ok(path) if !self.is_deleted() => path,
            _ => self.first_path.clone(),
        }
    }

    pub fn is_deleted(&self) -> bool {
        // Some filesystems count no links of a directory, so the kernel's own note is asked too.
        let is_noted = |path: PathBuf| path.as_os_str().as_encoded_bytes().ends_with(b" (deleted)");
        self.handle.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
            && fs::read_link(descriptor_path(&self.handle)).is_ok_and(is_noted)
    }

    pub fn handle(&self) -> &File {
        &self.handle
    }

    pub fn marker(&self) -> Marker {
        *self.marker.lock()
    }

    pub fn id(&self) -> RepoId {
        self.marker().id
    }

    /// Reads the marker again, which another process may have changed before this one had the lock.
    pub(in crate::store) fn reread_marker(&self) {
        // If it has become unreadable, the one from a moment ago is the best that there is.
        if let Ok(Some(marker)) = Marker::read(&self.file("")) {
            *self.marker.lock() = marker;
        }
    }

    /// Durably writes both markers, in the newest format. The one that counts comes last.
    pub(in crate::store) fn write_marker(&self, marker: Marker) -> Result<()> {
        for name in MARKER_FILES.iter().rev() {
            self.replace(name, marker.to_text().as_bytes())?;
        }
        *self.marker.lock() = Marker { format: Format::Two, ..marker };
        Ok(())
    }

    /// The state of the disk that holds the repository.
    pub fn disk(&self) -> Result<Statvfs> {
        Ok(fstatvfs(&self.handle)?)
    }

    /// The bytes that the disk has free for ordinary users. A quota may allow fewer.
    pub fn free_bytes(&self) -> Result<u64> {
        let disk = self.disk()?;
        Ok(disk.blocks_available().saturating_mul(disk.fragment_size()))
    }

    /// The bytes in all of the repository's files.
    pub fn stored_bytes(&self) -> Result<u64> {
        let mut total = 0;
        let mut folders = vec![self.file("")];
        while let Some(folder) = folders.pop() {
            // Files come and go while the store is running, so one that fails is passed over.
            for entry in if_exists(fs::read_dir(folder))?.into_iter().flatten().flatten() {
                match entry.metadata() {
                    // It is the filesystem's, and only root can list it.
                    _ if entry.file_name() == LOST_AND_FOUND => {}
                    Ok(metadata) if metadata.is_dir() => folders.push(entry.path()),
                    Ok(metadata) => total += metadata.len(),
                    Err(_) => {}
                }
            }
        }
        Ok(total)
    }
}

/// Its files.
impl RepoDir {
    /// A path to one of its files, which stays right wherever the directory goes.
    pub fn file(&self, name: impl AsRef<Path>) -> PathBuf {
        descriptor_path(&self.anchor).join(name)
    }

    /// Explains why a file could not be used. One that is missing is damage.
    pub fn failure(&self, name: &str, error: io::Error) -> Error {
        match error.kind() {
            io::ErrorKind::NotFound => self.missing(name),
            io::ErrorKind::UnexpectedEof => Error::damage(format!("{name} is cut short")),
            _ => Error::from(error).during(name),
        }
    }

    pub fn missing(&self, name: &str) -> Error {
        if self.is_deleted() {
            return Error::failed(format!(
                "the repository {} has been deleted",
                self.path().display()
            ))
            .with_hint("copy what you still need out of the mount, and unmount it");
        }
        Error::damage(format!("{name} is missing"))
    }

    /// The names in one of its folders, which has none if it is not there.
    pub fn list(&self, folder: &str) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in
            if_exists(fs::read_dir(self.file(folder))).context(|| folder)?.into_iter().flatten()
        {
            // No file of revfs has a name that is not UTF-8.
            names.extend(entry.context(|| folder)?.file_name().into_string());
        }
        names.sort();
        Ok(names)
    }

    /// Opens a file for reading. Only those that were used last stay open.
    pub fn open_cached(&self, name: &str) -> Result<Arc<File>> {
        let name = name.to_owned();
        if let Some(file) = self.open_files.get(&name) {
            return Ok(file);
        }
        let opened = match File::open(self.file(&name)) {
            Err(error) if error.raw_os_error() == Some(libc::EMFILE) => {
                self.close_cached();
                File::open(self.file(&name))
            }
            opened => opened,
        };
        let file = Arc::new(opened.map_err(|error| self.failure(&name, error))?);
        self.open_files.insert(name, file.clone(), 1);
        Ok(file)
    }

    /// Has `open_cached` go by names again, which may have come to lead elsewhere.
    pub fn close_cached(&self) {
        self.open_files.clear();
    }

    /// Makes a new file, and the folders above it. `sync_name` makes them durable.
    pub fn create_file(&self, name: &str) -> Result<File> {
        let path = self.file(name);
        let create = || File::options().read(true).write(true).create_new(true).open(&path);
        let created = match create() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                fs::create_dir_all(path.parent().unwrap_or(&path)).and_then(|()| create())
            }
            created => created,
        };
        created.map_err(|error| self.failure(name, error))
    }

    /// Makes a file's name durable, and those of the folders above it.
    pub fn sync_name(&self, name: &str) -> Result<()> {
        for folder in Path::new(name).ancestors().skip(1) {
            sync_dir(&self.file(folder)).map_err(|error| self.failure(name, error))?;
        }
        Ok(())
    }

    /// Makes a new file with these bytes, durably or not at all.
    pub fn write_new(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let mut file = self.create_file(name)?;
        let written = file.write_all(bytes).and_then(|()| file.sync_data()).context(|| name);
        let outcome = written.and_then(|()| self.sync_name(name));
        if outcome.is_err() {
            // This frees the room of a full disk. The first failure is the one to show.
            _ = self.remove(name);
        }
        outcome
    }

    /// Makes or replaces a file so that a power cut leaves the old one or the new one.
    pub fn replace(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let new = format!("{name}.new");
        self.remove(&new)?;
        self.write_new(&new, bytes)?;
        self.rename(&new, name)
    }

    /// Renames durably.
    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        fs::rename(self.file(from), self.file(to)).map_err(|error| self.failure(from, error))?;
        self.sync_name(to)
    }

    /// Deletes a file, if it is there.
    pub fn remove(&self, name: &str) -> Result<()> {
        // An open file would keep its room.
        self.open_files.remove(&name.to_owned());
        if_exists(fs::remove_file(self.file(name))).context(|| name)?;
        Ok(())
    }

    /// Deletes a folder with all that is in it, if it is there.
    pub fn remove_folder(&self, name: &str) -> Result<()> {
        if_exists(fs::remove_dir_all(self.file(name))).context(|| name)?;
        Ok(())
    }

    /// Cuts a file down to `len` bytes, unless a copy made with `cp -l` shares it.
    pub fn shorten(&self, name: &str, len: u64) -> Result<()> {
        let opened = File::options().write(true).open(self.file(name));
        let Some(file) = if_exists(opened).context(|| name)? else { return Ok(()) };
        let metadata = file.metadata()?;
        if metadata.nlink() == 1 && metadata.len() > len {
            file.set_len(len).context(|| name)?;
        }
        Ok(())
    }

    /// Whether `name` still leads to `file`, which still has its first `len` bytes. Syncing a file
    /// that has been deleted or replaced succeeds, and saves nothing.
    pub fn still_has(&self, name: &str, file: &File, len: u64) -> Result<bool> {
        let named = if_exists(fs::symlink_metadata(self.file(name))).context(|| name)?;
        let open = file.metadata().context(|| name)?;
        Ok(named.is_some_and(|named| named.ino() == open.ino()) && open.len() >= len)
    }

    /// Moves a file or folder into `damaged/`, if it is there.
    pub fn set_aside(&self, name: &str) -> Result<()> {
        if if_exists(fs::symlink_metadata(self.file(name)))?.is_none() {
            return Ok(());
        }
        let kept = self.name_in_damaged(name)?;
        self.open_files.remove(&name.to_owned());
        match self.rename(name, &kept) {
            // Its folder is on a disk of its own.
            Err(error) if error.is(Errno::EXDEV) && self.file(name).is_file() => {
                fs::copy(self.file(name), self.file(&kept)).context(|| &kept)?;
                File::open(self.file(&kept))?.sync_data().context(|| &kept)?;
                self.sync_name(&kept)?;
                self.remove(name)
            }
            renamed => renamed,
        }
    }

    /// A free name in `damaged/` for what is called `name` now. The folders above it exist.
    pub fn name_in_damaged(&self, name: &str) -> Result<String> {
        // exFAT takes no colon.
        let time = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ");
        let mut kept = format!("damaged/{time}/{name}");
        for attempt in 2.. {
            if fs::symlink_metadata(self.file(&kept)).is_err() {
                break;
            }
            kept = format!("damaged/{time}-{attempt}/{name}");
        }
        let path = self.file(&kept);
        fs::create_dir_all(path.parent().unwrap_or(&path)).context(|| "damaged")?;
        Ok(kept)
    }

    /// A file with no name: on the repository's disk if that takes one, and else in `TMPDIR`.
    pub fn temp_file(&self) -> Result<File> {
        let unnamed = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_TMPFILE)
            .open(self.file(""));
        unnamed.or_else(|_| tempfile::tempfile()).context(|| "cannot make a temporary file")
    }
}
