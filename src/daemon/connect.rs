//! The user's side of a command: getting it to wherever the repository is open, or opening it.
//!
//! A command is sent to at most one daemon, so it never runs twice. It is tried again only if a
//! daemon hangs up before its greeting. One that has said [`Call::Ready`] follows the mounts from
//! daemon to daemon.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::host::{Handler, Host};
use super::launch;
use super::logging::log_path;
use super::protocol::{
    Answer, Call, Client, DaemonMessage, Exit, Greeting, Invocation, PROTOCOL, VERSION,
};
use super::restricted::{RestrictedClient, without_secrets};
use super::socket::{connect, peer_uid, receive, send, send_frame};
use crate::error::{Error, ErrorKind, Result};
use crate::lock::Mutex;
use crate::mount_table::MountRecord;
use crate::repo::Repo;
use crate::store::{IfDamaged, ReadLock, RepoDir, RepoLock};

/// How long a command waits before it says that it is waiting.
const QUIET_WAIT: Duration = Duration::from_millis(500);
const MIN_RETRY_DELAY: Duration = Duration::from_millis(1);
const MAX_RETRY_DELAY: Duration = Duration::from_millis(100);
/// A daemon that has a live mount and cannot be reached for this long never will be.
const UNREACHABLE_AFTER: Duration = Duration::from_secs(10);

/// Where a command runs if no daemon has the repository.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hosting {
    /// In this process, which writes nothing. Once it has started, no other command waits for it.
    Reading,
    /// The same, but commands that write wait until it begins to print. This is for one that reads
    /// pending edits, or needs the files to hold still.
    Inspecting,
    /// In this process, while other commands wait.
    Here,
    /// In a new daemon, which stays for as long as it has mounts or commands.
    Daemon,
    /// The same, and this process becomes its keeper.
    Foreground,
}

/// How a command wants the repository.
#[derive(Clone, Copy)]
pub(crate) struct Opening {
    pub hosting: Hosting,
    pub if_damaged: IfDamaged,
}

/// Runs a command, after waiting for any other that has the repository to itself.
pub(crate) fn run(
    dir: RepoDir,
    Opening { hosting, if_damaged }: Opening,
    invocation: &Invocation,
    client: &dyn Client,
    handler: Handler,
) -> Result<Exit> {
    if matches!(hosting, Hosting::Reading | Hosting::Inspecting) {
        let lock = match run_in_daemon_or_lock(&dir, invocation, client, ReadLock::try_take)? {
            DaemonOrLock::RanInDaemon(exit) => return Ok(exit),
            DaemonOrLock::Locked(lock) => lock,
        };
        let host = Host::new(Repo::open(dir, None, if_damaged)?);
        let lock = Mutex::leaf(Some(lock).filter(|_| hosting == Hosting::Inspecting));
        return handler(&host, invocation, &UnlockingClient { client, lock });
    }
    let lock = match run_in_daemon_or_lock(&dir, invocation, client, RepoLock::try_take)? {
        DaemonOrLock::RanInDaemon(exit) => return Ok(exit),
        DaemonOrLock::Locked(lock) => lock,
    };
    let log = log_path(&dir);
    let run_in_new_daemon = |socket| {
        run_in_daemon(&dir, &socket, invocation, client)?.ok_or_else(|| {
            Error::failed("the daemon stopped as it started")
                .with_hint(format!("see {}", log.display()))
        })
    };
    match hosting {
        Hosting::Daemon => run_in_new_daemon(launch::in_background(&dir, lock)?)?.into_exit(),
        Hosting::Foreground => match launch::in_foreground(&dir, lock, run_in_new_daemon)? {
            Ran::Finished(exit) => Ok(exit),
            // The mount ended between two daemons, and the keeper has found no fault with that.
            Ran::Stranded { .. } => Ok(Exit::Done),
        },
        _ => handler(&Host::new(Repo::open(dir, Some(lock), if_damaged)?), invocation, client),
    }
}

/// Lets go of the repository before the first output, for which a pager may not be ready.
struct UnlockingClient<'a> {
    client: &'a dyn Client,
    lock: Mutex<Option<ReadLock>>,
}

