//! The control socket: where it is, and how messages travel on it.
//!
//! A frame is a 4-byte little-endian length, then JSON, a NUL, and for output the raw bytes. An
//! open file may come along with it.

use std::fmt::Display;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::PathBuf;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::unistd::geteuid;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::descriptors::{receive_with_fd, send_with_fd};
use crate::error::{Error, Result};
use crate::store::RepoDir;

/// No frame is longer. The kernel's limit on a command line keeps an invocation below it.
pub(super) const MAX_FRAME_BYTES: usize = 16 << 20;
/// JSON never holds this byte, since it escapes control characters.
const END_OF_JSON: u8 = 0;

pub(super) struct Frame<T> {
    pub message: T,
    pub raw: Vec<u8>,
    pub fd: Option<OwnedFd>,
}

/// The control socket, by a path that is short however deep the repository lies.
pub(super) fn socket_path(dir: &RepoDir) -> PathBuf {
    dir.file("control.sock")
}

/// Where a daemon listens besides, for a disk that is read-only, full, or has no sockets. The name
/// is in no filesystem, and is known only in one network namespace.
pub(super) fn spare_address(dir: &RepoDir) -> io::Result<SocketAddr> {
    let metadata = dir.handle().metadata()?;
    SocketAddr::from_abstract_name(format!("revfs/{:x}/{:x}", metadata.dev(), metadata.ino()))
}

/// Connects to the repository's daemon. The error is that of the control socket.
pub(super) fn connect(dir: &RepoDir) -> io::Result<UnixStream> {
    match UnixStream::connect(socket_path(dir)) {
        Err(error) if error.kind() != io::ErrorKind::PermissionDenied => {
            connect_to_spare(dir).ok_or(error)
        }
        outcome => outcome,
    }
}

fn connect_to_spare(dir: &RepoDir) -> Option<UnixStream> {
    let socket = UnixStream::connect_addr(&spare_address(dir).ok()?).ok()?;
    // Anybody can take such a name, so only those who could change the repository are believed.
    let trusted = [0, geteuid().as_raw(), dir.handle().metadata().ok()?.uid()];
    trusted.contains(&peer_uid(&socket).ok()?).then_some(socket)
}

/// The user at the other end, according to the kernel.
pub(super) fn peer_uid(socket: &UnixStream) -> Result<u32> {
    Ok(getsockopt(socket, PeerCredentials)?.uid())
}

/// Whether the other end has been closed. If that cannot be found out, the caller asks again.
pub(super) fn has_hung_up(socket: &UnixStream) -> bool {
    // With no event asked for, `poll` reports only a hang-up or an error of the socket.
    let mut socket = [PollFd::new(socket.as_fd(), PollFlags::empty())];
    poll(&mut socket, PollTimeout::ZERO).is_ok_and(|ready| ready > 0)
}

/// Sends a frame that holds only a message.
pub(super) fn send(socket: &UnixStream, message: &impl Serialize) -> Result<()> {
    send_frame(socket, message, &[], None)
}

pub(super) fn send_frame(
    socket: &UnixStream,
    message: &impl Serialize,
    raw: &[u8],
    fd: Option<BorrowedFd>,
) -> Result<()> {
    let json = serde_json::to_vec(message).map_err(Error::failed)?;
    let length = json.len() + 1 + raw.len();
    if length > MAX_FRAME_BYTES {
        return Err(Error::failed("a message for the control socket is over 16 MiB"));
    }
    let frame = [&(length as u32).to_le_bytes(), &json[..], &[END_OF_JSON], raw].concat();
    send_with_fd(socket, &frame, fd)
}

/// The next frame, or `None` if the other side has closed the socket.
pub(super) fn receive<T: DeserializeOwned>(socket: &UnixStream) -> Result<Option<Frame<T>>> {
    // A descriptor comes with the first byte of its frame, so the rest can be read plainly.
    let mut length = [0; 4];
    let (count, fd) = match receive_with_fd(socket, &mut length) {
        Ok((0, _)) => return Ok(None),
        Err(error) if error.is(Errno::ECONNRESET) => return Ok(None),
        received => received?,
    };
    if !read_unless_closed(socket, &mut length[count..])? {
        return Ok(None);
    }
    let length = u32::from_le_bytes(length) as usize;
    if length > MAX_FRAME_BYTES {
        return Err(bad_message("it is over 16 MiB"));
    }
    let mut body = vec![0; length];
    if !read_unless_closed(socket, &mut body)? {
        return Ok(None);
    }
    let Some(json_end) = body.iter().position(|byte| *byte == END_OF_JSON) else {
        return Err(bad_message("it has no end"));
    };
    let message = serde_json::from_slice(&body[..json_end]).map_err(bad_message)?;
    Ok(Some(Frame { message, raw: body.split_off(json_end + 1), fd }))
}

/// Says whether all of `buffer` came. A sender that is killed may leave half a frame.
fn read_unless_closed(mut socket: &UnixStream, buffer: &mut [u8]) -> Result<bool> {
    match socket.read_exact(buffer) {
        Ok(()) => Ok(true),
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset
            ) =>
        {
            Ok(false)
        }
        Err(error) => Err(error.into()),
    }
}

fn bad_message(flaw: impl Display) -> Error {
    Error::failed(format!("bad message on the control socket: {flaw}"))
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn each_frame_keeps_its_own_bytes_and_file() {
        let (sender, receiver) = UnixStream::pair().unwrap();
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"passed", 0).unwrap();
        send_frame(&sender, &"a\0b", b"\0raw\0", None).unwrap();
        send_frame(&sender, &"second", &[], Some(file.as_fd())).unwrap();
        drop(sender);

        let first = receive::<String>(&receiver).unwrap().unwrap();
        assert_eq!(first.message, "a\0b");
        assert_eq!(first.raw, b"\0raw\0");
        assert!(first.fd.is_none());

        let second = receive::<String>(&receiver).unwrap().unwrap();
        assert_eq!(std::io::read_to_string(File::from(second.fd.unwrap())).unwrap(), "passed");
        assert!(receive::<String>(&receiver).unwrap().is_none());
    }
}
