//! Making a mount, and staying with it in the foreground.
//!
//! The user's process attaches the mount, so that it is made with that user's rights and in that
//! user's namespace. It hands the connection to this one, which serves it.

use std::sync::Arc;
use std::time::Duration;

use super::host::Host;
use super::mount::{Mount, MountPlan};
use super::protocol::{Call, Client};
use crate::error::{Error, Result};
use crate::fuse::{self, MountPlace};
use crate::progress::Progress;
use crate::repo::{self, Mounted};
use crate::view::{View, with_root};

/// How often a mount in the foreground looks whether it has ended, or its user has left.
const FOREGROUND_POLL: Duration = Duration::from_millis(50);

/// How long the user waits for a mount.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum MountWait {
    UntilReady,
    /// In the foreground. If the user leaves first, that ends the mount.
    UntilEnd,
}

/// Mounts the repository, and waits. It fails if by then the last unattended snapshot has.
pub(crate) fn mount(
    host: &Arc<Host>,
    plan: MountPlan,
    wait: MountWait,
    client: &dyn Client,
    progress: &dyn Progress,
) -> Result<()> {
    let mount = start(host, plan, client, progress)?;
    repo::warn_of_incidents(&host.repo, progress);
    if wait == MountWait::UntilEnd {
        if let Err(error) = client.perform(Call::Ready) {
            progress.warn(&error.to_string());
        }
        while !mount.is_closed() && !host.is_stopping() {
            if client.has_left() {
                return mount.force_end();
            }
            std::thread::sleep(FOREGROUND_POLL);
        }
    }
    host.wait_for_closed_mounts();
    match mount.last_failure() {
        Some(failure) => Err(failure.error),
        None => Ok(()),
    }
}

/// Has the client attach the mount, and starts the thread that serves it until it ends.
fn start(
    host: &Arc<Host>,
    plan: MountPlan,
    client: &dyn Client,
    progress: &dyn Progress,
) -> Result<Arc<Mount>> {
    let repo = &host.repo;
    let is_writable = !plan.options.read_only;
    if is_writable {
        repo.try_upgrade(progress)?;
    }
    // Held to the end, so that the branch gets no other writer and is not switched or deleted
    // before this mount is in the list.
    let reservation = repo.mounts.reserve(plan.branch.as_ref(), is_writable)?;
    let branch = &reservation.branch;
    let work = repo.branches.work_even_if_damaged(branch)?;
    if let Err(error) = work.require_usable() {
        progress.warn(&format!("{error}; until `revfs repair` has run, only history can be read"));
    }
    let view = View::new(repo.clone(), work, is_writable);
    let view = with_root(view, &plan.root, &plan.point)?;

    let attached = client.perform(Call::Attach {
        repository: repo.store.dir().path().into(),
        point: plan.point.clone().into(),
        options: plan.options,
    })?;
    let (Some(fd), Some(device)) = (attached.fd, attached.device) else {
        return Err(Error::failed("no connection was passed"));
    };
    let place = MountPlace { device, point: plan.point.clone() };
    let opened = fuse::connect(view, fd, place, plan.ownership);
    if opened.is_err() {
        // Nobody will serve it. If it cannot be detached, the next mount there clears it.
        _ = client.perform(Call::Detach { point: plan.point.clone().into(), lazy: true });
    }
    let (connection, serve_kernel) = opened?;

    let mount = Arc::new(Mount::new(connection, plan));
    repo.mounts.add(&reservation, &mount);
    tracing::info!("mounted {branch} at {}", mount.point().display());
    host.add_mount(mount.clone());

    let host = Arc::downgrade(host);
    let served = mount.clone();
    std::thread::spawn(move || {
        served.serve(serve_kernel);
        // A busy mount that a signal has detached can outlive the host.
        if let Some(host) = host.upgrade() {
            host.remove_mount(&served);
        }
    });
    Ok(mount)
}
