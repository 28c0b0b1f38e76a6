//! The process that has a repository open: its mounts, and the commands that it is running.
//!
//! A daemon lives for as long as it has a mount or a command. Once it is stopping it admits no
//! command, and it never goes back. Both are decided under one lock, so no command can slip in
//! between the daemon finding itself idle and closing the repository.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use super::mount::Mount;
use super::protocol::{Client, Exit, Invocation};
use crate::error::Result;
use crate::lock::{Condvar, Mutex};
use crate::mount_table::MountDevice;
use crate::repo::{Mounted, Repo};
use crate::work::Work;

/// How long commands get to notice that a signal is stopping the daemon.
const GRACE_PERIOD: Duration = Duration::from_secs(1);

/// Runs one command. The layer above provides it, since only that knows the commands.
pub(crate) type Handler = fn(&Arc<Host>, &Invocation, &dyn Client) -> Result<Exit>;

/// An open repository, and what is going on in it. All of a process's threads share one.
pub(crate) struct Host {
    pub repo: Arc<Repo>,
    activity: Mutex<Activity>,
    /// Notified when a mount or a command ends, and when a signal comes.
    changed: Condvar,
}

#[derive(Default)]
struct Activity {
    /// Oldest first. A mount stays here until its last commit is over.
    mounts: Vec<Arc<Mount>>,
    running_commands: usize,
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
        Arc::new(Self { repo: Arc::new(repo), activity: Mutex::default(), changed: Condvar::new() })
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
            let ended = mount.force_end();
            outcome = outcome.and(ended);
        }
        self.wait_for_closed_mounts();
        outcome
    }

    /// Counts a new command in, unless the daemon is stopping.
    pub(super) fn admit(self: &Arc<Self>) -> Option<Admission> {
        let mut activity = self.activity.lock();
        if activity.is_stopping {
            return None;
        }
        activity.running_commands += 1;
        Some(Admission { host: self.clone() })
    }

    pub(super) fn stop_on_signal(&self, signal: i32) {
        tracing::info!("stopping on signal {signal}");
        self.activity.lock().is_stopping = true;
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
        activity.wait_while_for(&self.changed, has_commands, GRACE_PERIOD);
        if has_commands(&mut activity) {
            return Shutdown::Busy;
        }
        Shutdown::Idle { last_client: activity.last_client.take() }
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
