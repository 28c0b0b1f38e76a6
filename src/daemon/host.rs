//! The process that has a repository open: its mounts, and the commands that it is running.
//!
//! A daemon lives for as long as it has a mount or a command. Once it is stopping it admits no
//! command, and it never goes back. Both are decided under one lock, so no command can slip in
//! between the daemon finding itself idle and closing the repository.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use super::keeper_link::KeeperLink;
use super::keeper_protocol::{Briefing, ToKeeper};
use super::mount::Mount;
use super::protocol::{Call, Client, Exit, Invocation};
use crate::error::Result;
use crate::lock::{Condvar, Mutex};
use crate::mount_table::MountDevice;
use crate::progress::Progress;
use crate::repo::{Mounted, Repo};
use crate::work::Work;

/// How long commands get to notice that a signal is stopping the daemon.
const GRACE_PERIOD: Duration = Duration::from_secs(1);

/// Runs one command. The layer above provides it, since only that knows the commands.
pub(crate) type Handler = fn(&Arc<Host>, &Invocation, &dyn Client) -> Result<Exit>;

/// An open repository, and what is going on in it. All of a process's threads share one.
pub(crate) struct Host {
    pub repo: Arc<Repo>,
    /// Only a daemon has one.
    keeper: Option<Arc<KeeperLink>>,
    activity: Mutex<Activity>,
    /// Notified when a mount or a command ends, and when a signal comes.
    changed: Condvar,
}

#[derive(Default)]
struct Activity {
    /// Oldest first. A mount stays here until its last commit is over.
    mounts: Vec<Arc<Mount>>,
    running_commands: usize,
    /// Those of them that can go on in another daemon.
    movable_commands: usize,
    is_settled: bool,
    /// Set while the daemon is about to be replaced. Commands then wait for its successor.
    is_handing_over: bool,
    is_stopping: bool,
    /// The socket of the command whose end stopped the daemon.
    last_client: Option<UnixStream>,
}

/// How things stand when the daemon has to stop.
pub(super) enum Shutdown {
    /// No command is running. `last_client` is to be closed after the repository, so that its user
    /// finds the repository free as soon as the command returns.
    Idle { last_client: Option<UnixStream> },
    /// A signal has come, and some command has outlasted the grace period.
    Busy,
}

impl Host {
    pub fn new(repo: Repo) -> Arc<Self> {
        Self::with_keeper(repo, None)
    }

    pub(super) fn with_keeper(repo: Repo, keeper: impl Into<Option<Arc<KeeperLink>>>) -> Arc<Self> {
        Arc::new(Self {
            repo: Arc::new(repo),
            keeper: keeper.into(),
            activity: Mutex::default(),
            changed: Condvar::new(),
        })
    }

    /// The mounts, oldest first.
    pub fn mounts(&self) -> Vec<Arc<Mount>> {
        self.activity.lock().mounts.clone()
    }

    /// The newest mount on `device`. An older one may still be committing its edits.
    pub fn mount_on(&self, device: MountDevice) -> Option<Arc<Mount>> {
        self.mounts().into_iter().rfind(|mount| mount.device() == device)
    }

    /// Whether the daemon is on its way out. A command that runs until interrupted should return.
    pub fn is_stopping(&self) -> bool {
        self.activity.lock().is_stopping
    }

    /// To be called when a user has committed through the mount on `device`. That makes up for an
    /// unattended snapshot that failed.
    pub fn after_snapshot(&self, device: Option<MountDevice>) {
        if let Some(mount) = device.and_then(|device| self.mount_on(device)) {
            mount.clear_failure();
        }
    }

    /// To be called when the merge in `work` has been concluded or aborted. The timed snapshots
    /// that it held up are free to run again.
    pub fn after_merge(&self, work: &Arc<Work>) {
        for mount in self.mounts() {
            if Arc::ptr_eq(mount.work(), work) {
                mount.clear_merge_failure();
            }
        }
    }

    pub(super) fn add_mount(&self, mount: Arc<Mount>) {
        self.activity.lock().mounts.push(mount);
    }

