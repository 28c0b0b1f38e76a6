//! One mount, from attaching it to the commit that ends it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::{Call, Client, Host};
use crate::error::{Error, Result};
use crate::fuse::{AttachOptions, Connection, Ownership, detach};
use crate::history::RefName;
use crate::lock::Mutex;
use crate::mount_table::{MountDevice, MountRecord};
use crate::object::{Entry, Time};
use crate::progress::NoProgress;
use crate::repo::{self, Mounted};
use crate::view::View;
use crate::work::{CommitNote, Work};

const TIDY_EVERY: Duration = Duration::from_secs(1);

/// How a repository is to be mounted.
pub(crate) struct MountPlan {
    /// Absolute and free of symlinks.
    pub point: PathBuf,
    /// The repository's current branch if `None`.
    pub branch: Option<RefName>,
    /// The directory to show at the top. Empty for the whole namespace.
    pub root: PathBuf,
    pub options: AttachOptions,
    pub snapshot_every: Option<Duration>,
    pub ownership: Ownership,
    /// The author of the snapshots that nobody asks for.
    pub note: CommitNote,
}

pub(crate) struct Mount {
    pub connection: Arc<Connection>,
    pub plan: MountPlan,
    /// Cleared when `revfs unmount` commits for itself, or is told not to.
    pub commit_at_end: AtomicBool,
    /// When and why the last unattended snapshot failed, unless one has succeeded since.
    pub failure: Mutex<Option<(Time, Error)>>,
}

impl Host {
    /// Has the client attach a mount, and serves it until it ends.
    pub fn mount(self: &Arc<Self>, plan: MountPlan, client: &dyn Client) -> Result<Arc<Mount>> {
        let reservation =
            self.repo.mounts.reserve(plan.branch.as_ref(), !plan.options.read_only)?;
        let branch = &reservation.branch;
        let view =
            View::new(self.repo.clone(), self.repo.branches.work(branch)?, !plan.options.read_only);
        let view = view.with_root(&plan.root, &plan.point)?;
        let (repository, point) = (self.repo.store.dir().path().into(), plan.point.clone().into());
        let attached = client.perform(Call::Attach { repository, point, options: plan.options })?;
        let (fd, device) = attached
            .fd
            .zip(attached.device)
            .ok_or_else(|| Error::failed("no connection was passed"))?;
        let opened = Connection::open(view, fd, (device, plan.point.clone()), plan.ownership);
        let (connection, serve) = opened.inspect_err(|_| {
            _ = client.perform(Call::Detach { point: plan.point.clone().into(), lazy: true });
        })?;
        let commit_at_end = AtomicBool::new(!plan.options.read_only);
        let mount = Arc::new(Mount { connection, plan, commit_at_end, failure: Mutex::default() });
        self.repo.mounts.add(&reservation, &mount);
        tracing::info!("mounted {branch} at {}", mount.plan.point.display());
        self.add(mount.clone());
        let (host, served) = (Arc::downgrade(self), mount.clone());
        std::thread::spawn(move || {
            served.live(serve);
            host.upgrade().inspect(|host| host.remove(&served));
        });
        Ok(mount)
    }
}

impl Mounted for Mount {
    fn point(&self) -> &Path {
        &self.plan.point
    }

    fn device(&self) -> MountDevice {
        self.connection.device
    }

    fn work(&self) -> &Arc<Work> {
        self.connection.view.work()
    }

    fn is_writable(&self) -> bool {
        !self.plan.options.read_only
    }

    fn is_pinned(&self) -> bool {
        self.plan.branch.is_some()
    }

    fn held_entries(&self) -> Vec<Entry> {
        self.connection.view.held_entries()
    }
}

impl Mount {
    /// Serves the kernel, with the timers beside it, and commits when the kernel lets go.
    fn live(&self, serve: impl FnOnce() -> Result<()>) {
        let (running, stopped) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || self.run_timers(&stopped));
            if let Err(error) = serve() {
                tracing::error!("the connection for {} failed: {error}", self.plan.point.display());
            }
            drop(running);
        });
        self.connection.view.forget_all();
        // It has been logged, and the edits stay pending.
        _ = self.end();
    }

    fn run_timers(&self, stopped: &mpsc::Receiver<()>) {
        let is_writable = !self.plan.options.read_only;
        let (every, mut last) = (self.plan.snapshot_every.filter(|_| is_writable), Instant::now());
        let until_due =
            |last: Instant| every.map_or(TIDY_EVERY, |every| every.saturating_sub(last.elapsed()));
        while stopped.recv_timeout(until_due(last).min(TIDY_EVERY))
            == Err(RecvTimeoutError::Timeout)
        {
            if until_due(last).is_zero() {
                _ = self.snapshot_unattended("Timed snapshot");
                last = Instant::now();
            }
            self.connection.shed_inodes();
            if is_writable && let Err(error) = self.work().tidy() {
                tracing::warn!("cannot shorten the log of pending edits: {error}");
            }
        }
    }

    fn snapshot_unattended(&self, message: &'static str) -> Result<()> {
        let utc_offset = jiff::ZonedDateTime::now().offset().seconds();
        let note = CommitNote { message: message.into(), utc_offset, ..self.plan.note.clone() };
        let outcome = repo::snapshot(self.work(), note, &NoProgress).map(|_| ());
        if let Err(error) = &outcome {
            tracing::error!(
                "a snapshot of {} failed, and its edits stay pending: {error}",
                self.plan.point.display()
            );
        }
        *self.failure.lock() = outcome.clone().err().map(|error| (Time::now(), error));
        outcome
    }

    fn end(&self) -> Result<()> {
        let commits = self.commit_at_end.load(SeqCst);
        let outcome =
            if commits { self.snapshot_unattended(Self::UNMOUNT_MESSAGE) } else { Ok(()) };
        self.connection.view.repo().mounts.clear_record(self);
        tracing::info!("unmounted {}", self.plan.point.display());
        outcome
    }

    /// The message of the commit that unmounting makes.
    pub const UNMOUNT_MESSAGE: &str = "Snapshot on unmount";

    /// Takes the mount out of the tree even if it is busy, and commits.
    pub fn force_end(&self) -> Result<()> {
        let point = &self.plan.point;
        let is_there =
            MountRecord::at(point)?.is_some_and(|found| found.device == self.connection.device);
        if is_there && let Err(error) = detach(point, true) {
            tracing::warn!("cannot unmount {}: {error}", point.display());
        }
        self.end()
    }
}
