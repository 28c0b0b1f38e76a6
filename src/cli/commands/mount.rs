use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use crate::cli::args::mount::MountOptions;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::{Launcher, NamedRepo};
use crate::daemon::{self, Exit, Hosting, MountPlan, MountWait, require_apart, require_vacant};
use crate::error::{Context, Error, Result};
use crate::fuse::{self, AttachOptions, Ownership};
use crate::history::RefName;
use crate::paths::resolve;
use crate::store::{RepoDir, RepoId};

/// Mount a repository, and return once the mount answers
#[derive(clap::Args)]
pub(in crate::cli) struct Mount {
    /// The repository
    repo: PathBuf,

    /// An empty directory, which is created if it is missing
    #[arg(value_name = "MNT")]
    point: PathBuf,

    /// Stay until the mount ends; Ctrl-C commits and unmounts
    #[arg(short, long)]
    foreground: bool,

    #[command(flatten)]
    options: MountOptions,

    /// The mount point as the user's process resolved it
    #[arg(long, hide = true)]
    resolved_point: Option<PathBuf>,
}

impl CliCommand for Mount {
    fn hosting(&self) -> Hosting {
        if self.foreground { Hosting::Foreground } else { Hosting::Daemon }
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        // All that can be checked is, before any directory or repository is made.
        let options = self.options.merged()?;
        let repo = resolve(&self.repo)?;
        let point = resolve(&self.point)?;
        let action = || format!("cannot mount at {}", self.point.display());
        require_apart(&repo, &point).context(action)?;
        fuse::open_device()?;
        let is_new = options.init && !RepoDir::exists_at(&repo);
        let existing = if is_new { None } else { Some(RepoDir::open(&self.repo)?) };
        require_vacant(&point, &launcher.terminal).context(action)?;

        let point_existed = point.exists();
        fs::create_dir_all(&point).context(|| format!("cannot create {}", self.point.display()))?;
        let outcome = self.dispatch(launcher, existing, &point);
        if outcome.is_err() && !point_existed {
            // This fails if something else has come to use the directory, and then it should stay.
            _ = fs::remove_dir(&point);
        }
        outcome
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let plan = self.plan(cx)?;
        let wait = if self.foreground { MountWait::UntilEnd } else { MountWait::UntilReady };
        daemon::mount(cx.host, plan, wait, cx.user.client, cx.progress())?;
        Ok(Exit::Done)
    }
}

impl Mount {
    /// Goes on to `run` in a daemon. Unless the repository is `existing`, it is created first.
    fn dispatch(
        &self,
        launcher: &Launcher,
        existing: Option<RepoDir>,
        point: &Path,
    ) -> Result<Exit> {
        let dir = match existing {
            Some(dir) => dir,
            None => RepoDir::create(&self.repo, RepoId::random()?)?,
        };
        let args = with_resolved_point(launcher.args(), point);
        launcher.dispatch_with_args(NamedRepo::of_dir(dir), self.hosting(), args)
    }

    fn plan(&self, cx: &CommandContext) -> Result<MountPlan> {
        let options = self.options.merged()?;
        let config = cx.repo().config()?;
        let Some(point) = self.resolved_point.clone() else {
            return Err(Error::usage("no mount point was passed"));
        };
        Ok(MountPlan {
            point,
            branch: options.branch.as_deref().map(RefName::new).transpose()?,
            root: options.root.unwrap_or_default(),
            options: AttachOptions {
                read_only: options.read_only,
                allow_other: options.allow_other,
                no_exec: options.no_exec,
            },
            snapshot_every: options.snapshot_every.unwrap_or(config.snapshot_every).0,
            ownership: Ownership { mounter: cx.user.owner(), uid: options.uid, gid: options.gid },
            note: cx.note(""),
        })
    }
}

/// Adds `--resolved-point` to a command line. After a `--` it would not be read as a flag.
fn with_resolved_point(args: &[OsString], point: &Path) -> Vec<OsString> {
    let end_of_flags = args.iter().position(|arg| arg == "--").unwrap_or(args.len());
    let (flags, rest) = args.split_at(end_of_flags);
    [flags, &["--resolved-point".into(), point.into()], rest].concat()
}