impl Client for UnlockingClient<'_> {
    fn perform(&self, call: Call) -> Result<Answer> {
        if matches!(call, Call::Output(_)) {
            self.lock.lock().take();
        }
        self.client.perform(call)
    }

    fn has_left(&self) -> bool {
        self.client.has_left()
    }
}

enum DaemonOrLock<L> {
    RanInDaemon(Exit),
    /// There is no daemon, and the repository is this process's to open.
    Locked(L),
}

/// Tries the control socket and the lock by turns. Both fail while a daemon is starting or
/// stopping, and while another command has the repository open in its own process.
fn run_in_daemon_or_lock<L>(
    dir: &RepoDir,
    invocation: &Invocation,
    client: &dyn Client,
    try_lock: fn(&RepoDir) -> Result<Option<L>>,
) -> Result<DaemonOrLock<L>> {
    let start = Instant::now();
    let mut has_told = false;
    let mut mounted_since = None;
    loop {
        let socket = connect(dir);
        if let Ok(socket) = &socket
            && let Some(ran) = run_in_daemon(dir, socket, invocation, client)?
        {
            return ran.into_exit().map(DaemonOrLock::RanInDaemon);
        }
        if let Some(lock) = try_lock(dir)? {
            return Ok(DaemonOrLock::Locked(lock));
        }
        let path = dir.path();
        let repository = path.display();
        // Asked only now, since the socket of another user's dead daemon is no obstacle.
        if socket.is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
            return Err(Error::failed(format!("{repository} is mounted by another user"))
                .with_hint("run the command as that user or as root"));
        }
        if start.elapsed() > QUIET_WAIT {
            if !std::mem::replace(&mut has_told, true) {
                let notice = format!("Waiting for another command to finish with {repository}");
                client.perform(Call::Tell(notice))?;
            }
            mounted_since =
                has_live_mount(&path)?.then(|| mounted_since.unwrap_or_else(Instant::now));
        }
        if mounted_since.is_some_and(|since: Instant| since.elapsed() > UNREACHABLE_AFTER) {
            return Err(Error::failed(format!(
                "{repository} is mounted, and its daemon cannot be reached"
            ))
            .with_hint("`revfs unmount` ends the mount, which then commits its edits"));
        }
        pause_in_wait(start);
    }
}

/// Adds at most an eighth to a wait that began at `start`.
fn pause_in_wait(start: Instant) {
    std::thread::sleep((start.elapsed() / 8).clamp(MIN_RETRY_DELAY, MAX_RETRY_DELAY));
}

fn has_live_mount(repository: &Path) -> Result<bool> {
    Ok(MountRecord::all()?.iter().any(|mount| mount.repository == repository && !mount.is_stale()))
}

/// What became of a command that a daemon took on.
enum Ran {
    Finished(Exit),
    /// It could go on elsewhere, and the daemon with this pid has ended.
    Stranded {
        pid: u32,
    },
}

impl Ran {
    fn into_exit(self) -> Result<Exit> {
        match self {
            Self::Finished(exit) => Ok(exit),
            Self::Stranded { pid } => Err(daemon_stopped(pid)),
        }
    }
}

/// Has the daemon run the command, and then its successors if need be. `None` if it closed the socket before it took the command on.
fn run_in_daemon(
    dir: &RepoDir,
    socket: &UnixStream,
    invocation: &Invocation,
    client: &dyn Client,
) -> Result<Option<Ran>> {
    let pid = match converse(socket, invocation, client)? {
        Some(Ran::Stranded { pid }) => pid,
        ran => return Ok(ran),
    };
    let invocation = Invocation { former_daemon: Some(pid), ..invocation.clone() };
    let mut start = Instant::now();
    // A keeper holds the lock from one daemon to the next. No mount may be touched here: this may
    // be the keeper, which could not be killed while it waited for an answer.
    while ReadLock::try_take(dir)?.is_none() {
        if let Ok(socket) = connect(dir) {
            match converse(&socket, &invocation, client)? {
                Some(Ran::Stranded { .. }) => start = Instant::now(),
                Some(finished) => return Ok(Some(finished)),
                None => {}
            }
        }
        pause_in_wait(start);
    }
    Ok(Some(Ran::Stranded { pid }))
}

