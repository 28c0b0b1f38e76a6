//! The daemon's main loop: it takes commands until it has no mount and no command left.

use std::fs;
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{Shutdown, getsockopt, shutdown};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::connect::socket_path;
use super::protocol::{Answer, Greeting, PROTOCOL, Step, receive, send};
use super::{Call, Client, Handler, Host, Invocation};
use crate::error::{Error, ErrorKind, Result};
use crate::lock::Mutex;
use crate::mount_table::MountDevice;
use crate::repo::Repo;
use crate::store::{RepoDir, RepoLock};

/// A client that connects and says nothing may not keep the daemon alive for longer.
const INVOCATION_TIMEOUT: Duration = Duration::from_secs(30);
const OUTPUT_FRAME_BYTES: usize = 1 << 20;

/// Opens the repository and serves, beginning with the command on `first`.
pub(super) fn serve(
    dir: RepoDir,
    lock: RepoLock,
    handler: Handler,
    first: UnixStream,
) -> Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])?;
    let repo = Repo::open(dir, lock).inspect_err(|error| {
        _ = send(&first, &Err::<Greeting, _>(error), &[], None);
    })?;
    let host = Host::new(repo);
    let path = socket_path(host.repo.store.dir());
    let listener = listen(&path).inspect_err(|error| {
        tracing::warn!(
            "other commands must wait for this daemon, which has no control socket: {error}"
        );
    });
    let (signal_handle, commands) = (signals.handle(), Mutex::leaf(Vec::new()));
    let take = |socket| {
        // Started before the list is locked, since admitting it takes the host's lock.
        if let Some(command) = start_command(&host, handler, socket) {
            commands.lock().push(command);
        }
    };
    take(first);

    let (farewell, ended) = std::thread::scope(|scope| {
        scope.spawn(|| signals.forever().next().inspect(|signal| host.stop(*signal)));
        if let Ok(listener) = &listener {
            scope.spawn(|| {
                for socket in listener.incoming() {
                    match socket {
                        Ok(socket) => take(socket),
                        Err(_) if host.is_stopping() => break,
                        Err(_) => std::thread::sleep(Duration::from_millis(50)),
                    }
                    commands.lock().retain(|command| !command.is_finished());
                }
            });
        }
        let farewell = host.wait_until_idle();
        _ = fs::remove_file(&path);
        _ = listener.as_ref().map(|l| shutdown(std::os::fd::AsRawFd::as_raw_fd(l), Shutdown::Both));
        signal_handle.close();
        (farewell, host.end_mounts())
    });
    // A command that is still running after a signal ends with the process.
    if farewell.is_some() {
        commands.into_inner().into_iter().for_each(|command| _ = command.join());
    }
    host.repo.branches.close();
    drop(host);
    drop(farewell);
    ended
}

fn listen(path: &std::path::Path) -> Result<UnixListener> {
    _ = fs::remove_file(path);
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
    Ok(listener)
}

/// Runs the command on a thread of its own. A daemon that is stopping hangs up, and the client tries again.
fn start_command(
    host: &Arc<Host>,
    handler: Handler,
    socket: UnixStream,
) -> Option<std::thread::JoinHandle<()>> {
    let host = host.admit()?;
    let command = std::thread::Builder::new().name("command".into()).stack_size(8 << 20);
    let run = move || {
        if let Err(error) = run_command(&host.0, handler, &socket)
            && !error.is(nix::errno::Errno::EPIPE)
        {
            tracing::warn!("a command was cut off: {error}");
        }
        host.leave(socket);
    };
    command.spawn(run).inspect_err(|error| tracing::error!("cannot start a command: {error}")).ok()
}

fn run_command(host: &Arc<Host>, handler: Handler, socket: &UnixStream) -> Result<()> {
    let (peer, owner) =
        (getsockopt(socket, PeerCredentials)?.uid(), nix::unistd::geteuid().as_raw());
    if peer != owner && peer != 0 {
        let refusal = Error::failed(format!(
            "the repository's daemon takes commands only from user {owner} and root"
        ));
        return send(socket, &Err::<Greeting, _>(refusal), &[], None);
    }
    let version = env!("CARGO_PKG_VERSION").to_owned();
    send(
        socket,
        &Ok::<_, Error>(Greeting { protocol: PROTOCOL, version, pid: std::process::id() }),
        &[],
        None,
    )?;
    socket.set_read_timeout(Some(INVOCATION_TIMEOUT))?;
    let Some(invocation) = receive::<Invocation>(socket)? else { return Ok(()) };
    socket.set_read_timeout(None)?;

    host.settle();
    let client = Remote { socket, turn: Mutex::default() };
    let outcome = catch_unwind(AssertUnwindSafe(|| handler(host, &invocation.message, &client)));
    let bug = |_| {
        Err(Error::failed("the command met a bug in revfs")
            .with_hint("daemon.log in the repository has the details"))
    };
    send(socket, &Step::Finished(outcome.unwrap_or_else(bug)), &[], None)
}

/// A client at the other end of the control socket.
struct Remote<'a> {
    socket: &'a UnixStream,
    /// Keeps the calls of a command's threads apart.
    turn: Mutex<()>,
}

impl Client for Remote<'_> {
    fn perform(&self, call: Call) -> Result<Answer> {
        let _turn = self.turn.lock();
        let gone = |_| Error::new(ErrorKind::Abandoned, "the command was interrupted");
        if let Call::Output(bytes) = &call {
            for part in bytes.chunks(OUTPUT_FRAME_BYTES) {
                send(self.socket, &Step::Call(Call::Output(Vec::new())), part, None)
                    .map_err(gone)?;
            }
            return Ok(Answer::default());
        }
        let is_answered = call.is_answered();
        send(self.socket, &Step::Call(call), &[], None).map_err(gone)?;
        if !is_answered {
            return Ok(Answer::default());
        }
        let answer = receive::<Result<Option<MountDevice>>>(self.socket)?;
        let answer = answer.ok_or_else(|| gone(Error::failed("closed")))?;
        Ok(Answer { fd: answer.fd, device: answer.message? })
    }

    fn has_left(&self) -> bool {
        let mut socket = [PollFd::new(self.socket.as_fd(), PollFlags::empty())];
        poll(&mut socket, PollTimeout::ZERO).is_ok_and(|ready| ready > 0)
    }
}
