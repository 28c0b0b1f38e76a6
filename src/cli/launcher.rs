//! What a command has at hand in the user's process: finding the repository, and going there.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use nix::unistd::{getegid, geteuid};

use super::terminal::Terminal;
use crate::daemon::{
    self, Answer, Call, Client, Exit, Handler, Hosting, Invocation, NamedMount, Opening,
};
use crate::error::{Context, Error, Result};
use crate::lock::Mutex;
use crate::mount_table::MountRecord;
use crate::paths::resolve;
use crate::repo;
use crate::store::{IfDamaged, RepoDir, RepoId};

/// The environment variables that a command may depend on, by prefix.
const PASSED_VARIABLES: [&str; 7] =
    ["REVFS_", "AWS_", "SSH_AUTH_SOCK", "TZ", "PATH", "HOME", "XDG_CACHE_HOME"];

/// The whole program, of which each command is a part.
#[derive(Clone, Copy)]
pub(super) struct Program {
    /// Runs any command's second part.
    pub handler: Handler,
    /// Builds the description of all the commands and their arguments.
    pub definition: fn() -> clap::Command,
}

pub(super) struct Launcher {
    pub program: Program,
    pub terminal: Terminal,
    pub is_json: bool,
    args: Vec<OsString>,
    /// From `-R` or `REVFS_REPO`.
    repo: Option<PathBuf>,
}

/// A repository, and the mount through which the user named it.
pub(super) struct NamedRepo {
    pub dir: RepoDir,
    pub mount: Option<MountRecord>,
    pub if_damaged: IfDamaged,
}

impl NamedRepo {
    pub fn of_dir(dir: RepoDir) -> Self {
        Self { dir, mount: None, if_damaged: IfDamaged::Fail }
    }

    pub fn of_mount(mount: MountRecord, if_damaged: IfDamaged) -> Result<Self> {
        let repo = Self::at(&mount.current_repository()?, if_damaged)?;
        Ok(Self { mount: Some(mount), ..repo })
    }

    fn at(path: &Path, if_damaged: IfDamaged) -> Result<Self> {
        let dir = match if_damaged {
            IfDamaged::Fail => RepoDir::open(path)?,
            IfDamaged::Open => RepoDir::open_for_repair(path)?,
        };
        Ok(Self { dir, mount: None, if_damaged })
    }

    /// Its mounts that this process sees.
    pub fn mounts(&self) -> Result<Vec<MountRecord>> {
        let mut mounts = MountRecord::all()?;
        // A mount whose repository cannot be found is not known to be of this one.
        mounts.retain(|mount| mount.current_repository().is_ok_and(|path| path == self.dir.path()));
        Ok(mounts)
    }

    /// Refuses a path in the repository or in one of its mounts. This is asked in the user's
    /// process, since the daemon may see other mounts.
    pub fn require_outside(&self, path: &Path, hint: &str) -> Result<()> {
        repo::require_outside(&self.dir, path).map_err(|error| error.with_hint(hint))
    }
}

impl Launcher {
    pub fn new(
        program: Program,
        args: Vec<OsString>,
        repo: Option<OsString>,
        is_json: bool,
    ) -> Self {
        let repo = repo.filter(|repo| !repo.is_empty()).map(PathBuf::from);
        Self { program, terminal: Terminal::default(), is_json, args, repo }
    }

    /// The command line with a flag added, if there is a value for it.
    pub fn args_with(&self, flag: &str, value: Option<impl Into<OsString>>) -> Vec<OsString> {
        let Some(value) = value else { return self.args.clone() };
        // After a `--` it would not be read as a flag.
        let end_of_flags = self.args.iter().position(|arg| arg == "--").unwrap_or(self.args.len());
        let (flags, rest) = self.args.split_at(end_of_flags);
        [flags, &[flag.into(), value.into()], rest].concat()
    }

    /// The repository that `-R` or the current directory names.
    pub fn find_repo(&self) -> Result<NamedRepo> {
        self.find(IfDamaged::Fail)
    }

    /// As `find_repo`, however damaged it is.
    pub fn find_repo_to_repair(&self) -> Result<NamedRepo> {
        self.find(IfDamaged::Open)
    }

