use std::path::PathBuf;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::{Launcher, NamedRepo};
use crate::cli::output::revisions::head_json;
use crate::daemon::{self, Exit, Hosting, UnmountRequest};
use crate::error::{Error, Result};
use crate::mount_table::MountRecord;
use crate::paths::resolve;
use crate::store::RepoDir;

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
        let dir = RepoDir::open(&mount.repository).map_err(|error| {
            let point = point.display();
            error
                .with_hint(format!("if it has been moved or deleted, run `fusermount3 -u {point}`"))
        })?;
        launcher.dispatch(NamedRepo { dir, mount: Some(mount) }, Hosting::Here)
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let request = UnmountRequest {
            mount: cx.user.mount().ok_or_else(|| Error::usage("no mount was passed"))?,
            is_lazy: self.lazy,
            leaves_edits_pending: self.no_snapshot,
        };
        let note = |message: &str| cx.note(message);
        let snapshot = daemon::unmount(cx.host, &request, note, cx.user.client, cx.progress())?;
        if cx.console.is_json()
            && let Some(snapshot) = snapshot
            && let Some(head) = &snapshot.head
        {
            cx.console.line(head_json(cx.history(), head, snapshot.is_new)?)?;
        }
        Ok(Exit::Done)
    }
}