    pub(super) fn remove_mount(&self, mount: &Arc<Mount>) {
        self.tell_keeper(&ToKeeper::Drop(mount.id()));
        self.repo.mounts.remove(&**mount);
        self.activity.lock().mounts.retain(|other| !Arc::ptr_eq(other, mount));
        self.changed.notify_all();
    }

    /// Waits for the last commits of the mounts that the kernel has let go of.
    pub(super) fn wait_for_closed_mounts(&self) {
        let is_any_closed =
            |activity: &mut Activity| activity.mounts.iter().any(|mount| mount.is_closed());
        self.activity.lock().wait_while(&self.changed, is_any_closed);
    }

    /// Detaches the mounts that are left, busy or not, and commits their edits. Each is tried, and
    /// the first failure is returned.
    pub(super) fn end_mounts(&self) -> Result<()> {
        let mut outcome = Ok(());
        for mount in &self.mounts() {
            let stopped = mount.connection.stop_writers();
            outcome = outcome.and(stopped).and(mount.force_end());
        }
        self.wait_for_closed_mounts();
        outcome
    }

    /// Counts a new command in, unless the daemon is stopping.
    pub(super) fn admit(self: &Arc<Self>) -> Option<Admission> {
        let mut activity = self.activity.lock();
        if activity.is_stopping || activity.is_handing_over {
            return None;
        }
        activity.running_commands += 1;
        Some(Admission { host: self.clone() })
    }

    pub(super) fn stop_on_signal(&self, signal: i32) {
        // Ctrl-C reaches the keeper too, which passes it on.
        if !std::mem::replace(&mut self.activity.lock().is_stopping, true) {
            tracing::info!("stopping on signal {signal}");
        }
        self.changed.notify_all();
    }

    /// Waits until there is nothing left to serve or a signal has come, and starts stopping.
    pub(super) fn wait_for_shutdown(&self) -> Shutdown {
        let has_commands = |activity: &mut Activity| activity.running_commands > 0;
        let mut activity = self.activity.lock();
        activity.wait_while(&self.changed, |activity| {
            !activity.is_stopping && (has_commands(activity) || !activity.mounts.is_empty())
        });
        activity.is_stopping = true;
        self.changed.notify_all();
        activity.wait_while_for(&self.changed, has_commands, GRACE_PERIOD);
        if has_commands(&mut activity) {
            return Shutdown::Busy;
        }
        Shutdown::Idle { last_client: activity.last_client.take() }
    }
}

/// Passing the mounts on to another daemon.
impl Host {
    /// What the keeper has said of itself and of earlier daemons.
    pub fn briefing(&self) -> Option<&Briefing> {
        self.keeper.as_ref().map(|keeper| &keeper.briefing)
    }

    pub fn has_keeper(&self) -> bool {
        self.keeper().is_some()
    }

    pub(super) fn keeper(&self) -> Option<&KeeperLink> {
        self.keeper.as_deref().filter(|keeper| !keeper.has_died())
    }

    pub(super) fn tell_keeper(&self, message: &ToKeeper) {
        if let Some(keeper) = &self.keeper {
            keeper.tell(message);
        }
    }

    /// Runs the part of a command that lasts until it is interrupted. If this daemon dies or is
    /// replaced, the command is run again in the next, with [`Invocation::former_daemon`] set.
    pub fn run_movably<T>(
        &self,
        client: &dyn Client,
        progress: &dyn Progress,
        part: impl FnOnce() -> T,
    ) -> T {
        if let Err(error) = client.perform(Call::Ready) {
            progress.warn(&error.to_string());
        }
        self.activity.lock().movable_commands += 1;
        self.changed.notify_all();
        let outcome = part();
        self.activity.lock().movable_commands -= 1;
        outcome
    }

    /// Tells the keeper that this daemon has settled, once it has served for `time`.
    pub(super) fn settle_after(&self, time: Duration) {
        self.activity.lock().wait_while_for(&self.changed, |activity| !activity.is_stopping, time);
        for mount in self.mounts() {
            mount.connection.await_first_requests();
        }
        self.tell_keeper(&ToKeeper::Settled);
        self.activity.lock().is_settled = true;
        self.changed.notify_all();
    }

    pub(super) fn wait_until_settled(&self) {
        self.activity.lock().wait_while(&self.changed, |activity| !activity.is_settled);
    }

