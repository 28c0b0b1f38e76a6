//! What a command and the user's process say to each other.
//!
//! A frame is a 4-byte little-endian length, then JSON, then for output a NUL and the raw bytes.
//! The daemon greets, the client sends its [`Invocation`], and the daemon makes calls until it is
//! done. The greeting keeps its form in every version, so that a mismatch can be explained.

use std::ffi::OsString;
use std::io::Read;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::descriptors::{receive_with_fd, send_with_fd};
use crate::error::{Error, Result};
use crate::fuse::AttachOptions;
use crate::mount_table::MountDevice;
use crate::progress::Unit;

pub(super) const PROTOCOL: u32 = 1;
/// No frame is longer. The kernel's limit on a command line keeps an invocation below it.
pub(super) const MAX_FRAME: usize = 16 << 20;

/// How a command that did not fail ended.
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

/// A command as the user gave it, and as much of the user's setting as it needs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Invocation {
    pub args: Vec<OsString>,
    pub env: Vec<(String, OsString)>,
    /// The working directory. It is for reading paths as text: files are opened by a [`Call`].
    pub cwd: OsString,
    /// The mount through which the repository was named, and where the user sees it.
    pub mount: Option<(MountDevice, OsString)>,
    pub uid: u32,
    pub gid: u32,
    /// Whether standard output is a terminal.
    pub is_terminal: bool,
    pub colour: bool,
}

/// Something that a command has the user's process do, with that user's rights and directory.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Call {
    Output(#[serde(skip)] Vec<u8>),
    /// A line for standard error.
    Tell(String),
    Stage {
        label: String,
        unit: Unit,
        total: Option<u64>,
    },
    Position(u64),
    /// `open(2)`.
    Open {
        path: OsString,
        flags: i32,
        mode: u32,
    },
    /// Creates a directory and those above it, if they are missing.
    MakeDir(OsString),
    Stdin,
    Attach {
        repository: OsString,
        point: OsString,
        options: AttachOptions,
    },
    Detach {
        point: OsString,
        lazy: bool,
    },
    /// A mount in the foreground now answers.
    Ready,
}

#[derive(Debug, Default)]
pub(crate) struct Answer {
    pub fd: Option<OwnedFd>,
    /// The device of a mount that was attached.
    pub device: Option<MountDevice>,
}

impl Call {
    pub(super) fn is_answered(&self) -> bool {
        !matches!(self, Self::Output(_) | Self::Tell(_) | Self::Stage { .. } | Self::Position(_))
    }
}

/// The user's end of a command.
pub(crate) trait Client: Sync {
    fn perform(&self, call: Call) -> Result<Answer>;

    /// Whether the user has stopped waiting, as with Ctrl-C.
    fn has_left(&self) -> bool {
        false
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Greeting {
    pub protocol: u32,
    pub version: String,
    pub pid: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Step {
    Call(Call),
    Finished(Result<Exit>),
}

pub(super) struct Frame<T> {
    pub message: T,
    pub raw: Vec<u8>,
    pub fd: Option<OwnedFd>,
}

pub(super) fn send(
    socket: &UnixStream,
    message: &impl Serialize,
    raw: &[u8],
    fd: Option<BorrowedFd>,
) -> Result<()> {
    let json = serde_json::to_vec(message).map_err(Error::failed)?;
    let length = json.len() + 1 + raw.len();
    if length > MAX_FRAME {
        return Err(Error::failed("a message for the control socket is over 16 MiB"));
    }
    send_with_fd(socket, &[&(length as u32).to_le_bytes(), &json[..], &[0], raw].concat(), fd)
}

/// The next frame, or `None` if the other side has closed the socket.
pub(super) fn receive<T: DeserializeOwned>(mut socket: &UnixStream) -> Result<Option<Frame<T>>> {
    let mut length = [0; 4];
    let (count, fd) = match receive_with_fd(socket, &mut length) {
        Err(error) if error.is(nix::errno::Errno::ECONNRESET) => return Ok(None),
        Ok((0, _)) => return Ok(None),
        received => received?,
    };
    socket.read_exact(&mut length[count..])?;
    let garbled = |what: &dyn std::fmt::Display| {
        Error::failed(format!("bad message on the control socket: {what}"))
    };
    let length = u32::from_le_bytes(length) as usize;
    if length > MAX_FRAME {
        return Err(garbled(&"it is over 16 MiB"));
    }
    let mut body = vec![0; length];
    socket.read_exact(&mut body)?;
    let end = body.iter().position(|byte| *byte == 0).ok_or_else(|| garbled(&"it has no end"))?;
    let message = serde_json::from_slice(&body[..end]).map_err(|error| garbled(&error))?;
    Ok(Some(Frame { message, raw: body.split_off(end + 1), fd }))
}
