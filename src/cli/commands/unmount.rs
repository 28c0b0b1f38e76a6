use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::Command;
use crate::cli::launcher::Target;
use crate::cli::{Context, Launcher};
use crate::daemon::{Call, Exit, Hosting, Mount};
use crate::error::{Context as _, Error, Result};
use crate::mount_table::MountRecord;
use crate::paths::resolve;
use crate::repo::{self, Mounted};
use crate::store::RepoDir;
use crate::work::Work;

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

impl Command for Unmount {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let point = resolve(&self.point)?;
        let mount = MountRecord::at(&point)?.ok_or_else(|| {
            Error::failed(format!("{} is not the top of a revfs mount", self.point.display()))
                .with_hint("`findmnt -t fuse.revfs` lists the mounts")
        })?;
        let dir = RepoDir::open(&mount.repository).map_err(|error| {
            error.with_hint(format!(
                "if it has been moved or deleted, run `fusermount3 -u {}`",
                point.display()
            ))
        })?;
        launcher.dispatch(Target { dir, mount: Some(mount) }, Hosting::Here)
    }

    fn run(&self, cx: &Context) -> Result<Exit> {
        let (_, point) =
            cx.invocation.mount.as_ref().ok_or_else(|| Error::usage("no mount was passed"))?;
        let work = match cx.mount() {
            Some(mount) => self.detach(cx, &mount, point.as_ref())?,
            None => {
                cx.client.perform(Call::Detach { point: point.clone(), lazy: true })?;
                cx.tell("The mount's daemon had died; the mount is cleared")?;
                cx.repo()
                    .mounts
                    .branch_left_at(point.as_ref())?
                    .map(|branch| cx.repo().branches.work(&branch))
                    .transpose()?
            }
        };
        let Some(work) = work else { return Ok(Exit::Done) };
        let is_merging = work.merging().is_some();
        if is_merging {
            cx.tell("A merge is not finished, so the edits stay pending for the next mount")?;
        }
        if self.no_snapshot || is_merging {
            return work.sync().map(|()| Exit::Done);
        }
        let snapshot = repo::snapshot(&work, cx.note(Mount::UNMOUNT_MESSAGE), cx);
        let snapshot = snapshot.context(|| "it is unmounted, but its edits are still pending")?;
        if let Some(head) = snapshot.head.filter(|_| cx.json) {
            cx.report_head(&head, snapshot.is_new)?;
        }
        Ok(Exit::Done)
    }
}

impl Unmount {
    /// Returns the layer that the mount wrote to. Committing it here lets the user see how it goes.
    fn detach(&self, cx: &Context, mount: &Mount, point: &Path) -> Result<Option<Arc<Work>>> {
        let is_writable = mount.commit_at_end.swap(false, SeqCst);
        let detached = cx.client.perform(Call::Detach { point: point.into(), lazy: self.lazy });
        // A lazy unmount, or a copy in another namespace, keeps the mount alive for a while.
        if detached.is_err() || !(self.no_snapshot || mount.connection.is_closed()) {
            mount.commit_at_end.store(is_writable, SeqCst);
        }
        detached?;
        cx.host.settle();
        Ok(is_writable.then(|| mount.work().clone()))
    }
}