    fn find(&self, if_damaged: IfDamaged) -> Result<NamedRepo> {
        let path = self.repo.as_deref().unwrap_or(Path::new("."));
        // The innermost mount wins, unless the path is itself a repository that is stored in it.
        match MountRecord::holding(&resolve(path)?)? {
            Some(mount) if !is_repository_in(path, &mount) => {
                NamedRepo::of_mount(mount, if_damaged)
            }
            None if self.repo.is_none() && !RepoDir::exists_at(path) => {
                Err(Error::failed("the current directory is not in a revfs mount")
                    .with_hint("name a repository or a mount with -R or REVFS_REPO"))
            }
            _ => NamedRepo::at(path, if_damaged),
        }
    }

    /// Runs the command's second part, wherever the repository is or gets opened.
    pub fn dispatch(&self, repo: NamedRepo, hosting: Hosting) -> Result<Exit> {
        self.dispatch_with_args(repo, hosting, self.args.clone())
    }

    /// Whether `-R` or the current directory is meant to name one.
    pub fn names_a_repo(&self) -> Result<bool> {
        let here = Path::new(".");
        Ok(self.repo.is_some()
            || RepoDir::exists_at(here)
            || MountRecord::holding(&resolve(here)?)?.is_some())
    }

    /// Runs the second part of a command that needs only a remote. It gets an empty repository, which
    /// any remote accepts, in `TMPDIR`.
    pub fn dispatch_without_repo(&self, hosting: Hosting) -> Result<Exit> {
        let scratch = tempfile::tempdir().context(|| "cannot make a temporary directory")?;
        self.dispatch(
            NamedRepo::of_dir(RepoDir::create(scratch.path(), RepoId::random()?)?),
            hosting,
        )
    }

    /// As `dispatch`, with arguments other than those that the user typed.
    pub fn dispatch_with_args(
        &self,
        repo: NamedRepo,
        hosting: Hosting,
        args: Vec<OsString>,
    ) -> Result<Exit> {
        self.dispatch_to(&self.terminal, repo, hosting, args)
    }

    /// What a command that only reads would print.
    pub fn ask(&self, words: &[&str]) -> Result<Vec<u8>> {
        let args = ["revfs"].iter().chain(words).map(OsString::from).collect();
        self.output_of(self.find_repo()?, Hosting::Reading, args)
    }

    /// As `dispatch_with_args`, but returns what the command prints.
    pub fn output_of(
        &self,
        repo: NamedRepo,
        hosting: Hosting,
        args: Vec<OsString>,
    ) -> Result<Vec<u8>> {
        let client = CapturingClient { terminal: &self.terminal, output: Mutex::default() };
        self.dispatch_to(&client, repo, hosting, args)?;
        Ok(client.output.into_inner())
    }

    fn dispatch_to(
        &self,
        client: &dyn Client,
        repo: NamedRepo,
        hosting: Hosting,
        args: Vec<OsString>,
    ) -> Result<Exit> {
        let is_terminal = std::io::stdout().is_terminal();
        let named =
            |mount: MountRecord| NamedMount { device: mount.device, point: mount.point.into() };
        let invocation = Invocation {
            args,
            env: passed_variables(),
            // A command still works from a directory that has been deleted.
            cwd: std::env::current_dir().unwrap_or_default().into(),
            mount: repo.mount.map(named),
            uid: geteuid().as_raw(),
            gid: getegid().as_raw(),
            is_terminal,
            colour: is_terminal && std::env::var_os("NO_COLOR").is_none(),
            former_daemon: None,
        };
        let opening = Opening { hosting, if_damaged: repo.if_damaged };
        daemon::run(repo.dir, opening, &invocation, client, self.program.handler)
    }
}

/// Keeps standard output, and passes all else on.
struct CapturingClient<'a> {
    terminal: &'a Terminal,
    output: Mutex<Vec<u8>>,
}

impl Client for CapturingClient<'_> {
    fn perform(&self, call: Call) -> Result<Answer> {
        let Call::Output(bytes) = call else { return self.terminal.perform(call) };
        self.output.lock().extend(bytes);
        Ok(Answer::default())
    }
}

fn is_repository_in(path: &Path, mount: &MountRecord) -> bool {
    path != Path::new(".") && path != mount.point && RepoDir::exists_at(path)
}

fn passed_variables() -> Vec<(String, OsString)> {
    let mut passed = Vec::new();
    for (name, value) in std::env::vars_os() {
        // No command asks for a name that is not UTF-8.
        if let Ok(name) = name.into_string()
            && PASSED_VARIABLES.iter().any(|prefix| name.starts_with(prefix))
        {
            passed.push((name, value));
        }
    }
    passed
}
