use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use crate::cli::args::password::PasswordArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::{Launcher, NamedRepo};
use crate::cli::output::exchange::print_exchange;
use crate::cli::remotes::{IfMissing, as_folder, open_session, this_device};
use crate::config::Size;
use crate::daemon::{Exit, Hosting};
use crate::error::{Error, ErrorKind, Result};
use crate::paths::resolve;
use crate::remote::CloneOptions;
use crate::store::{RepoDir, RepoId, RepoLock};

/// Make a repository from a remote
#[derive(clap::Args)]
pub(in crate::cli) struct Clone {
    /// A folder, or s3://bucket/prefix
    remote: OsString,

    /// A new or empty directory
    repo: PathBuf,

    /// Fetch contents only when they are read, into a bounded cache
    #[arg(long)]
    lazy: bool,

    /// Bound that cache, as in 500M or 20G [default: 1G]
    #[arg(long, value_name = "SIZE", requires = "lazy")]
    cache_size: Option<Size>,

    /// Take what is there, even if some of the remote is missing or cut short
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
        let dir = RepoDir::create(&self.repo, RepoId::random()?)?;
        let path = dir.path();
        let outcome = launcher.dispatch(NamedRepo::of_dir(dir), Hosting::Here);
        // An abandoned clone is finished; only its report was not read.
        if let Err(error) = &outcome
            && error.kind() != ErrorKind::Abandoned
        {
            remove_failed_clone(&path, existed);
        }
        outcome
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let session = open_session(cx, &self.remote, &self.password, IfMissing::Fail)?;
        if let Some(Size(bytes)) = self.cache_size {
            cx.store()
                .dir()
                .write_new("config.toml", format!("cache-size = {bytes}\n").as_bytes())?;
        }
        let options = CloneOptions { is_lazy: self.lazy, allow_partial: self.partial };
        let done = session.clone_all(options)?;
        print_exchange(&cx.console, &done, || this_device(cx))?;
        Ok(Exit::Done)
    }
}

/// Removes the repository that was just made, unless another command has taken it up.
///
/// What cannot be removed stays with no word, since the clone's own failure is the one to show.
fn remove_failed_clone(path: &Path, keeps_directory: bool) {
    let Ok(dir) = RepoDir::open(path) else { return };
    let Ok(Some(_lock)) = RepoLock::try_take(&dir) else { return };
    dir.remove_everything();
    if !keeps_directory {
        _ = fs::remove_dir(path);
    }
}
