//! Mounting a new fork, and what `run` asks of the mount that it works in.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::host::Host;
use super::mount::Mount;
use super::mount_plan::MountPlan;
use super::mounting::start;
use super::protocol::{Call, Client};
use crate::error::Result;
use crate::history::RefName;
use crate::progress::Progress;
use crate::repo::{self, Mounted};
use crate::work::Dropping;

/// How a fork is to be mounted at `point`: like the mount that it is made from, if that shows `work/`.
pub(crate) fn plan_like(source: Option<&Mount>, point: PathBuf) -> Option<MountPlan> {
    let plan = source?.plan();
    let shows_work = plan.root.as_os_str().is_empty() || plan.root.starts_with("work");
    let mut plan = shows_work.then(|| MountPlan { point, ..plan.clone() })?;
    plan.options.read_only = false;
    Some(plan)
}

/// Mounts a branch that has just been forked, or else deletes it again.
pub(crate) fn mount_fork(
    host: &Arc<Host>,
    name: &RefName,
    plan: MountPlan,
    client: &dyn Client,
    progress: &dyn Progress,
) -> Result<Arc<Mount>> {
    let plan = MountPlan { branch: Some(name.clone()), ..plan };
    start(host, plan, None, client, progress).inspect_err(|_| {
        // All that it has is a copy. The mount's failure is the one to show.
        _ = repo::drop_fork(&host.repo, name, None, Dropping::All, progress);
    })
}

/// Its branch goes once its last user has left.
pub(crate) fn unmount_fork(host: &Host, point: &Path, client: &dyn Client) -> Result<()> {
    client.perform(Call::Detach { point: point.into(), lazy: true })?;
    host.wait_for_closed_mounts();
    Ok(())
}

/// Keeps timed snapshots off a branch while the lease at `dir` is held.
pub(crate) fn hold_timers(host: &Host, branch: &RefName, dir: &Path) {
    for mount in host.mounts().iter().filter(|mount| mount.work().branch() == *branch) {
        mount.leases.lock().push(dir.to_owned());
    }
}