/// As `run_in_daemon`, with one daemon.
fn converse(
    socket: &UnixStream,
    invocation: &Invocation,
    client: &dyn Client,
) -> Result<Option<Ran>> {
    let Some(greeting) = receive::<Result<Greeting>>(socket)? else { return Ok(None) };
    let daemon = greeting.message?;
    if daemon.protocol != PROTOCOL {
        let message = format!("revfs {VERSION} cannot talk to the daemon (pid {})", daemon.pid);
        return Err(Error::failed(message).with_hint(restart_hint(&daemon)));
    }
    let is_own = peer_uid(socket)? == invocation.uid;
    let sent =
        if is_own { send(socket, invocation) } else { send(socket, &without_secrets(invocation)) };
    match sent {
        // It has died since its greeting.
        Err(error) if error.is(Errno::EPIPE) => return Ok(None),
        sent => sent?,
    }
    let restricted = RestrictedClient::new(client, invocation);
    let is_movable = invocation.former_daemon.is_some();
    serve_calls(socket, &daemon, if is_own { client } else { &restricted }, is_movable).map(Some)
}

/// Does what the daemon asks until the command is over, and returns the command's outcome.
fn serve_calls(
    socket: &UnixStream,
    daemon: &Greeting,
    client: &dyn Client,
    mut is_movable: bool,
) -> Result<Ran> {
    while let Some(frame) = receive::<DaemonMessage>(socket)? {
        match frame.message {
            DaemonMessage::Call(Call::Output(_)) => {
                client.perform(Call::Output(frame.raw))?;
            }
            DaemonMessage::Call(call) if call.needs_reply() => {
                is_movable |= matches!(call, Call::Ready);
                match reply(socket, call, client) {
                    Err(error) if error.is(Errno::EPIPE) => break,
                    replied => replied?,
                }
            }
            DaemonMessage::Call(call) => {
                client.perform(call)?;
            }
            DaemonMessage::Finished(outcome) => {
                // This only waits for the socket to close, however that happens. A daemon with
                // nothing left to do closes the repository first.
                _ = receive::<DaemonMessage>(socket);
                return outcome
                    .map(Ran::Finished)
                    .map_err(|error| explain_other_version(error, daemon));
            }
        }
    }
    if is_movable { Ok(Ran::Stranded { pid: daemon.pid }) } else { Err(daemon_stopped(daemon.pid)) }
}

fn daemon_stopped(pid: u32) -> Error {
    Error::failed(format!("the daemon (pid {pid}) stopped before the command had finished"))
        .with_hint("see daemon.log in the repository; `revfs status` shows what is pending")
}

/// Performs a call, and sends the daemon its answer or its failure as a `CallReply`.
fn reply(socket: &UnixStream, call: Call, client: &dyn Client) -> Result<()> {
    let answer = client.perform(call);
    let fd = match &answer {
        Ok(answer) => answer.fd.as_ref().map(AsFd::as_fd),
        Err(_) => None,
    };
    send_frame(socket, &answer.as_ref().map(|answer| answer.device), &[], fd)
}

/// The daemon parses the command line again, and one of another release may not know a flag.
fn explain_other_version(error: Error, daemon: &Greeting) -> Error {
    // Builds between two releases have one version.
    let is_from_parser = ["unrecognized subcommand", "unexpected argument"]
        .iter()
        .any(|start| error.to_string().starts_with(start));
    if error.kind() == ErrorKind::Usage && (daemon.version != VERSION || is_from_parser) {
        return error.with_hint(restart_hint(daemon));
    }
    error
}

fn restart_hint(daemon: &Greeting) -> String {
    let version = &daemon.version;
    if daemon.can_restart && daemon.protocol == PROTOCOL {
        return format!("the daemon is revfs {version}: `revfs restart` replaces it with this one");
    }
    format!("the daemon is revfs {version}: end it with `umount`, which commits, and mount again")
}
