use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use crate::cli::args::password::PasswordArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::{Launcher, NamedRepo};
use crate::cli::output::exchange::print_exchange;
use crate::cli::remotes::{IfMissing, as_folder, open_session};
use crate::config::Size;
use crate::daemon::{Exit, Hosting};
use crate::error::{Error, ErrorKind, Result};
use crate::paths::resolve;
use crate::remote::SyncOptions;
use crate::store::{RepoDir, RepoId, RepoLock};

/// It is in a repository for as long as the clone that makes it has not finished.
pub(super) const UNFINISHED_FILE: &str = "unfinished-clone";
/// A clone that fails is kept if it has come to take this much.
const WORTH_RESUMING_BYTES: u64 = 1 << 20;

/// Make a repository from a remote
///
/// If it is cut off, the same command goes on from where it was.
#[derive(clap::Args)]
pub(in crate::cli) struct Clone {
    /// A folder, s3://bucket/prefix or sftp://host/path
    remote: OsString,

    /// A new or empty directory
    repo: PathBuf,

    /// Fetch contents only when they are read, into a bounded cache
    #[arg(long)]
    lazy: bool,

    /// Bound that cache, as in 500M or 20G [default: 1G]
    #[arg(long, value_name = "SIZE", requires = "lazy")]
    cache_size: Option<Size>,

    /// Take what is there, even if some of the remote is missing or damaged; the status is 4 if
    /// anything is lost
    #[arg(long)]
    partial: bool,

    #[command(flatten)]
    password: PasswordArgs,
}

impl CliCommand for Clone {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        if let Some(folder) = as_folder(&self.remote)
            && resolve(&self.repo)?.starts_with(resolve(folder)?)
        {
            return Err(Error::failed("a clone cannot be made inside its remote"));
        }
        let existed = self.repo.exists();
        let resumes = self.repo.join(UNFINISHED_FILE).exists();
        let dir = if resumes {
            RepoDir::open(&self.repo)?
        } else {
            RepoDir::create(&self.repo, RepoId::random()?)?
        };
        dir.replace(UNFINISHED_FILE, &[])?;
        let path = dir.path();
        match launcher.dispatch(NamedRepo::of_dir(dir), Hosting::Here) {
            // An abandoned clone is finished; only its report was not read.
            Err(error) if error.kind() != ErrorKind::Abandoned => {
                if !resumes && remove_failed_clone(&path, existed) {
                    return Err(error);
                }
                let kept = "what has arrived is kept, and the same command goes on from there";
                let hint = error.hint().map_or(kept.to_owned(), |hint| {
                    format!(
                        "{hint}
hint: {kept}"
                    )
                });
                Err(error.with_hint(hint))
            }
            outcome => outcome,
        }
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let session = open_session(cx, &self.remote, &self.password, IfMissing::Fail)?;
        let dir = cx.store().dir();
        dir.replace("config.toml", self.settings(cx)?.as_bytes())?;
        let options =
            SyncOptions { is_lazy: self.lazy, is_partial: self.partial, ..SyncOptions::default() };
        let done = session.clone_all(options)?;
        dir.remove(UNFINISHED_FILE)?;
        print_exchange(cx, &done)
    }
}

impl Clone {
    fn settings(&self, cx: &CommandContext) -> Result<String> {
        let mut text = String::new();
        if let Some(Size(bytes)) = self.cache_size {
            text += &format!(
                "cache-size = {bytes}
"
            );
        }
        let remote = match as_folder(&self.remote) {
            Some(folder) => resolve(&cx.user.absolute(folder))?.into_os_string(),
            None => self.remote.clone(),
        };
        // A lazy clone knows its remote anyway, and follows `sync --lazy` when that moves.
        if let Some(remote) =
            remote.to_str().filter(|it| !self.lazy && !it.contains(char::is_control))
        {
            // JSON and TOML quote such text alike.
            text += &format!(
                "remote = {}
",
                serde_json::Value::from(remote)
            );
        }
        Ok(text)
    }
}

/// Removes the repository that was just made, unless it has fetched much or another command has taken
/// it up. Says whether it has.
///
/// What cannot be removed stays with no word, since the clone's own failure is the one to show.
fn remove_failed_clone(path: &Path, keeps_directory: bool) -> bool {
    let Ok(dir) = RepoDir::open(path) else { return true };
    let Ok(Some(_lock)) = RepoLock::try_take(&dir) else { return false };
    if dir.stored_bytes().is_ok_and(|bytes| bytes >= WORTH_RESUMING_BYTES) {
        return false;
    }
    dir.remove_everything();
    if !keeps_directory {
        _ = fs::remove_dir(path);
    }
    true
}
