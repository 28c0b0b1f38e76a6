//! The one error type: what failed, why, and what to try.

use std::fmt::{self, Display};
use std::io;

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

/// The result of anything in revfs that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The class of a failure, for a program to match on. It also decides a command's exit status.
///
/// A later release may add kinds, and may give one to a failure that is `Failed` today.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Anything that has no other kind.
    Failed,
    /// The repository is mounted, or another process has it open.
    InUse,
    /// The caller asks for something that makes no sense.
    Usage,
    /// A revision, reference or path that the user named does not exist.
    NotFound,
    /// Stored bytes are missing or are not what was written.
    Damage,
    /// Pending edits are in the way; committing them clears it.
    PendingEdits,
    /// A merge that met conflicts has not been finished.
    Conflicts,
    /// Whoever was reading the command's output has gone.
    Abandoned,
    /// A system call failed, or a filesystem operation is refused, with this errno.
    Os(i32),
}

/// A failure, with a message for people.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Error {
    // A command and a daemon of different releases exchange errors, so the name is fixed.
    #[serde(rename = "fault")]
    kind: ErrorKind,
    message: String,
    hint: Option<String>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string(), hint: None }
    }

    pub(crate) fn failed(message: impl Display) -> Self {
        Self::new(ErrorKind::Failed, message)
    }

    pub(crate) fn usage(message: impl Display) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    pub(crate) fn not_found(message: impl Display) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub(crate) fn damage(message: impl Display) -> Self {
        Self::new(ErrorKind::Damage, message).with_hint(
            "`revfs verify` shows what is affected, and `revfs repair` mends what it can",
        )
    }

    /// Damage that keeps the repository from being opened, and so from being verified.
    pub(crate) fn beyond_opening(message: impl Display) -> Self {
        Self::new(ErrorKind::Damage, message).with_hint("run `revfs repair`, which rebuilds it")
    }

    /// Says what the user might try.
    pub(crate) fn with_hint(mut self, hint: impl Display) -> Self {
        self.hint = Some(hint.to_string());
        self
    }

    /// Puts what was being done in front of the cause.
    pub(crate) fn during(mut self, action: impl Display) -> Self {
        self.message = format!("{action}: {}", self.message);
        self
    }

    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn is(&self, errno: Errno) -> bool {
        self.kind == ErrorKind::Os(errno as i32)
    }

    /// Whether the disk is full, in bytes or inodes, or a quota is reached.
    pub(crate) fn is_out_of_room(&self) -> bool {
        self.is(Errno::ENOSPC) || self.is(Errno::EDQUOT)
    }

    /// Whether the disk, or the filesystem's own checksum, failed a read.
    pub(crate) fn is_unreadable(&self) -> bool {
        self.is(Errno::EIO) || self.is(Errno::EBADMSG) || self.is(Errno::EUCLEAN)
    }

    /// What the user might try, if there is an obvious next step.
    pub fn hint(&self) -> Option<&str> {
        self.hint.as_deref()
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self::new(ErrorKind::Os(errno as i32), errno.desc())
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(code) => Errno::from_raw(code).into(),
            None => error.downcast::<Self>().unwrap_or_else(Self::failed),
        }
    }
}

/// Lets an error pass through `Read` and `Write` and come back out unchanged.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

/// Adds what was being done to a failure.
pub(crate) trait Context<T> {
    fn context<D: Display>(self, action: impl FnOnce() -> D) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for Result<T, E> {
    fn context<D: Display>(self, action: impl FnOnce() -> D) -> Result<T> {
        self.map_err(|error| error.into().during(action()))
    }
}
