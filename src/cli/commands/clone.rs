use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use super::Command;
use crate::cli::launcher::Target;
use crate::cli::remotes::{PasswordArgs, as_folder};
use crate::cli::{Context, Launcher};
use crate::config::Size;
use crate::daemon::{Exit, Hosting};
use crate::error::{Context as _, Error, ErrorKind, Result};
use crate::paths::resolve;
use crate::remote::CloneOptions;
use crate::store::{RepoDir, RepoId};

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

impl Command for Clone {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        if let Some(folder) = as_folder(&self.remote)
            && resolve(&self.repo)?.starts_with(resolve(folder)?)
        {
            return Err(Error::failed("a clone cannot be made inside its remote"));
        }
        let existed = self.repo.exists();
        let dir = RepoDir::create(&self.repo, RepoId::random()?)?;
        let path = dir.path().to_owned();
        launcher.dispatch(Target { dir, mount: None }, Hosting::Here).inspect_err(|error| {
            // An abandoned clone is finished; only its report was not read.
            if error.kind() != ErrorKind::Abandoned {
                undo(&path, existed);
            }
        })
    }

    fn run(&self, cx: &Context) -> Result<Exit> {
        let session = cx.session(&self.remote, &self.password, false)?;
        if let Some(Size(bytes)) = self.cache_size {
            let path = cx.store().dir().path().join("config.toml");
            fs::write(&path, format!("cache-size = {bytes}\n")).context(|| path.display())?;
        }
        let options = CloneOptions { is_lazy: self.lazy, allow_partial: self.partial };
        cx.report_exchange(&session.clone_all(options)?)?;
        Ok(Exit::Done)
    }
}

/// Removes the repository that was just made, unless another command has taken it up.
fn undo(path: &Path, keep_directory: bool) {
    let Ok(Some(_lock)) = RepoDir::open(path).and_then(|dir| dir.try_lock()) else { return };
    for entry in fs::read_dir(path).into_iter().flatten().flatten() {
        _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
    }
    if !keep_directory {
        _ = fs::remove_dir(path);
    }
}
