//! The moves by which `adopt` puts a mount in a directory's place.
//!
//! The original is only ever read and renamed. A marker in the repository says that the work is under way, so
//! after an interruption at any point the same command carries on.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::sys::signal::{SigSet, Signal};

use super::launcher::{Launcher, NamedRepo};
use crate::config::Config;
use crate::daemon::{ADOPTION_MARKER, Hosting, require_apart, require_vacant};
use crate::error::{Context, Error, Result};
use crate::fuse;
use crate::mount_table::{MountRecord, any_mount_below};
use crate::paths::resolve;
use crate::store::{RepoDir, RepoId};
use crate::text::{read_typed, shell_words};

const INTERRUPTIONS: [Signal; 3] = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM];

/// All are absolute and free of symlinks.
pub(super) struct Adoption {
    pub dir: PathBuf,
    pub repo: PathBuf,
    /// Where the original goes.
    pub aside: PathBuf,
}

impl Adoption {
    pub fn new(dir: &Path, repo: Option<&Path>) -> Result<Self> {
        let dir = resolve(dir)?;
        let with_ending =
            |ending: &str| PathBuf::from(OsString::from_iter([dir.as_os_str(), ending.as_ref()]));
        let repo = repo.map_or_else(|| Ok(with_ending(".revfs")), resolve)?;
        Ok(Self { aside: with_ending(".before-revfs"), repo, dir })
    }

    pub fn is_under_way(&self) -> bool {
        fs::read(self.repo.join(ADOPTION_MARKER))
            .is_ok_and(|path| path == self.dir.as_os_str().as_bytes())
    }

    /// Makes every check that can be made before anything is written, and then the repository.
    pub fn begin(&self, settings: impl FnOnce() -> Result<String>) -> Result<()> {
        require_apart(&self.repo, &self.dir)?;
        self.require_movable()?;
        if self.aside.symlink_metadata().is_ok() && RepoDir::exists_at(&self.repo) {
            return Err(Error::failed("it has been adopted already")
                .with_hint(format!("mount it with `{}`", self.mount_command())));
        }
        if self.aside.symlink_metadata().is_ok() {
            return Err(Error::failed(format!("{} is in the way", self.aside.display()))
                .with_hint("the original is to go there"));
        }
        fuse::open_device()?;
        let settings = settings()?;
        // Until it has its marker, the repository would only be in the way of a second attempt.
        let held_back = SigSet::from_iter(INTERRUPTIONS);
        held_back.thread_block()?;
        let repo = RepoDir::create(&self.repo, RepoId::random()?).map_err(|error| {
            error.with_hint(
                "--repo-dir names another place for the repository; if an `adopt` that was killed has left this one, \
                 delete it",
            )
        })?;
        repo.replace(Config::FILE, settings.as_bytes())?;
        repo.replace(ADOPTION_MARKER, self.dir.as_os_str().as_bytes())?;
        Ok(held_back.thread_unblock()?)
    }

    /// Changes a setting that `begin` has written.
    pub fn change_setting(&self, name: &str, value: bool) -> Result<()> {
        let old = read_typed(File::open(self.repo.join(Config::FILE))?)?;
        let new = old.replace(&format!("{name} = {}", !value), &format!("{name} = {value}"));
        RepoDir::open(&self.repo)?.replace(Config::FILE, new.as_bytes())
    }

    pub fn mount_command(&self) -> String {
        let paths = [&self.repo, &self.dir].map(|path| path.as_os_str().as_bytes());
        format!("revfs mount --root work {}", shell_words(paths))
    }

    /// Does whatever is still to be done.
    pub fn carry_out(&self, launcher: &Launcher) -> Result<()> {
        let marker = File::open(self.repo.join(ADOPTION_MARKER))?;
        marker.try_lock().map_err(|_| Error::failed("another command is adopting it"))?;
        if !self.has_been_moved(launcher)? {
            self.require_movable()?;
            self.step(launcher, "copy", &self.dir)?;
            // It opens the repository anew, so what it compares comes from the disk.
            self.step(launcher, "check", &self.dir)?;
        }
        self.swap(launcher)
    }

    fn has_been_moved(&self, launcher: &Launcher) -> Result<bool> {
        if self.aside.symlink_metadata().is_err() {
            return Ok(false);
        }
        require_vacant(&self.dir, &launcher.terminal).context(|| {
            format!("the original is at {}, and something else has its place", self.aside.display())
        })?;
        Ok(true)
    }

    /// The project is away for this long, so it is not left half done at Ctrl-C.
    fn swap(&self, launcher: &Launcher) -> Result<()> {
        for signal in INTERRUPTIONS {
            signal_hook::flag::register(signal as i32, Arc::default())?;
        }
        if !self.aside.exists() {
            fs::rename(&self.dir, &self.aside).context(|| "cannot move it aside")?;
        }
        let mount = || {
            // Whatever was written between the check and the move comes along.
            self.step(launcher, "commit", &self.aside)?;
            let Self { dir, repo, .. } = self;
            let flags = ["--root=work".as_ref(), "--resolved-point".as_ref(), dir.as_os_str()];
            let words =
                [&["mount".as_ref(), repo.as_os_str(), dir.as_os_str()][..], &flags].concat();
            self.dispatch(launcher, Hosting::Daemon, &words)
        };
        mount().map_err(|error| match fs::rename(&self.aside, &self.dir) {
            Ok(()) => error,
            Err(_) => error.with_hint(format!("the original is at {}", self.aside.display())),
        })
    }

    fn require_movable(&self) -> Result<()> {
        let dir = &self.dir;
        let parent = dir.parent().ok_or_else(|| Error::failed("it is the root directory"))?;
        fs::read_dir(dir)?;
        if MountRecord::at(dir)?.is_some() {
            return Err(Error::failed("it is a revfs mount already"));
        }
        if fs::metadata(parent)?.dev() != fs::metadata(dir)?.dev() {
            return Err(Error::failed("it is the top of a filesystem, and cannot be moved aside"));
        }
        if let Some(below) = any_mount_below(dir)? {
            return Err(Error::failed(format!("{} is mounted in it", below.display()))
                .with_hint("unmount that first"));
        }
        if dir.join(".revfs").symlink_metadata().is_ok() {
            return Err(Error::failed("it has a .revfs, where the mount shows history")
                .with_hint("rename that first"));
        }
        Ok(())
    }

    fn step(&self, launcher: &Launcher, name: &str, source: &Path) -> Result<()> {
        self.dispatch(
            launcher,
            Hosting::Here,
            &["adopt".as_ref(), source.as_ref(), "--step".as_ref(), name.as_ref()],
        )
    }

    fn dispatch(&self, launcher: &Launcher, hosting: Hosting, words: &[&OsStr]) -> Result<()> {
        let args = ["revfs".as_ref()].iter().chain(words).map(OsString::from).collect();
        launcher
            .dispatch_with_args(NamedRepo::of_dir(RepoDir::open(&self.repo)?), hosting, args)
            .map(drop)
    }
}
