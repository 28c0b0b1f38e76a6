//! Unmounting at a user's request: who commits the edits, and when they stay pending.
//!
//! A mount that ends commits by itself, where only the daemon's log sees a failure. So the request
//! takes that commit over, and the user sees how it goes.

use std::path::Path;
use std::sync::Arc;

use super::host::Host;
use super::mount::{Mount, UNMOUNT_MESSAGE};
use super::protocol::{Call, Client, NamedMount};
use crate::error::{Context, Result};
use crate::progress::Progress;
use crate::repo::{self, Mounted};
use crate::work::{CommitNote, Snapshot, Work, save_held_stores};

pub(crate) struct UnmountRequest<'a> {
    pub mount: &'a NamedMount,
    /// Detach it even if it is in use.
    pub is_lazy: bool,
    /// Make the edits durable, but do not commit them.
    pub leaves_edits_pending: bool,
}

/// Detaches a mount, live or dead, and commits its edits. Returns the snapshot, if it took one.
///
/// `note` turns a message into the note of that snapshot, and is called only if there is to be one.
pub(crate) fn unmount(
    host: &Host,
    request: &UnmountRequest,
    note: impl FnOnce(&str) -> CommitNote,
    client: &dyn Client,
    progress: &dyn Progress,
) -> Result<Option<Snapshot>> {
    let work = match host.mount_on(request.mount.device) {
        Some(mount) => detach_live(host, &mount, request, client)?,
        None => detach_dead(host, Path::new(&request.mount.point), client)?,
    };
    // A `work/` that could not be read has taken no edits.
    let Some(work) = work.filter(|work| work.require_usable().is_ok()) else { return Ok(None) };

    // Only a snapshot that the user asks for may conclude a merge. This one would fail.
    let is_merging = work.merging().is_some();
    if is_merging {
        let notice = "A merge is not finished, so the edits stay pending for the next mount";
        client.perform(Call::Tell(notice.to_owned()))?;
    }
    if request.leaves_edits_pending || is_merging {
        work.sync()?;
        return Ok(None);
    }
    let snapshot = repo::snapshot(&work, note(UNMOUNT_MESSAGE), progress)
        .context(|| "it is unmounted, but its edits are still pending")?;
    Ok(Some(snapshot))
}

/// Returns the layer that the mount would have committed, which is now the caller's task.
fn detach_live(
    host: &Host,
    mount: &Mount,
    request: &UnmountRequest,
    client: &dyn Client,
) -> Result<Option<Arc<Work>>> {
    if mount.is_writable() && !request.is_lazy {
        save_held_stores(mount.work())?;
    }
    // Taken before the detach, since the mount's thread commits as soon as the kernel lets go.
    let would_commit = mount.take_commit_at_end();
    let point = request.mount.point.clone();
    // A snapshot has a fast mount open while it flushes that, which would keep it busy.
    let detach = || client.perform(Call::Detach { point, lazy: request.is_lazy });
    let detached =
        if mount.is_fast() { repo::between_snapshots(mount.work(), detach) } else { detach() };
    if let Err(error) = detached {
        mount.restore_commit_at_end(would_commit);
        return Err(error);
    }
    // A lazy unmount, or a copy in another namespace, keeps the mount alive for a while. It then
    // has to commit what is written until its end.
    if !request.leaves_edits_pending && !mount.is_closed() {
        mount.restore_commit_at_end(would_commit);
    }
    if !mount.is_closed() {
        host.tell_keeper(&mount.for_keeper()?);
        if !request.is_lazy {
            let holders = mount.whereabouts()?.describe_holders();
            client.perform(Call::Tell(format!(
                "It is unmounted there, and stays in use by {holders}"
            )))?;
        }
    }
    host.wait_for_closed_mounts();
    Ok(would_commit.then(|| mount.work().clone()))
}

/// Clears a mount whose daemon has died. Returns the layer that it wrote to, if it was writable.
fn detach_dead(host: &Host, point: &Path, client: &dyn Client) -> Result<Option<Arc<Work>>> {
    client.perform(Call::Detach { point: point.into(), lazy: true })?;
    client.perform(Call::Tell("The mount's daemon had died; the mount is cleared".to_owned()))?;
    match host.repo.mounts.branch_left_at(point)? {
        Some(branch) => Ok(Some(host.repo.branches.work_even_if_damaged(&branch)?)),
        None => Ok(None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::testing::RecordingClient;
    use crate::history::MountedBranches;
    use crate::mount_table::MountDevice;
    use crate::progress::NoProgress;
    use crate::repo::Repo;
    use crate::work::testing::{new_branches, read_file, write_file};

    /// Unmounts `/mnt`, which no live mount serves.
    fn unmount_dead(host: &Host, leaves_edits_pending: bool) -> Option<Snapshot> {
        let client = RecordingClient::default();
        let mount = NamedMount { device: MountDevice(7), point: "/mnt".into() };
        let request = UnmountRequest { mount: &mount, is_lazy: false, leaves_edits_pending };
        let note = |message: &str| CommitNote {
            message: message.to_owned().into(),
            ..CommitNote::default()
        };
        let snapshot = unmount(host, &request, note, &client, &NoProgress).unwrap();
        let calls = client.take_calls();
        assert!(matches!(calls[..], [Call::Detach { lazy: true, .. }, Call::Tell(_)]), "{calls:?}");
        snapshot
    }

    #[test]
    fn a_dead_mount_is_committed_only_if_it_was_writable_and_that_is_wanted() {
        let (branches, _dir) = new_branches();
        let host = Host::new(Repo::new(branches));
        let history = &host.repo.history;
        let work = host.repo.work_of(None).unwrap();
        write_file(&work, "file", b"edited");

        // Only a writable mount leaves a record of its branch.
        assert!(unmount_dead(&host, false).is_none());
        MountedBranches(&host.repo.store).set(Path::new("/mnt"), &work.branch()).unwrap();
        assert!(unmount_dead(&host, true).is_none());
        assert!(history.head(&work.branch()).unwrap().is_none());
        assert_eq!(read_file(&work, "file").unwrap(), "edited");

        let head = unmount_dead(&host, false).unwrap().head.unwrap();
        assert_eq!(history.commit(&head).unwrap().message, "Snapshot on unmount");
    }
}
