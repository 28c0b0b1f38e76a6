//! The daemon's main loop: it takes commands until it has no mount and no command left.
//!
//! It holds the repository's lock throughout, so the control socket's name is its own to replace
//! and to remove.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use nix::sys::socket;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::command_thread::{refuse, start_command};
use super::host::{Handler, Host, Shutdown};
use super::socket::{socket_path, spare_address};
use crate::error::Result;
use crate::lock::Mutex;
use crate::repo::Repo;
use crate::store::{IfDamaged, RepoDir, RepoLock};

/// The pause after a failure to accept, such as a lack of descriptors, which may soon pass.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);

/// Opens the repository and serves, beginning with the command on `first`. `let_go` runs once the
/// repository is closed, and before the last command returns.
pub(super) fn serve(
    dir: RepoDir,
    lock: RepoLock,
    handler: Handler,
    first: UnixStream,
    let_go: impl FnOnce(),
) -> Result<()> {
    // From here on a signal waits to be read, and cannot end the process before the mounts commit.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let host = match Repo::open(dir, Some(lock), IfDamaged::Fail) {
        Ok(repo) => Host::new(repo),
        Err(error) => {
            // If the client has gone, the error is still returned.
            _ = refuse(&first, &error);
            return Err(error);
        }
    };
    let path = socket_path(host.repo.store.dir());
    let listeners = listen(host.repo.store.dir());
    let signal_handle = signals.handle();
    // Admitted before the wait below begins, which would otherwise find the daemon idle.
    let commands = Mutex::leaf(Vec::from_iter(start_command(&host, handler, first)));

    let (shutdown, mounts_ended) = std::thread::scope(|scope| {
        scope.spawn(|| {
            if let Some(signal) = signals.forever().next() {
                host.stop_on_signal(signal);
            }
        });
        for listener in &listeners {
            scope.spawn(|| accept_commands(listener, &host, handler, &commands));
        }
        let shutdown = host.wait_for_shutdown();
        // There may be none. One that stays refuses connections, and the next daemon replaces it.
        _ = fs::remove_file(&path);
        for listener in &listeners {
            // This wakes the thread in `accept`. It fails only for what is not a socket.
            _ = socket::shutdown(listener.as_raw_fd(), socket::Shutdown::Both);
        }
        signal_handle.close();
        (shutdown, host.end_mounts())
    });
    // The next daemon needs the spare name as soon as the lock is free.
    drop(listeners);

    let last_client = match shutdown {
        Shutdown::Idle { last_client } => {
            // Each thread holds the host, and with it the repository, until it has ended.
            for command in commands.into_inner() {
                // A panic has been logged by the thread itself.
                _ = command.join();
            }
            last_client
        }
        // A command that is still running after a signal ends with the process.
        Shutdown::Busy => None,
    };
    host.repo.branches.close();
    drop(host);
    if mounts_ended.is_ok() {
        let_go();
    }
    drop(last_client);
    mounts_ended
}

/// Whoever connects is checked by user id, so a socket needs no mode to be safe.
fn listen(dir: &RepoDir) -> Vec<UnixListener> {
    let path = socket_path(dir);
    // A daemon that was killed has left its socket. If that cannot be removed, `bind` says so.
    _ = fs::remove_file(&path);
    let in_repository = UnixListener::bind(&path).inspect(|_| {
        // With this, another user is told whose mount it is. Some shares have no modes.
        _ = fs::set_permissions(&path, fs::Permissions::from_mode(0o600));
    });
    let spare = spare_address(dir).and_then(|address| UnixListener::bind_addr(&address));
    if let (Err(error), Err(_)) = (&in_repository, &spare) {
        tracing::warn!("no command can reach this daemon, which has no control socket: {error}");
    }
    in_repository.into_iter().chain(spare).collect()
}

/// Starts a command for each client, until the daemon stops. `commands` keeps their threads.
fn accept_commands(
    listener: &UnixListener,
    host: &Arc<Host>,
    handler: Handler,
    commands: &Mutex<Vec<JoinHandle<()>>>,
) {
    for socket in listener.incoming() {
        match socket {
            Ok(socket) => {
                if let Some(command) = start_command(host, handler, socket) {
                    commands.lock().push(command);
                }
            }
            Err(_) if host.is_stopping() => return,
            Err(_) => std::thread::sleep(ACCEPT_RETRY_DELAY),
        }
        commands.lock().retain(|command| !command.is_finished());
    }
}
