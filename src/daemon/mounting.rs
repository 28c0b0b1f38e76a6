//! Making a mount, and staying with it in the foreground.
//!
//! The user's process attaches the mount, so that it is made with that user's rights and in that
//! user's namespace. It hands the connection to this one, which serves it.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::host::Host;
use super::mount::Mount;
use super::mount_plan::{MountNote, MountPlan};
use super::protocol::{Call, Client, NamedMount};
use crate::error::{Error, Result};
use crate::fuse::{self, Beginning, MountPlace, Terms};
use crate::mount_table::{MountDevice, MountRecord, any_mount_below};
use crate::progress::Progress;
use crate::repo::{self, Mounted, Reservation};
use crate::view::{self, View, with_root};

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
    let mount = start(host, plan, None, client, progress)?;
    repo::warn_of_incidents(&host.repo, progress);
    match wait {
        MountWait::UntilReady => Ok(()),
        MountWait::UntilEnd => stay_with(host, &mount, client, progress),
    }
}

/// Goes on waiting for a mount in the foreground that an earlier daemon made at `point`.
pub(crate) fn rejoin(
    host: &Host,
    point: &Path,
    client: &dyn Client,
    progress: &dyn Progress,
) -> Result<()> {
    match host.mounts().iter().rfind(|mount| mount.point() == point) {
        Some(mount) => stay_with(host, mount, client, progress),
        None if MountRecord::at(point)?.is_some() => Err(Error::failed(format!(
            "the mount at {} has ended with its daemon",
            point.display()
        ))
        .with_hint("`revfs unmount` clears it, and commits its edits")),
        None => Ok(()),
    }
}

/// Readies a mount for `mount -o remount`, which the user's process then does. The kernel was told
/// things of a read-only mount that hold for good, so one that is to be written is made anew.
pub(crate) fn prepare_remount(
    host: &Arc<Host>,
    named: &NamedMount,
    wanted: &MountPlan,
    client: &dyn Client,
    progress: &dyn Progress,
) -> Result<()> {
    let Some(mount) = host.mount_on(named.device) else {
        return Err(
            Error::failed("its daemon has died").with_hint("mount it again, without `remount`")
        );
    };
    let plan = mount.plan();
    let has_other_branch = wanted
        .branch
        .as_ref()
        .is_some_and(|branch| *branch != mount.work().branch() && wanted.branch != plan.branch);
    let has_other_root = !wanted.root.as_os_str().is_empty() && wanted.root != plan.root;
    let is_other_id = |wanted: Option<u32>, own| wanted.is_some() && wanted != own;
    if has_other_branch
        || has_other_root
        || (wanted.snapshot_every.is_some() && wanted.snapshot_every != plan.snapshot_every)
        || (wanted.is_fast && !plan.is_fast)
        || (plan.should_last && !wanted.should_last)
        || is_other_id(wanted.ownership.uid, plan.ownership.uid)
        || is_other_id(wanted.ownership.gid, plan.ownership.gid)
        || (wanted.options.allow_other && !plan.options.allow_other)
    {
        return Err(Error::usage("`remount` changes only ro, rw, exec and noexec")
            .with_hint("unmount, and mount again"));
    }
    if mount.is_writable() || wanted.options.read_only {
        return Ok(());
    }
    if let Some(below) = any_mount_below(&wanted.point)? {
        return Err(Error::failed(format!(
            "it has to be made anew, which would unmount {}",
            below.display()
        ))
        .with_hint("unmount that first"));
    }
    let mut plan = MountPlan { point: wanted.point.clone(), ..plan.clone() };
    plan.branch = mount.is_pinned().then(|| mount.work().branch());
    plan.options.read_only = false;
    plan.options.no_exec = wanted.options.no_exec;
    // Held so that a command that stays with the old mount finds the new one, once that is there.
    let mut successor = mount.successor.lock();
    *successor = Arc::downgrade(&start(host, plan, Some(named), client, progress)?);
    drop(successor);
    if !mount.is_closed() {
        progress.warn(
            "programs that were in the mount still have it read-only, until they enter it again",
        );
    }
    Ok(())
}

fn stay_with(
    host: &Host,
    mount: &Mount,
    client: &dyn Client,
    progress: &dyn Progress,
) -> Result<()> {
    let has_user_left = host.run_movably(client, progress, || {
        while !mount.is_closed() && !host.is_stopping() {
            // A keeper in the foreground is that user, and if it is killed the daemon ends at once.
            let is_killed =
                host.briefing().is_some_and(|told| told.is_foreground) && !host.has_keeper();
            if client.has_left() && !is_killed {
                return true;
            }
            std::thread::sleep(FOREGROUND_POLL);
        }
        false
    });
    if has_user_left {
        return mount.force_end();
    }
    let successor = mount.successor.lock().upgrade();
    if let Some(successor) = successor {
        return stay_with(host, &successor, client, progress);
    }
    host.wait_for_closed_mounts();
    match mount.last_failure() {
        Some(failure) => Err(failure.error),
        None => Ok(()),
    }
}

