//! The library's one entry point.

use std::ffi::{OsStr, OsString};
use std::io::BufRead;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use jiff::ZonedDateTime;
use jiff::tz::TimeZone;
use nix::errno::Errno;

use super::metadata::Metadata;
use super::revision::Revision;
use crate::backup::{Exclusions, OwnFiles};
use crate::config::login_author;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::history::{self, RevNo};
use crate::object::{Author, Content, DirRef, Entry, Kind, TreePath};
use crate::progress::NoProgress;
use crate::repo::{self, Backup, Caller, Repo};
use crate::store::{IfDamaged, RepoDir, RepoId, RepoLock};
use crate::work::CommitNote;

/// A repository that this process has to itself. `revfs` commands wait until it is dropped.
///
/// Revisions are given by number. Paths start from a revision's root, and no symlink in them is
/// followed. A revision or path that is not there gives [`ErrorKind::NotFound`], and stored bytes
/// that are wrong or missing give [`ErrorKind::Damage`].
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let scratch = tempfile::tempdir()?;
/// # let notes = scratch.path().join("notes");
/// # let path = scratch.path().join("notes.revfs");
/// use std::{fs, io};
///
/// fs::create_dir(&notes)?;
/// fs::write(notes.join("plan.txt"), "one")?;
///
/// let repository = revfs::Repository::create(&path)?;
/// let number = repository.snapshot(&notes, "First plan", |path, why| {
///     eprintln!("{}: {why}", path.display());
/// })?;
///
/// assert_eq!(repository.resolve("latest")?, number);
/// assert_eq!(repository.list(number, "")?, ["plan.txt"]);
/// assert_eq!(io::read_to_string(repository.read(number, "plan.txt")?)?, "one");
/// assert_eq!(repository.metadata(number, "plan.txt")?.size(), 3);
/// for revision in repository.revisions() {
///     assert_eq!(revision?.message(), "First plan");
/// }
/// let missing = repository.metadata(number, "other.txt").unwrap_err();
/// assert_eq!(missing.kind(), revfs::ErrorKind::NotFound);
/// # Ok(())
/// # }
/// ```
pub struct Repository(Repo);

