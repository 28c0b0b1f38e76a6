//! One live mount: its timers, and the commit that ends it.
//!
//! When a writable mount ends, either it commits its edits itself, or `revfs unmount` has taken
//! that over. Edits that nobody commits stay pending, and the next mount shows them.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::keeper_protocol::{KeptMount, ToKeeper};
use super::lease::{is_lease_held, remove_lease_dir};
use super::mount_plan::{MountNote, MountPlan};
use crate::error::{Error, ErrorKind, Result};
use crate::fuse::{Beginning, Connection, detach};
use crate::history::{RefName, timed_header};
use crate::lock::{Mutex, Rank};
use crate::mount_table::{MountDevice, MountRecord, Whereabouts};
use crate::object::{Author, Entry, Header, Time};
use crate::progress::{NoProgress, Progress, Unit};
use crate::repo::{self, AutoForget, Mounted};
use crate::work::{CommitNote, Dropping, Work, clean_log, give_up_held_stores, retry_held_stores};

/// The longest time between two rounds of log cleaning and of tidying the connection.
const TIMER_PERIOD: Duration = Duration::from_secs(1);

/// The message of the commit that unmounting makes.
pub(super) const UNMOUNT_MESSAGE: &str = "Snapshot on unmount";

/// When and why an unattended snapshot failed.
#[derive(Clone)]
pub(crate) struct SnapshotFailure {
    pub time: Time,
    pub error: Error,
}

/// A mount that this process serves. Its own threads and those of commands share it.
pub(crate) struct Mount {
    pub(super) connection: Arc<Connection>,
    /// As it was when this process began to serve it.
    note: MountNote,
    commits_at_end: AtomicBool,
    failure: Mutex<Option<SnapshotFailure>>,
    thinning_failure: Mutex<Option<Error>>,
    /// Those of the commands that `run` has started in it. Each holds off timed snapshots.
    pub(super) leases: Mutex<Vec<PathBuf>>,
    /// The mount that `remount` has put in its place.
    pub(super) successor: Mutex<Weak<Mount>>,
}

impl Mount {
    pub(super) fn new(connection: Arc<Connection>, note: MountNote) -> Self {
        let commits_at_end = AtomicBool::new(note.commits_at_end);
        Self {
            connection,
            note,
            commits_at_end,
            failure: Mutex::default(),
            thinning_failure: Mutex::default(),
            leases: Mutex::default(),
            successor: Mutex::new(Rank::Remount, Weak::new()),
        }
    }

    pub(super) fn id(&self) -> u32 {
        self.note.terms.id
    }

    pub(super) fn plan(&self) -> &MountPlan {
        &self.note.plan
    }

    /// Whether another daemon can take it over.
    pub fn is_lasting(&self) -> bool {
        self.note.terms.is_lasting
    }

    pub fn is_fast(&self) -> bool {
        self.connection.view.is_fast()
    }

    /// The message that has the keeper hold it as it is now.
    pub(super) fn for_keeper(&self) -> Result<ToKeeper> {
        let commits_at_end = self.commits_at_end.load(SeqCst);
        let note = MountNote { commits_at_end, branch: self.work().branch(), ..self.note.clone() };
        let note = serde_json::to_value(note).map_err(Error::failed)?;
        Ok(ToKeeper::Mount(KeptMount { id: self.id(), is_lasting: self.is_lasting(), note }))
    }

    /// Where a path below the mount point lies in the whole namespace, of which the mount may show
    /// only one directory.
    pub fn whole_path(&self, in_mount: &Path) -> PathBuf {
        self.connection.view.whole_path(in_mount)
    }

    /// The failure of the last unattended snapshot, unless it has been made up for since.
    pub fn last_failure(&self) -> Option<SnapshotFailure> {
        self.failure.lock().clone()
    }

    /// Why the last round of `auto-forget` failed, if it did.
    pub fn thinning_failure(&self) -> Option<Error> {
        self.thinning_failure.lock().clone()
    }

    pub(super) fn clear_failure(&self) {
        *self.failure.lock() = None;
    }

    /// Clears the failure only if an unfinished merge was its cause.
    pub(super) fn clear_merge_failure(&self) {
        self.failure.lock().take_if(|failure| failure.error.kind() == ErrorKind::Conflicts);
    }

