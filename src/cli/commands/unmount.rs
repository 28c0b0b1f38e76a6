use std::path::PathBuf;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::{Launcher, NamedRepo};
use crate::cli::output::revisions::head_json;
use crate::daemon::{self, Exit, UnmountRequest};
use crate::error::{Error, ErrorKind, Result};
use crate::fuse::detach;
use crate::mount_table::MountRecord;
use crate::paths::resolve;
use crate::repo;
use crate::store::IfDamaged;

/// Commit pending edits and unmount
#[derive(clap::Args)]
#[command(alias = "umount")]
pub(in crate::cli) struct Unmount {
    /// The mount point
    #[arg(value_name = "MNT")]
    point: PathBuf,

    /// Detach even if it is in use; later edits are committed when its last user leaves
    #[arg(short, long)]
    lazy: bool,

    /// Leave the edits pending, for the next mount
    #[arg(long)]
    no_snapshot: bool,
}

impl CliCommand for Unmount {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let point = resolve(&self.point)?;
        let Some(mount) = MountRecord::at(&point)? else {
            let message = format!("{} is not the top of a revfs mount", self.point.display());
            return Err(
                Error::failed(message).with_hint("`findmnt -t fuse.revfs` lists the mounts")
            );
        };
        let repo = NamedRepo::of_mount(mount.clone(), IfDamaged::Fail);
        let outcome = repo.and_then(|repo| launcher.dispatch(repo, self.hosting()));
        match outcome {
            Err(error)
                if !matches!(error.kind(), ErrorKind::Abandoned | ErrorKind::PendingEdits) =>
            {
                self.detach_anyway(&mount, error)
            }
            outcome => outcome,
        }
    }

    fn upgrades_first(&self) -> bool {
        false
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let request = UnmountRequest {
            mount: cx.user.mount().ok_or_else(|| Error::usage("no mount was passed"))?,
            is_lazy: self.lazy,
            leaves_edits_pending: self.no_snapshot,
        };
        let note = |message: &str| cx.note(message);
        let snapshot = daemon::unmount(cx.host, &request, note, cx.user.client, cx.progress());
        repo::warn_of_incidents(cx.repo(), cx.progress());
        let snapshot = snapshot?;
        if cx.console.is_json()
            && let Some(snapshot) = snapshot
            && let Some(head) = &snapshot.head
        {
            cx.console.line(head_json(cx.history(), head, snapshot.is_new)?)?;
        }
        Ok(Exit::Done)
    }
}

impl Unmount {
    /// Unmounts with no help from the repository, which has failed with `error`.
    fn detach_anyway(&self, mount: &MountRecord, error: Error) -> Result<Exit> {
        if MountRecord::at(&mount.point)?.is_none_or(|found| found.device != mount.device) {
            return Err(error);
        }
        let is_lazy = self.lazy || mount.is_stale();
        let point = mount.point.display();
        match detach(&mount.point, is_lazy) {
            Ok(()) => {}
            // The repository has tried just this.
            Err(again) if error.to_string().ends_with(&again.to_string()) => return Err(error),
            Err(again) => return Err(again.during(format!("{error}; and cannot unmount {point}"))),
        }
        if mount.is_read_only {
            return Ok(Exit::Done);
        }
        let error = Error::new(error.kind(), &error);
        Err(error.during("it is unmounted, but its edits may not have been committed"))
    }
}