impl Repository {
    /// Makes an empty repository in a new or empty directory, and opens it.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        Self::lock(RepoDir::create(path.as_ref(), RepoId::random()?)?)
    }

    /// Opens a repository. If it is mounted or otherwise open, this fails at once with
    /// [`ErrorKind::InUse`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::lock(RepoDir::open(path.as_ref())?)
    }

    fn lock(dir: RepoDir) -> Result<Self> {
        let lock = RepoLock::try_take(&dir)?.ok_or_else(|| {
            Error::new(
                ErrorKind::InUse,
                format!("the repository {} is in use", dir.path().display()),
            )
            .with_hint("if it is mounted, read it through the mount")
        })?;
        Repo::open(dir, Some(lock), IfDamaged::Fail).map(Self)
    }

    /// The number of the revision with any name that commands take, such as `latest` or `v1~2`.
    pub fn resolve(&self, name: &str) -> Result<u32> {
        Ok(self.0.resolve(&caller(), name)?.number.0)
    }

    /// Every revision of every branch, in the order of their numbers. Forgotten ones are left out.
    ///
    /// A revision whose commit is damaged is an error in its place, and the others still follow.
    pub fn revisions(&self) -> impl Iterator<Item = Result<Revision>> {
        self.0.history.revisions_from(RevNo(1)).map(|revision| self.describe(&revision?))
    }

    /// The revision with this number.
    pub fn revision(&self, number: u32) -> Result<Revision> {
        self.describe(&self.0.history.revision(RevNo(number))?)
    }

    /// The metadata of whatever is at `path`. For a symlink, it is the link's own.
    pub fn metadata(&self, revision: u32, path: impl AsRef<Path>) -> Result<Metadata> {
        self.with_entry(revision, path.as_ref(), |entry| Ok(Metadata(entry)))
    }

    /// The target of a symlink. Anything else gives `EINVAL`, as it does to `readlink`.
    pub fn read_link(&self, revision: u32, path: impl AsRef<Path>) -> Result<PathBuf> {
        self.with_entry(revision, path.as_ref(), |entry| match entry.content {
            Content::Symlink(target) => Ok(OsStr::from_bytes(&target).into()),
            _ => Err(Error::new(ErrorKind::Os(libc::EINVAL), "it is not a symlink")),
        })
    }

    /// Whether `path` is a directory. Fails if the revision has nothing there.
    pub fn is_dir(&self, revision: u32, path: impl AsRef<Path>) -> Result<bool> {
        self.with_entry(revision, path.as_ref(), |entry| Ok(entry.content.kind() == Kind::Dir))
    }

    /// The names in a directory, in the order of their bytes. Anything else gives `ENOTDIR`.
    pub fn list(&self, revision: u32, path: impl AsRef<Path>) -> Result<Vec<OsString>> {
        self.with_entry(revision, path.as_ref(), |entry| {
            if entry.content.kind() != Kind::Dir {
                return Err(Errno::ENOTDIR.into());
            }
            let entries = entry.as_dir().unwrap_or_else(DirRef::empty).entries(&*self.0.store);
            entries.map(|child| Ok(child?.0.as_os_str().to_owned())).collect()
        })
    }

    /// The bytes of a regular file, as a stream. Damage fails the read and never alters them.
    ///
    /// Anything but a regular file gives `EINVAL`. The `io::Error` of a failed read holds an
    /// [`Error`], which `Error::from` takes out again.
    pub fn read<P: AsRef<Path>>(
        &self,
        revision: u32,
        path: P,
    ) -> Result<impl BufRead + use<'_, P>> {
        let file = self.with_entry(revision, path.as_ref(), |entry| {
            entry
                .as_file()
                .ok_or_else(|| Error::new(ErrorKind::Os(libc::EINVAL), "it is not a regular file"))
        })?;
        Ok(file.reader(&*self.0.store))
    }

    /// Commits a directory to the current branch, as `revfs snapshot --from` does, and returns the
    /// number of the branch's newest revision. None is added if nothing has changed.
    ///
    /// `on_problem` hears of each path that could not be read in full.
    pub fn snapshot(
        &self,
        dir: impl AsRef<Path>,
        message: &str,
        mut on_problem: impl FnMut(&Path, &Error),
    ) -> Result<u32> {
        let dir = dir.as_ref();
        let action = || format!("cannot snapshot {}", dir.display());
        let config = self.0.config()?;
        let real = dir.canonicalize().context(action)?;
        repo::require_outside(self.0.store.dir(), &real).context(action)?;
        if !real.is_dir() {
            return Err(Error::from(Errno::ENOTDIR).during(action()));
        }
        let author = config.author.clone();
        let author = author.unwrap_or_else(|| login_author(nix::unistd::geteuid().as_raw()));
        let note = CommitNote {
            author: Author::parse(&author),
            message: message.to_owned().into(),
            utc_offset: ZonedDateTime::now().offset().seconds(),
            ..CommitNote::default()
        };
        let request = Backup {
            paths: &[real],
            stream: None,
            exclusions: Ok(Exclusions::default()),
            reread: false,
            branch: None,
            host: None,
            note: &note,
            user: &OwnFiles,
        };
        let snapshot = repo::back_up(&self.0, &caller(), request).context(action)?;
        for problem in &snapshot.report.problems {
            on_problem(problem.path.as_path(), &problem.error);
        }
        Ok(snapshot.head.number.0)
    }

    fn describe(&self, revision: &history::Revision) -> Result<Revision> {
        let commit = self.0.history.commit(revision);
        let commit = commit.context(|| format!("cannot read revision {}", revision.number))?;
        Ok(Revision::new(revision, commit))
    }

    /// Gives `then` the entry at `path`, and adds the place to its error.
    fn with_entry<T>(
        &self,
        revision: u32,
        path: &Path,
        then: impl FnOnce(Entry) -> Result<T>,
    ) -> Result<T> {
        let history = &self.0.history;
        let path = TreePath::parse(path.as_os_str().as_bytes())?;
        let root = history.root(&history.revision(RevNo(revision))?)?;
        let outcome = match root.find(&*self.0.store, &path)? {
            Some(entry) => then(entry),
            None => Err(Error::not_found(Errno::ENOENT.desc())),
        };
        outcome.context(|| format!("{path} in revision {revision}"))
    }
}

/// A program is on the current branch, in the machine's time zone.
fn caller() -> Caller<'static> {
    Caller { mount: None, zone: TimeZone::system(), progress: &NoProgress }
}