    /// Whether the kernel has let go of the mount. Its last commit may still be under way.
    pub(super) fn is_closed(&self) -> bool {
        self.connection.is_closed()
    }

    /// Keeps the mount from committing when it ends, and says whether it would have.
    pub(super) fn take_commit_at_end(&self) -> bool {
        self.commits_at_end.swap(false, SeqCst)
    }

    /// Undoes `take_commit_at_end`, given what that returned.
    pub(super) fn restore_commit_at_end(&self, commits: bool) {
        self.commits_at_end.store(commits, SeqCst);
    }

    /// Runs `serve_kernel` with the timers beside it, and commits when the kernel lets go.
    pub(super) fn serve(&self, beginning: Beginning, serve_kernel: impl FnOnce() -> Result<()>) {
        // Nothing is ever sent: dropping the sender is what stops the timers.
        let (running, stopped) = mpsc::channel::<()>();
        // Thinning can take long, so it has a thread of its own. One round may wait behind it.
        let (round_due, rounds) = mpsc::sync_channel::<()>(1);
        std::thread::scope(|scope| {
            if self.plan().snapshot_every.is_some() {
                scope.spawn(move || self.thin_timed_snapshots(&rounds));
            }
            scope.spawn(move || {
                if beginning == Beginning::Takeover
                    && let Err(error) = self.connection.catch_up_after_takeover()
                {
                    tracing::error!("cannot catch up with {}: {error}", self.point().display());
                }
                self.run_timers(&stopped, &round_due);
            });
            if let Err(error) = serve_kernel() {
                tracing::error!("the connection for {} failed: {error}", self.point().display());
            }
            drop(running);
        });
        self.connection.view.forget_all();
        // It has been logged and kept as the last failure, and the edits stay pending.
        _ = self.end();
    }

    /// Takes the mount out of the tree even if it is busy, and commits.
    pub(super) fn force_end(&self) -> Result<()> {
        // It may have been moved, alone or with a parent.
        let point = &self.whereabouts()?.point;
        // Once this mount has been detached, another may have taken its place.
        let is_there = MountRecord::at(point)?.is_some_and(|found| found.device == self.device());
        if is_there && let Err(error) = detach(point, true) {
            tracing::warn!("cannot unmount {}: {error}", point.display());
        }
        self.end()
    }

    fn run_timers(&self, stopped: &mpsc::Receiver<()>, round_due: &mpsc::SyncSender<()>) {
        let is_writable = self.is_writable();
        let mut last_snapshot = Instant::now();
        let mut own_lease = self.temporary_branch().and(self.point().parent());
        loop {
            let wait = match self.time_until_snapshot(last_snapshot) {
                Some(left) => left.min(TIMER_PERIOD),
                None => TIMER_PERIOD,
            };
            if stopped.recv_timeout(wait) != Err(RecvTimeoutError::Timeout) {
                return;
            }
            if let Some(dir) = own_lease.take_if(|dir| is_lease_held(dir) == Some(false)) {
                tracing::info!("the command that {} was for has died", self.point().display());
                // It has been logged, and the next `run` clears the branch.
                _ = self.force_end();
                remove_lease_dir(dir);
            }
            if self.is_leased() {
                last_snapshot = Instant::now();
            } else if self.time_until_snapshot(last_snapshot) == Some(Duration::ZERO) {
                // It has been logged and kept for `revfs status`, and the next one tries again.
                _ = self.snapshot_unattended("Timed snapshot", vec![timed_header()]);
                // If one is waiting already, that will see this snapshot too.
                _ = round_due.try_send(());
                // Counted from its end, so that slow snapshots do not run back to back.
                last_snapshot = Instant::now();
            }
            self.connection.tidy();
            retry_held_stores(self.work());
            if is_writable && let Err(error) = clean_log(self.work()) {
                tracing::warn!("cannot shorten the log of pending edits: {error}");
            }
        }
    }

    fn is_leased(&self) -> bool {
        let mut leases = self.leases.lock();
        leases.retain(|dir| is_lease_held(dir) == Some(true));
        !leases.is_empty()
    }

