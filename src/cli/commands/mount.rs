use std::fs;
use std::path::{Path, PathBuf};

use crate::cli::args::mount::MountOptions;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::{Launcher, NamedRepo};
use crate::daemon::{self, Exit, Hosting, MountPlan, MountWait, require_apart, require_vacant};
use crate::error::{Context, Error, Result};
use crate::fuse::{self, Ownership};
use crate::history::RefName;
use crate::mount_table::MountRecord;
use crate::paths::resolve;
use crate::store::{IfDamaged, RepoDir, RepoId};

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
        if options.is_remount {
            return self
                .remount(launcher, &point)
                .context(|| format!("cannot remount {}", self.point.display()));
        }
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
        let client = cx.user.client;
        let Some(point) = self.resolved_point.clone() else {
            return Err(Error::usage("no mount point was passed"));
        };
        if cx.user.former_daemon().is_some() {
            daemon::rejoin(cx.host, &point, client, cx.progress())?;
            return Ok(Exit::Done);
        }
        let plan = self.plan(cx, point)?;
        let wait = if self.foreground { MountWait::UntilEnd } else { MountWait::UntilReady };
        match cx.user.mount() {
            Some(named) => daemon::prepare_remount(cx.host, named, &plan, client, cx.progress())?,
            None => {
                if !plan.options.read_only {
                    cx.clear_abandoned_forks();
                }
                daemon::mount(cx.host, plan, wait, client, cx.progress())?;
            }
        }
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
        let args = launcher.args_with("--resolved-point", Some(point));
        launcher.dispatch_with_args(NamedRepo::of_dir(dir), self.hosting(), args)
    }

    /// What the options do not mention stays as it is.
    fn remount(&self, launcher: &Launcher, point: &Path) -> Result<Exit> {
        let Some(mount) = MountRecord::at(point)? else {
            return Err(Error::failed("it is not the top of a revfs mount")
                .with_hint("mount it without `remount`"));
        };
        let options = self.options.merged_over(mount.is_read_only, mount.is_no_exec)?;
        let access = if options.read_only { "ro" } else { "rw" };
        let exec = if options.no_exec { "noexec" } else { "exec" };
        let mut args = launcher.args_with("--resolved-point", Some(point));
        let end_of_flags =
            args.iter().position(|arg| arg == "--resolved-point").unwrap_or(args.len());
        args.insert(end_of_flags, format!("--options={access},{exec}").into());
        launcher.dispatch_with_args(
            NamedRepo::of_mount(mount.clone(), IfDamaged::Fail)?,
            Hosting::Reading,
            args,
        )?;
        if MountRecord::at(point)?.is_some_and(|now| now.device == mount.device) {
            fuse::remount(point, options.for_kernel())?;
        }
        Ok(Exit::Done)
    }

    fn plan(&self, cx: &CommandContext, point: PathBuf) -> Result<MountPlan> {
        let options = self.options.merged()?;
        let usual = cx.usual_mount_plan(point)?;
        // A mount that is there keeps the setting that it started with.
        let usual_interval = usual.snapshot_every.filter(|_| !options.is_remount);
        let plan = MountPlan {
            branch: options.branch.as_deref().map(RefName::new).transpose()?,
            options: options.for_kernel(),
            root: options.root.unwrap_or_default(),
            snapshot_every: options.snapshot_every.map_or(usual_interval, |interval| interval.0),
            ownership: Ownership { uid: options.uid, gid: options.gid, ..usual.ownership },
            should_last: !options.no_restart,
            ..usual
        };
        Ok(if options.fast { plan.fast() } else { plan })
    }
}
