//! What a command and the user's process say to each other.
//!
//! The daemon sends a [`Greeting`] or an error, the client sends its [`Invocation`], and the daemon
//! sends [`DaemonMessage`]s until the command is over. The greeting keeps its form in every
//! version, so that a mismatch can be explained.
//!
//! A new command may talk to a daemon of an older release. So the names of the fields and variants
//! here are part of the protocol, and change only together with [`PROTOCOL`].

use std::ffi::OsString;
use std::os::fd::OwnedFd;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::fuse::AttachOptions;
use crate::mount_table::MountDevice;
use crate::progress::Unit;

pub(super) const PROTOCOL: u32 = 1;
/// The release of revfs that this is.
pub(super) const VERSION: &str = env!("CARGO_PKG_VERSION");

/// How a command that did not fail ended. The number is its exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Exit {
    Done = 0,
    /// It did its work and has said what is wrong, as `grep` does with no match.
    Negative = 1,
    /// It committed, but some source files could not be read.
    Incomplete = 3,
    Damaged = 4,
    Conflicts = 5,
}

/// A command as the user gave it, and as much of the user's environment as it needs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Invocation {
    pub args: Vec<OsString>,
    /// Names and values.
    pub env: Vec<(String, OsString)>,
    /// The working directory. It is for reading paths as text: files are opened by a [`Call`].
    pub cwd: OsString,
    pub mount: Option<NamedMount>,
    pub uid: u32,
    pub gid: u32,
    /// Whether standard output is a terminal.
    pub is_terminal: bool,
    pub colour: bool,
    /// Set when a command goes on in another daemon, to the process that it began in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub former_daemon: Option<u32>,
}

/// The mount through which the user named the repository. It travels as a pair.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "(MountDevice, OsString)", into = "(MountDevice, OsString)")]
pub(crate) struct NamedMount {
    pub device: MountDevice,
    /// Where the user sees it, which in another namespace may not be where it was made.
    pub point: OsString,
}

impl From<(MountDevice, OsString)> for NamedMount {
    fn from((device, point): (MountDevice, OsString)) -> Self {
        Self { device, point }
    }
}

impl From<NamedMount> for (MountDevice, OsString) {
    fn from(mount: NamedMount) -> Self {
        (mount.device, mount.point)
    }
}

/// Something that a command has the user's process do, with that user's rights and directory.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Call {
    /// Bytes for standard output. On the socket they follow the JSON, raw.
    Output(#[serde(skip)] Vec<u8>),
    /// A line for standard error.
    Tell(String),
    /// Begins a stage of progress, which ends the one before.
    Stage { label: String, unit: Unit, total: Option<u64> },
    /// How much of the stage is done, in its unit.
    Position(u64),
    /// `open(2)`. The answer has the file.
    Open { path: OsString, flags: i32, mode: u32 },
    /// Creates a directory and those above it, if they are missing.
    MakeDir(OsString),
    /// The answer has the user's standard input.
    Stdin,
    /// Mounts. The answer has the connection to the kernel, and the mount's device.
    Attach { repository: OsString, point: OsString, options: AttachOptions },
    /// Unmounts, and if `lazy` even a mount that is in use.
    Detach { point: OsString, lazy: bool },
    /// Starts the user's `ssh` for what follows `sftp://`. The answer has the stream.
    Ssh(String),
    /// Runs the user's `REVFS_PASSWORD_COMMAND`. The answer has its output.
    PasswordCommand,
    /// Starts the program that ends the user's command line. The answer has its standard output.
    StartProgram,
    /// Fails unless that program, if one was started, has ended well.
    AwaitProgram,
    /// The command is under way, and goes on in the next daemon if this one ends first. A mount in
    /// the foreground now answers.
    Ready,
}

impl Call {
    /// Whether the daemon waits for a [`CallReply`]. Output and progress cost no round trip.
    pub(super) fn needs_reply(&self) -> bool {
        !matches!(self, Self::Output(_) | Self::Tell(_) | Self::Stage { .. } | Self::Position(_))
    }
}

/// What a [`Call`] returns. Most return nothing.
#[derive(Debug, Default)]
pub(crate) struct Answer {
    pub fd: Option<OwnedFd>,
    /// The device of a mount that was attached.
    pub device: Option<MountDevice>,
}

/// An [`Answer`] on the socket. Its descriptor travels beside it.
pub(super) type CallReply = Result<Option<MountDevice>>;

/// The user's end of a command. Any of the command's threads may call it.
pub(crate) trait Client: Sync {
    fn perform(&self, call: Call) -> Result<Answer>;

    /// Whether the user has stopped waiting, as with Ctrl-C.
    fn has_left(&self) -> bool {
        false
    }
}

/// Who the daemon is.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Greeting {
    pub protocol: u32,
    pub version: String,
    pub pid: u32,
    /// Whether it knows `revfs restart`.
    #[serde(default)]
    pub can_restart: bool,
}

impl Greeting {
    pub fn of_this_process() -> Self {
        Self {
            protocol: PROTOCOL,
            version: VERSION.to_owned(),
            pid: std::process::id(),
            can_restart: true,
        }
    }
}

/// What the daemon sends while it runs a command.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum DaemonMessage {
    Call(Call),
    Finished(Result<Exit>),
}

#[cfg(test)]
mod tests {
    use serde_json::{json, to_value};

    use super::*;

    #[test]
    fn an_invocation_keeps_the_form_of_protocol_1() {
        let sent = json!({
            "args": [{ "Unix": b"revfs" }],
            "env": [["TZ", { "Unix": b"UTC" }]],
            "cwd": { "Unix": b"/" },
            "mount": [7, { "Unix": b"/mnt" }],
            "uid": 1,
            "gid": 2,
            "is_terminal": true,
            "colour": false,
        });
        let invocation: Invocation = serde_json::from_value(sent.clone()).unwrap();
        assert_eq!(invocation.mount.as_ref().unwrap().point, "/mnt");
        assert_eq!(to_value(invocation).unwrap(), sent);
    }

    #[test]
    fn the_daemons_messages_keep_the_form_of_protocol_1() {
        let call = |call| to_value(DaemonMessage::Call(call)).unwrap();
        assert_eq!(call(Call::Output(b"raw".to_vec())), json!({ "Call": "Output" }));
        assert_eq!(
            call(Call::Detach { point: "/mnt".into(), lazy: true }),
            json!({ "Call": { "Detach": { "point": { "Unix": b"/mnt" }, "lazy": true } } })
        );
        let finished = to_value(DaemonMessage::Finished(Ok(Exit::Conflicts))).unwrap();
        assert_eq!(finished, json!({ "Finished": { "Ok": "Conflicts" } }));
    }
}
