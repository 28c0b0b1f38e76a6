use std::fs;
use std::path::PathBuf;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::refs::RefReport;
use crate::cli::rescue::{TouchArgs, with_rescue};
use crate::daemon::{self, Exit, Hosting, require_apart, require_vacant};
use crate::error::{Context, Error, Result};
use crate::fuse::open_device;
use crate::history::RefName;
use crate::paths::resolve;
use crate::repo;

/// Mount a new branch whose work/ is a copy of this one, with its pending edits and ignored files
///
/// No data is copied. The new mount has the options of this one.
#[derive(clap::Args)]
pub(in crate::cli) struct Fork {
    /// The new branch
    name: String,

    /// An empty directory, which is created if it is missing
    #[arg(value_name = "MNT")]
    point: PathBuf,

    /// Make the new mount a fast one, of work/ alone
    #[arg(long)]
    fast: bool,

    /// The mount point as the user's process resolved it
    #[arg(long, hide = true)]
    resolved_point: Option<PathBuf>,
}

impl CliCommand for Fork {
    fn hosting(&self) -> Hosting {
        Hosting::Daemon
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let repo = launcher.find_repo()?;
        let point = resolve(&self.point)?;
        let action = || format!("cannot mount at {}", self.point.display());
        require_apart(&repo.dir.path(), &point).context(action)?;
        require_vacant(&point, &launcher.terminal).context(action)?;
        open_device()?;
        let point_existed = point.exists();
        let args = launcher.args_with("--resolved-point", Some(&point));
        launcher.dispatch_with_args(repo, self.hosting(), args).inspect_err(|_| {
            if !point_existed {
                // It may never have been made, or something else may have come to use it.
                _ = fs::remove_dir(&point);
            }
        })
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let point =
            self.resolved_point.clone().ok_or_else(|| Error::usage("no mount point was passed"))?;
        let like_this = daemon::plan_like(cx.mount().as_deref(), point.clone());
        let plan = like_this.map_or_else(|| cx.usual_mount_plan(point), Ok)?;
        let plan = if self.fast { plan.fast() } else { plan };
        let name = RefName::new(&self.name)?;
        let fork = with_rescue(cx, &format!("forking {name}"), &TouchArgs::NEVER, |rescue| {
            repo::fork(cx.repo(), &cx.caller(), Some(name.clone()), None, rescue)
        })?;
        daemon::mount_fork(cx.host, &fork.value.name, plan, cx.user.client, cx.progress())?;
        if cx.console.is_json() {
            let head = cx.history().head(&name)?;
            cx.console.line(RefReport::read(cx.history(), &name, head.as_ref())?.to_json())?;
        }
        Ok(Exit::Done)
    }
}
