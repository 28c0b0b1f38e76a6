//! The part of a command that runs in the user's process: finding the repository, and going there.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use super::terminal::Terminal;
use crate::daemon::{self, Exit, Hosting, Invocation};
use crate::error::{Error, Result};
use crate::mount_table::MountRecord;
use crate::paths::resolve;
use crate::repo;
use crate::store::RepoDir;

/// The environment variables that a command may depend on, by prefix.
const PASSED_VARIABLES: [&str; 5] = ["REVFS_", "AWS_", "TZ", "PATH", "HOME"];

pub(super) struct Launcher {
    args: Vec<OsString>,
    repo: Option<PathBuf>,
    pub json: bool,
    pub terminal: Terminal,
}

/// A repository, and the mount through which the user named it.
pub(super) struct Target {
    pub dir: RepoDir,
    pub mount: Option<MountRecord>,
}

impl Target {
    /// Refuses a path in the repository or in one of its mounts. This is asked in the user's
    /// process, since the daemon may see other mounts.
    pub fn require_outside(&self, path: &Path, hint: &str) -> Result<()> {
        repo::require_outside(&self.dir, path).map_err(|error| error.with_hint(hint))
    }
}

impl Launcher {
    pub fn new(args: Vec<OsString>, repo: Option<OsString>, json: bool) -> Self {
        let repo = repo.filter(|repo| !repo.is_empty()).map(PathBuf::from);
        Self { args, repo, json, terminal: Terminal::default() }
    }

    /// The repository that `-R` or the current directory names.
    pub fn target(&self) -> Result<Target> {
        let path = self.repo.as_deref().unwrap_or(Path::new("."));
        // The innermost mount wins, unless the path is itself a repository that is stored in it.
        match MountRecord::holding(&resolve(path)?)? {
            Some(mount) if !is_repository_in(path, &mount) => {
                Ok(Target { dir: RepoDir::open(&mount.repository)?, mount: Some(mount) })
            }
            None if self.repo.is_none() && !RepoDir::exists_at(path) => {
                Err(Error::failed("the current directory is not in a revfs mount")
                    .with_hint("name a repository or a mount with -R or REVFS_REPO"))
            }
            _ => Ok(Target { dir: RepoDir::open(path)?, mount: None }),
        }
    }

    /// Runs the command's second part, wherever the repository is or gets opened.
    pub fn dispatch(&self, target: Target, hosting: Hosting) -> Result<Exit> {
        let is_passed =
            |name: &String| PASSED_VARIABLES.iter().any(|prefix| name.starts_with(prefix));
        let variable = |(name, value): (OsString, _)| {
            Some((name.into_string().ok().filter(is_passed)?, value))
        };
        let invocation = Invocation {
            args: self.args.clone(),
            env: std::env::vars_os().filter_map(variable).collect(),
            cwd: std::env::current_dir().unwrap_or_default().into(),
            mount: target.mount.map(|mount| (mount.device, mount.point.into())),
            uid: nix::unistd::geteuid().as_raw(),
            gid: nix::unistd::getegid().as_raw(),
            is_terminal: std::io::stdout().is_terminal(),
            colour: std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none(),
        };
        daemon::run(target.dir, hosting, &invocation, &self.terminal, super::handle)
    }

    /// As `dispatch`, with arguments other than those that the user typed.
    pub fn with_args(&self, args: Vec<OsString>) -> Self {
        Self::new(args, self.repo.clone().map(Into::into), self.json)
    }

    pub fn args(&self) -> &[OsString] {
        &self.args
    }
}

fn is_repository_in(path: &Path, mount: &MountRecord) -> bool {
    path != Path::new(".") && path != mount.point && RepoDir::exists_at(path)
}