    fn temporary_branch(&self) -> Option<&RefName> {
        self.plan().branch.as_ref().filter(|branch| branch.is_temporary() && self.is_writable())
    }

    fn thin_timed_snapshots(&self, rounds: &mpsc::Receiver<()>) {
        let mut auto_forget = AutoForget::default();
        for () in rounds {
            let outcome = auto_forget.run(self.connection.view.repo(), &WhileMounted(self));
            let error = outcome.err().filter(|error| error.kind() != ErrorKind::Abandoned);
            if let Some(error) = &error {
                tracing::error!("cannot thin the snapshots of {}: {error}", self.point().display());
            }
            *self.thinning_failure.lock() = error;
        }
    }

    /// `None` if the mount makes no timed snapshots.
    fn time_until_snapshot(&self, last_snapshot: Instant) -> Option<Duration> {
        if !self.is_writable() {
            return None;
        }
        Some(self.plan().snapshot_every?.saturating_sub(last_snapshot.elapsed()))
    }

    fn snapshot_unattended(&self, message: &'static str, headers: Vec<Header>) -> Result<()> {
        let utc_offset = jiff::ZonedDateTime::now().offset().seconds();
        let author = Author::parse(&self.plan().author);
        let note = CommitNote {
            message: message.into(),
            utc_offset,
            author,
            headers,
            ..CommitNote::default()
        };
        let Err(error) = repo::snapshot(self.work(), note, &NoProgress) else {
            self.clear_failure();
            return Ok(());
        };
        let point = self.point().display();
        tracing::error!("a snapshot of {point} failed, and its edits stay pending: {error}");
        *self.failure.lock() = Some(SnapshotFailure { time: Time::now(), error: error.clone() });
        Err(error)
    }

    /// After `force_end` this runs a second time, when the mount's last user leaves. It then
    /// commits what was written meanwhile.
    fn end(&self) -> Result<()> {
        if self.is_writable() && self.is_closed() {
            give_up_held_stores(self.work());
        }
        // A `work/` that could not be read has taken no edits.
        let outcome = if self.commits_at_end.load(SeqCst) && self.work().require_usable().is_ok() {
            self.snapshot_unattended(UNMOUNT_MESSAGE, Vec::new())
        } else {
            Ok(())
        };
        let repo = self.connection.view.repo();
        if let Some(branch) = self.temporary_branch().filter(|_| self.is_closed()) {
            let dropping =
                if self.plan().discards_edits { Dropping::All } else { Dropping::IgnoredFiles };
            if let Err(error) = repo::drop_fork(repo, branch, Some(self), dropping, &NoProgress) {
                tracing::warn!("{branch} is left for the next `revfs run` to clear: {error}");
            }
        }
        repo.mounts.clear_record(self);
        tracing::info!("unmounted {}", self.point().display());
        outcome
    }
}

/// The listener of a mount's own long work, which stops when the mount ends.
struct WhileMounted<'a>(&'a Mount);

impl Progress for WhileMounted<'_> {
    fn stage(&self, _: &str, _: Unit, _: Option<u64>) {}

    fn advance(&self, _: u64) -> Result<()> {
        match self.0.is_closed() {
            true => Err(Error::new(ErrorKind::Abandoned, "the mount has ended")),
            false => Ok(()),
        }
    }

    fn warn(&self, message: &str) {
        NoProgress.warn(message);
    }
}

impl Mounted for Mount {
    fn point(&self) -> &Path {
        &self.plan().point
    }

    fn device(&self) -> MountDevice {
        self.note.device
    }

    fn whereabouts(&self) -> Result<Whereabouts> {
        if !self.note.was_visible {
            return Ok(Whereabouts::elsewhere(self.point(), self.plan().options.read_only));
        }
        Whereabouts::of(self.device(), self.point())
    }

    fn work(&self) -> &Arc<Work> {
        self.connection.view.work()
    }

    fn is_writable(&self) -> bool {
        !self.plan().options.read_only
    }

    fn is_pinned(&self) -> bool {
        self.plan().branch.is_some()
    }

    fn held_entries(&self) -> Vec<Entry> {
        self.connection.view.holds().entries()
    }
}
