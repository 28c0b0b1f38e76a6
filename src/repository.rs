//! The library's one entry point.

use std::ffi::OsString;
use std::fs::File;
use std::io::BufRead;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use nix::errno::Errno;

use crate::config::{Config, login_author};
use crate::error::{Context, Error, Result};
use crate::exchange::directory::{Selection, snapshot_directory};
use crate::exchange::remote::attach_lazy_remote;
use crate::history::RevNo;
use crate::object::{Author, DirRef, Entry, Kind, TreePath};
use crate::progress::Unwatched;
use crate::store::{RepoDir, RepoId};
use crate::work::{CommitNote, Repo};

/// A repository that this process has to itself. `revfs` commands wait until it is dropped.
///
/// Revisions are given by number. Paths start from a revision's root, and no symlink in them is
/// followed.
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let scratch = tempfile::tempdir()?;
/// # let (notes, path) = (scratch.path().join("notes"), scratch.path().join("notes.revfs"));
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
/// # Ok(())
/// # }
/// ```
pub struct Repository(Repo);

impl Repository {
    /// Makes an empty repository in a new or empty directory, and opens it.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        Self::lock(RepoDir::create(path.as_ref(), RepoId::random()?)?)
    }

    /// Opens a repository. Fails at once if it is mounted or otherwise in use.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::lock(RepoDir::open(path.as_ref())?)
    }

    fn lock(dir: RepoDir) -> Result<Self> {
        let lock = dir.try_lock()?.ok_or_else(|| {
            Error::failed(format!("the repository {} is in use", dir.path().display()))
                .with_hint("if it is mounted, read it through the mount")
        })?;
        Repo::open(dir, lock).inspect(|repo| attach_lazy_remote(&repo.store)).map(Self)
    }

    /// The number of the revision with any name that commands take, such as `latest` or `v1~2`.
    pub fn resolve(&self, name: &str) -> Result<u32> {
        let (history, now) = (&self.0.history, jiff::ZonedDateTime::now());
        Ok(history.resolve(name, &history.current_branch()?, &now)?.number.0)
    }

    /// Whether `path` is a directory. Fails if the revision has nothing there.
    pub fn is_dir(&self, revision: u32, path: impl AsRef<Path>) -> Result<bool> {
        self.with_entry(revision, path.as_ref(), |entry| Ok(entry.content.kind() == Kind::Dir))
    }

    /// The names in a directory, in the order of their bytes.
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
    pub fn read<P: AsRef<Path>>(
        &self,
        revision: u32,
        path: P,
    ) -> Result<impl BufRead + use<'_, P>> {
        let file = self.with_entry(revision, path.as_ref(), |entry| {
            entry.as_file().ok_or_else(|| Error::failed("it is not a regular file"))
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
        let (repo, dir) = (&self.0, dir.as_ref());
        let action = || format!("cannot snapshot {}", dir.display());
        let config = Config::load(repo.store.dir().path())?;
        let real = dir.canonicalize().context(action)?;
        if real.starts_with(repo.store.dir().path()) {
            return Err(Error::failed("it is in the repository itself").during(action()));
        }
        // With the dot it must be a directory, so that opening a FIFO cannot block.
        let source = File::open(real.join(".")).context(action)?;
        let mut selection = Selection::new(&source, &real, &config.exclude).context(action)?;
        selection.one_file_system = config.one_file_system;
        let author = config.author.unwrap_or_else(|| login_author(nix::unistd::geteuid().as_raw()));
        let note = CommitNote {
            author: Author::parse(&author),
            message: message.to_owned().into(),
            utc_offset: jiff::ZonedDateTime::now().offset().seconds(),
            ..CommitNote::default()
        };
        let work = repo.work(&repo.history.current_branch()?)?;
        let snapshot = snapshot_directory(repo, &work, &source, &selection, &note, &Unwatched)
            .context(action)?;
        snapshot.problems.iter().for_each(|it| on_problem(it.path.as_path(), &it.error));
        Ok(snapshot.head.number.0)
    }

    fn with_entry<T>(
        &self,
        revision: u32,
        path: &Path,
        then: impl FnOnce(Entry) -> Result<T>,
    ) -> Result<T> {
        let (history, path) = (&self.0.history, TreePath::parse(path.as_os_str().as_bytes())?);
        let root = history.root(&history.revision(RevNo(revision))?)?;
        let entry = root.find(&*self.0.store, &path)?.ok_or_else(|| Errno::ENOENT.into());
        entry.and_then(then).context(|| format!("{path} in revision {revision}"))
    }
}
