//! The daemon's side of one command: greeting the client, running it, and relaying its calls.
//!
//! Only the daemon's own user and root are served, and no command's panic ends the daemon.

use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use nix::errno::Errno;
use nix::unistd::geteuid;

use super::host::{Handler, Host};
use super::protocol::{Answer, Call, CallReply, Client, DaemonMessage, Greeting, Invocation};
use super::socket::{has_hung_up, peer_uid, receive, send, send_frame};
use crate::error::{Error, ErrorKind, Result};
use crate::lock::Mutex;

/// A client that connects and says nothing may not keep the daemon alive for longer.
const INVOCATION_TIMEOUT: Duration = Duration::from_secs(30);
/// Longer output is cut into several frames.
const OUTPUT_FRAME_BYTES: usize = 1 << 20;
/// As much as a main thread usually has, which is where a command runs if there is no daemon.
const STACK_BYTES: usize = 8 << 20;
const ROOT_UID: u32 = 0;

/// Runs the command on a thread of its own. If there can be none, as when the daemon is stopping,
/// the socket is closed before the greeting, and the client tries again.
pub(super) fn start_command(
    host: &Arc<Host>,
    handler: Handler,
    socket: UnixStream,
) -> Option<JoinHandle<()>> {
    let admission = host.admit()?;
    let thread = std::thread::Builder::new().name("command".into()).stack_size(STACK_BYTES);
    let spawned = thread.spawn(move || {
        // `EPIPE` only means that the user did not wait.
        if let Err(error) = run_command(admission.host(), handler, &socket)
            && !error.is(Errno::EPIPE)
        {
            tracing::warn!("a command was cut off: {error}");
        }
        admission.finish(socket);
    });
    match spawned {
        Ok(command) => Some(command),
        Err(error) => {
            tracing::error!("cannot start a command: {error}");
            None
        }
    }
}

/// Sends a client the reason why it is not served, in place of the greeting.
pub(super) fn refuse(socket: &UnixStream, reason: &Error) -> Result<()> {
    send(socket, &Err::<Greeting, _>(reason))
}

/// Fails only if the socket does. The command's own failure goes to the client.
fn run_command(host: &Arc<Host>, handler: Handler, socket: &UnixStream) -> Result<()> {
    let peer = peer_uid(socket)?;
    let owner = geteuid().as_raw();
    if peer != owner && peer != ROOT_UID {
        let reason =
            format!("the repository's daemon takes commands only from user {owner} and root");
        return refuse(socket, &Error::failed(reason));
    }
    send(socket, &Ok::<_, Error>(Greeting::of_this_process()))?;
    socket.set_read_timeout(Some(INVOCATION_TIMEOUT))?;
    let Some(invocation) = receive::<Invocation>(socket)? else { return Ok(()) };
    socket.set_read_timeout(None)?;

    // A command that follows a plain `umount` must see the commit that ends that mount.
    host.wait_for_closed_mounts();
    let client = SocketClient { socket, calling: Mutex::default() };
    let outcome = catch_unwind(AssertUnwindSafe(|| handler(host, &invocation.message, &client)));
    let outcome = outcome.unwrap_or_else(|_already_logged| {
        Err(Error::failed("the command met a bug in revfs")
            .with_hint("daemon.log in the repository has the details"))
    });
    // What the user does next must find every mount as the command has left it.
    for mount in host.mounts() {
        mount.connection.settle();
    }
    send(socket, &DaemonMessage::Finished(outcome))
}

/// A client at the other end of the control socket.
struct SocketClient<'a> {
    socket: &'a UnixStream,
    /// Held from a call to its reply, which keeps the calls of a command's threads apart.
    calling: Mutex<()>,
}

impl SocketClient<'_> {
    fn send_call(&self, call: Call, raw: &[u8]) -> Result<()> {
        // Whatever the cause, nothing more can reach the user.
        send_frame(self.socket, &DaemonMessage::Call(call), raw, None).map_err(|_| interrupted())
    }
}

impl Client for SocketClient<'_> {
    fn perform(&self, call: Call) -> Result<Answer> {
        let _calling = self.calling.lock();
        if let Call::Output(bytes) = &call {
            for part in bytes.chunks(OUTPUT_FRAME_BYTES) {
                self.send_call(Call::Output(Vec::new()), part)?;
            }
            return Ok(Answer::default());
        }
        let needs_reply = call.needs_reply();
        self.send_call(call, &[])?;
        if !needs_reply {
            return Ok(Answer::default());
        }
        let reply = receive::<CallReply>(self.socket)?.ok_or_else(interrupted)?;
        Ok(Answer { fd: reply.fd, device: reply.message? })
    }

    fn has_left(&self) -> bool {
        has_hung_up(self.socket)
    }
}

fn interrupted() -> Error {
    Error::new(ErrorKind::Abandoned, "the command was interrupted")
}