/// Has the client attach the mount, in place of `replaced`, and starts the thread that serves it until it ends.
pub(super) fn start(
    host: &Arc<Host>,
    plan: MountPlan,
    replaced: Option<&NamedMount>,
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
    let work = repo.branches.work_even_if_damaged(&reservation.branch)?;
    if let Err(error) = work.require_usable() {
        progress.warn(&format!("{error}; until `revfs repair` has run, only history can be read"));
    }
    let family = work.keep_identities(is_writable);
    let view = View::new(repo.clone(), work, plan.access());
    let view = with_root(view, &plan.root, &plan.point)?;

    if let Some(replaced) = replaced {
        client.perform(Call::Detach { point: replaced.point.clone(), lazy: true })?;
    }
    let attached = client.perform(Call::Attach {
        repository: repo.store.dir().path().into(),
        point: plan.point.clone().into(),
        options: plan.options,
    })?;
    let (Some(fd), Some(device)) = (attached.fd, attached.device) else {
        return Err(Error::failed("no connection was passed"));
    };
    let point = plan.point.clone();
    let attached = Attached { plan, view, family, file: fd.into(), device };
    let mount = greet(host, &reservation, attached).inspect_err(|_| {
        // Nobody will serve it. If it cannot be detached, the next mount there clears it.
        _ = client.perform(Call::Detach { point: point.clone().into(), lazy: true });
    })?;
    tracing::info!("mounted {} at {}", reservation.branch, point.display());
    let dir = repo.store.dir();
    if is_writable
        && dir.path().join(ADOPTION_MARKER).exists()
        && let Err(error) = dir.remove(ADOPTION_MARKER)
    {
        progress.warn(&format!(
            "{error}; delete it, or another `adopt` would replace work/ with the original"
        ));
    }
    Ok(mount)
}

/// A file of the repository while `adopt` is under way. It holds the directory's path, and is locked while
/// that command runs. Any writable mount removes it, since to carry on would then overwrite edits.
pub(crate) const ADOPTION_MARKER: &str = "adopting";

/// A mount that the kernel has made, and waits to hear from.
struct Attached {
    plan: MountPlan,
    view: View,
    family: u64,
    file: File,
    device: MountDevice,
}

/// Answers the kernel, and begins to serve.
fn greet(host: &Arc<Host>, reservation: &Reservation, attached: Attached) -> Result<Arc<Mount>> {
    let Attached { plan, view, family, file, device } = attached;
    let terms = Terms::offered(&file, &view, plan.should_last)?;
    let mut for_keeper = vec![file.try_clone()?];
    if terms.is_lasting {
        let [first, second] = view::new_ledger_files()?;
        view::start_ledger(&view, [first.try_clone()?, second.try_clone()?]);
        for_keeper.extend([first, second]);
    }
    let note = MountNote {
        commits_at_end: view.is_writable() && !plan.discards_edits,
        was_visible: MountRecord::all()?.iter().any(|record| record.device == device),
        branch: reservation.branch.clone(),
        plan,
        terms,
        device,
        family,
    };
    Connected::new(view, &file, note, Beginning::New)?.serve(host, reservation, &for_keeper)
}

/// A mount that is ready to be served.
pub(super) struct Connected {
    pub mount: Arc<Mount>,
    beginning: Beginning,
    serve_kernel: Box<dyn FnOnce() -> Result<()> + Send>,
}

impl Connected {
    pub fn new(view: View, device: &File, note: MountNote, beginning: Beginning) -> Result<Self> {
        let place = MountPlace { device: note.device, point: note.plan.point.clone() };
        let (connection, serve_kernel) =
            fuse::connect(view, device, (&note.terms, beginning), place, note.plan.ownership)?;
        Ok(Self {
            mount: Arc::new(Mount::new(connection, note)),
            beginning,
            serve_kernel: Box::new(serve_kernel),
        })
    }

    /// Gives it into the keeper's care, with `files` unless the keeper has them, and starts the thread that serves it.
    pub fn serve(
        self,
        host: &Arc<Host>,
        reservation: &Reservation,
        files: &[File],
    ) -> Result<Arc<Mount>> {
        let Self { mount, beginning, serve_kernel } = self;
        let for_keeper = mount.for_keeper()?;
        host.repo.mounts.add(reservation, &mount);
        if let Some(keeper) = host.keeper() {
            // It fails only if the keeper has just died, which is reported elsewhere.
            _ = keeper.send(&for_keeper, files);
        }
        host.add_mount(mount.clone());

        let host = Arc::downgrade(host);
        let served = mount.clone();
        std::thread::spawn(move || {
            served.serve(beginning, serve_kernel);
            // A busy mount that a signal has detached can outlive the host.
            if let Some(host) = host.upgrade() {
                host.remove_mount(&served);
            }
        });
        Ok(mount)
    }
}
