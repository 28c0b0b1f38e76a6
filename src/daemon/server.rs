//! The daemon's main loop: it takes commands until it has no mount and no command left.
//!
//! It holds the repository's lock throughout, so the control socket's name is its own to replace
//! and to remove.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::sys::socket;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::command_thread::{refuse, start_command};
use super::host::{Handler, Host, Shutdown};
use super::keeper_link::{Inheritance, KeeperLink};
use super::keeper_protocol::ToKeeper;
use super::socket::{socket_path, spare_address};
use super::takeover::take_over;
use crate::error::Result;
use crate::lock::Mutex;
use crate::repo::Repo;
use crate::store::RepoDir;

/// The pause after a failure to accept, such as a lack of descriptors, which may soon pass.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(50);
/// A successor that has served for this long has not died of what it took over.
const SETTLING_TIME: Duration = Duration::from_millis(100);

/// Opens the repository, takes over what the keeper holds, and serves. `let_go` runs once the
/// repository is closed, and before the last command returns. A failure is the keeper's to report.
pub(super) fn serve(
    open: impl FnOnce() -> Result<Repo>,
    keeper: KeeperLink,
    Inheritance { mounts, first_command }: Inheritance,
    handler: Handler,
    let_go: impl FnOnce(),
) -> Result<()> {
    // From here on a signal waits to be read, and cannot end the process before the mounts commit.
    let signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let keeper = Arc::new(keeper);
    let started = open().and_then(|repo| {
        let host = Host::with_keeper(repo, keeper.clone());
        // Closing the layers would free the files with no name that the next attempt needs.
        take_over(&host, mounts).inspect_err(|_| std::mem::forget(host.clone()))?;
        Ok(host)
    });
    let host = match started {
        Ok(host) => host,
        Err(error) => {
            keeper.tell(&ToKeeper::Ending(Err(error.clone())));
            while keeper.next_signal().is_some() {}
            if let Some(first) = &first_command {
                // If the client has gone, the keeper has logged the error.
                _ = refuse(first, &error);
            }
            // As in `Host::exit_now`.
            signal_hook::low_level::exit(1);
        }
    };
    let watcher = watch_keeper(keeper.clone(), Arc::downgrade(&host))?;
    let (last_client, mounts_ended) = serve_commands(&host, signals, first_command, handler);

    host.repo.branches.close();
    host.stop_notifying();
    drop(host);
    let_go();
    keeper.tell(&ToKeeper::Ending(mounts_ended));
    // A panic has been logged by the thread itself.
    _ = watcher.join();
    drop(last_client);
    Ok(())
}

/// Returns once the mounts have ended, with the client that waits for the repository to be closed.
fn serve_commands(
    host: &Arc<Host>,
    mut signals: Signals,
    first: Option<UnixStream>,
    handler: Handler,
) -> (Option<UnixStream>, Result<()>) {
    let path = socket_path(host.repo.store.dir());
    let listeners = listen(host.repo.store.dir());
    let signal_handle = signals.handle();
    let settling_time = if first.is_some() { Duration::ZERO } else { SETTLING_TIME };
    host.tell_keeper(&ToKeeper::Ready);
    // Admitted before the wait below begins, which would otherwise find the daemon idle.
    let commands =
        Mutex::leaf(Vec::from_iter(first.and_then(|first| start_command(host, handler, first))));

    let (shutdown, mounts_ended) = std::thread::scope(|scope| {
        scope.spawn(|| {
            if let Some(signal) = signals.forever().next() {
                host.stop_on_signal(signal);
            }
        });
        scope.spawn(|| host.settle_after(settling_time));
        for listener in &listeners {
            scope.spawn(|| accept_commands(listener, host, handler, &commands));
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
    // A command that is still running after a signal ends with the process.
    let Shutdown::Idle { last_client } = shutdown else { return (None, mounts_ended) };
    // Each thread holds the host, and with it the repository, until it has ended.
    for command in commands.into_inner() {
        // A panic has been logged by the thread itself.
        _ = command.join();
    }
    (last_client, mounts_ended)
}

/// Follows the keeper's signals on a thread, which ends when the keeper hangs up.
fn watch_keeper(keeper: Arc<KeeperLink>, host: Weak<Host>) -> Result<JoinHandle<()>> {
    let watch = move || {
        while let Some(signal) = keeper.next_signal() {
            if let Some(host) = host.upgrade() {
                host.stop_on_signal(signal);
            }
        }
        let Some(host) = host.upgrade().filter(|_| keeper.has_died()) else { return };
        if keeper.briefing.is_foreground {
            // Whoever killed it meant the mount, as a service manager does.
            host.exit_now();
        }
        tracing::warn!("the keeper has died, so the mounts will not outlive this daemon");
    };
    Ok(std::thread::Builder::new().name("keeper".into()).spawn(watch)?)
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