    /// Waits up to `limit` until every command is movable, and from then on admits none. Says whether
    /// that came about.
    pub(super) fn begin_handover(&self, limit: Duration) -> bool {
        let is_busy =
            |activity: &mut Activity| activity.running_commands > activity.movable_commands;
        let mut activity = self.activity.lock();
        activity.wait_while_for(&self.changed, is_busy, limit);
        activity.is_handing_over = !is_busy(&mut activity);
        activity.is_handing_over
    }

    pub(super) fn cancel_handover(&self) {
        self.activity.lock().is_handing_over = false;
    }

    /// Must precede the end of the process, so that no thread is left waiting in the kernel.
    pub(super) fn stop_notifying(&self) {
        for mount in self.mounts() {
            mount.connection.stop_notifying();
        }
    }

    /// Ends the process with its mounts as they are, which loses no more than a kill does: nothing.
    pub(super) fn exit_now(&self) -> ! {
        self.stop_notifying();
        // `exit` would destroy RocksDB's globals under the threads that are using them.
        signal_hook::low_level::exit(0)
    }
}

/// A running command, which keeps the daemon alive until this is dropped.
pub(super) struct Admission {
    host: Arc<Host>,
}

impl Admission {
    pub fn host(&self) -> &Arc<Host> {
        &self.host
    }

    /// Ends the command and closes its socket. If that leaves the daemon idle, the socket is kept
    /// instead, and its client waits until the repository is closed.
    pub fn finish(self, socket: UnixStream) {
        let mut activity = self.host.activity.lock();
        if activity.running_commands == 1 && activity.mounts.is_empty() {
            activity.is_stopping = true;
            activity.last_client = Some(socket);
        }
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.host.activity.lock().running_commands -= 1;
        self.host.changed.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::io::{ErrorKind, Read};

    use signal_hook::consts::SIGTERM;
    use tempfile::TempDir;

    use super::*;
    use crate::work::testing::new_branches;

    fn new_host() -> (Arc<Host>, TempDir) {
        let (branches, dir) = new_branches();
        (Host::new(Repo::new(branches)), dir)
    }

    /// Finishes a command, and returns its client's end of the socket.
    fn finish(command: Admission) -> UnixStream {
        let (client, daemon) = UnixStream::pair().unwrap();
        command.finish(daemon);
        client
    }

    fn assert_is_waiting(mut client: &UnixStream) {
        client.set_nonblocking(true).unwrap();
        assert_eq!(client.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
    }

    fn assert_is_released(mut client: &UnixStream) {
        // A child that another test is starting holds a copy of the other end for a moment.
        client.set_nonblocking(false).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        assert_eq!(client.read(&mut [0]).unwrap(), 0);
    }

    #[test]
    fn only_the_last_command_stops_the_daemon_and_waits_for_it() {
        let (host, _dir) = new_host();
        let first = host.admit().unwrap();
        let second = host.admit().unwrap();

        assert_is_released(&finish(first));
        assert!(!host.is_stopping());

        let client = finish(second);
        assert!(host.is_stopping());
        assert!(host.admit().is_none());
        let shutdown = host.wait_for_shutdown();
        assert!(matches!(shutdown, Shutdown::Idle { last_client: Some(_) }));
        assert_is_waiting(&client);
        drop(shutdown);
        assert_is_released(&client);
    }

    #[test]
    fn a_command_that_never_ran_does_not_keep_the_daemon_alive() {
        let (host, _dir) = new_host();
        let command = host.admit().unwrap();
        std::thread::scope(|scope| {
            let waiter = scope.spawn(|| host.wait_for_shutdown());
            drop(command);
            assert!(matches!(waiter.join().unwrap(), Shutdown::Idle { last_client: None }));
        });
        assert!(host.admit().is_none());
    }

    #[test]
    fn a_signal_stops_the_daemon_even_if_a_command_goes_on() {
        let (host, _dir) = new_host();
        let _command = host.admit().unwrap();
        host.stop_on_signal(SIGTERM);
        assert!(host.admit().is_none());
        assert!(matches!(host.wait_for_shutdown(), Shutdown::Busy));
    }
}
