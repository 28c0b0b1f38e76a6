//! The process that has a repository open: its mounts, and the commands that it is running.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use super::{Client, Exit, Invocation, Mount};
use crate::error::Result;
use crate::lock::{Condvar, Mutex};
use crate::mount_table::MountDevice;
use crate::repo::Repo;

/// How long commands get to notice that a signal is stopping the daemon.
const GRACE: Duration = Duration::from_secs(1);

/// Runs one command.
pub(crate) type Handler = fn(&Arc<Host>, &Invocation, &dyn Client) -> Result<Exit>;

pub(crate) struct Host {
    pub repo: Arc<Repo>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    mounts: Vec<Arc<Mount>>,
    commands: usize,
    is_stopping: bool,
    /// The sockets of the last commands, which are closed after the repository.
    farewell: Vec<UnixStream>,
}

/// A running command, which keeps the daemon alive.
pub(super) struct Admitted(pub Arc<Host>);

impl Host {
    pub fn new(repo: Repo) -> Arc<Self> {
        Arc::new(Self { repo: Arc::new(repo), state: Mutex::default(), changed: Condvar::new() })
    }

    pub fn mounts(&self) -> Vec<Arc<Mount>> {
        self.state.lock().mounts.clone()
    }

    pub fn mount_on(&self, device: MountDevice) -> Option<Arc<Mount>> {
        self.mounts().into_iter().rfind(|mount| mount.connection.device == device)
    }

    /// Whether the daemon is on its way out. A command that runs until interrupted should return.
    pub fn is_stopping(&self) -> bool {
        self.state.lock().is_stopping
    }

    /// Waits for the last commits of the mounts that have been unmounted.
    pub fn settle(&self) {
        let is_ending =
            |state: &mut State| state.mounts.iter().any(|mount| mount.connection.is_closed());
        self.state.lock().wait_while(&self.changed, is_ending);
    }

    pub(super) fn add(&self, mount: Arc<Mount>) {
        self.state.lock().mounts.push(mount);
    }

    pub(super) fn remove(&self, mount: &Arc<Mount>) {
        self.repo.mounts.remove(&**mount);
        self.state.lock().mounts.retain(|other| !Arc::ptr_eq(other, mount));
        self.changed.notify_all();
    }

    pub(super) fn admit(self: &Arc<Self>) -> Option<Admitted> {
        let mut state = self.state.lock();
        state.commands += usize::from(!state.is_stopping);
        (!state.is_stopping).then(|| Admitted(self.clone()))
    }

    pub(super) fn stop(&self, signal: i32) {
        tracing::info!("stopping on signal {signal}");
        self.state.lock().is_stopping = true;
        self.changed.notify_all();
    }

    /// Returns when there is nothing left to serve or a signal has come. The result is `None` if
    /// commands are still running.
    pub(super) fn wait_until_idle(&self) -> Option<Vec<UnixStream>> {
        let mut state = self.state.lock();
        state.wait_while(&self.changed, |s| {
            !s.is_stopping && (s.commands > 0 || !s.mounts.is_empty())
        });
        state.is_stopping = true;
        state.wait_while_for(&self.changed, |state| state.commands > 0, GRACE);
        (state.commands == 0).then(|| std::mem::take(&mut state.farewell))
    }

    /// Detaches the mounts that are left, busy or not, and commits their edits.
    pub(super) fn end_mounts(&self) -> Result<()> {
        let outcomes: Vec<_> = self.mounts().iter().map(|mount| mount.force_end()).collect();
        self.settle();
        outcomes.into_iter().collect()
    }
}

impl Admitted {
    /// Ends the command. If it is the daemon's last, its client waits until the repository is closed.
    pub fn leave(self, socket: UnixStream) {
        let mut state = self.0.state.lock();
        if state.commands == 1 && state.mounts.is_empty() {
            state.is_stopping = true;
            state.farewell.push(socket);
        }
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.0.state.lock().commands -= 1;
        self.0.changed.notify_all();
    }
}
