//! Getting a command to wherever the repository is open, or opening it.

use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;

use super::protocol::{Greeting, PROTOCOL, Step, receive, send};
use super::stranger::Wary;
use super::{Call, Client, Exit, Handler, Host, Invocation, launch};
use crate::error::{Error, Result};
use crate::repo::Repo;
use crate::store::RepoDir;

/// How long a command waits before it says that it is waiting.
const QUIET_WAIT: Duration = Duration::from_millis(500);

/// Where a command runs if no daemon has the repository.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hosting {
    /// In this process, while other commands wait.
    Here,
    /// In a new daemon, which stays for as long as it has mounts or commands.
    Daemon,
    /// In this process, which becomes that daemon.
    Foreground,
}

/// The control socket, by a path that is short however deep the repository lies.
pub(super) fn socket_path(dir: &RepoDir) -> PathBuf {
    format!("/proc/self/fd/{}/control.sock", dir.handle().as_raw_fd()).into()
}

/// Runs a command, after waiting for any other that has the repository to itself.
pub(crate) fn run(
    dir: RepoDir,
    hosting: Hosting,
    invocation: &Invocation,
    client: &dyn Client,
    handler: Handler,
) -> Result<Exit> {
    let (start, mut has_told) = (Instant::now(), false);
    let lock = loop {
        let socket = UnixStream::connect(socket_path(&dir));
        if let Ok(socket) = &socket
            && let Some(outcome) = converse(socket, invocation, client).transpose()
        {
            return outcome;
        }
        if let Some(lock) = dir.try_lock()? {
            break lock;
        }
        if socket.is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied) {
            let message = format!("{} is mounted by another user", dir.path().display());
            return Err(Error::failed(message).with_hint("run the command as that user or as root"));
        }
        if start.elapsed() > QUIET_WAIT && !std::mem::replace(&mut has_told, true) {
            client.perform(Call::Tell(format!(
                "Waiting for another command to finish with {}",
                dir.path().display()
            )))?;
        }
        std::thread::sleep(
            (start.elapsed() / 8).clamp(Duration::from_millis(1), Duration::from_millis(100)),
        );
    };
    let log = launch::log_path(&dir);
    let talk = |socket| {
        converse(&socket, invocation, client)?.ok_or_else(|| {
            Error::failed("the daemon stopped as it started")
                .with_hint(format!("see {}", log.display()))
        })
    };
    match hosting {
        Hosting::Here => handler(&Host::new(Repo::open(dir, lock)?), invocation, client),
        Hosting::Daemon => talk(launch::in_background(&dir, lock)?),
        Hosting::Foreground => launch::in_foreground(dir, lock, handler, talk),
    }
}

/// Has the daemon run the command. `None` if it closed the socket before it took the command on.
fn converse(
    socket: &UnixStream,
    invocation: &Invocation,
    client: &dyn Client,
) -> Result<Option<Exit>> {
    let Some(greeting) = receive::<Result<Greeting>>(socket)? else { return Ok(None) };
    let Greeting { protocol, version, pid } = greeting.message?;
    let restart = format!(
        "the daemon is revfs {version}: end it with `umount`, which commits, and mount again"
    );
    if protocol != PROTOCOL {
        let message =
            format!("revfs {} cannot talk to the daemon (pid {pid})", env!("CARGO_PKG_VERSION"));
        return Err(Error::failed(message).with_hint(restart));
    }
    let owner = getsockopt(socket, PeerCredentials)?.uid();
    let wary = (owner != invocation.uid).then(|| Wary::new(client, invocation));
    let (client, invocation) =
        wary.as_ref().map_or((client, invocation), |wary| (wary, &wary.invocation));
    send(socket, invocation, &[], None)?;
    while let Some(frame) = receive::<Step>(socket)? {
        match frame.message {
            Step::Call(Call::Output(_)) => _ = client.perform(Call::Output(frame.raw))?,
            Step::Call(call) if !call.is_answered() => _ = client.perform(call)?,
            Step::Call(call) => {
                let answer = client.perform(call);
                let fd =
                    answer.as_ref().ok().and_then(|answer| answer.fd.as_ref()).map(AsFd::as_fd);
                send(socket, &answer.as_ref().map(|answer| answer.device), &[], fd)?;
            }
            Step::Finished(outcome) => {
                // A daemon with nothing left to do closes the repository before the socket.
                _ = receive::<Step>(socket);
                return outcome.map(Some).map_err(|error| match error.kind() {
                    crate::error::ErrorKind::Usage if version != env!("CARGO_PKG_VERSION") => {
                        error.with_hint(restart)
                    }
                    _ => error,
                });
            }
        }
    }
    Err(Error::failed(format!("the daemon (pid {pid}) stopped before the command had finished"))
        .with_hint("see daemon.log in the repository; `revfs status` shows what is pending"))
}
