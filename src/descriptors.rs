//! Passing an open file to another process over a Unix socket.

use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

use crate::error::Result;

/// Sends all of `bytes`, with `fd` attached to the first of them.
pub(crate) fn send_with_fd(
    socket: &UnixStream,
    mut bytes: &[u8],
    fd: Option<BorrowedFd>,
) -> Result<()> {
    // A socket that the other side has closed gives `EPIPE`, and no signal.
    let flags = MsgFlags::MSG_NOSIGNAL;
    let mut unsent_fds = fd.map(|fd| [fd.as_raw_fd()]);
    while !bytes.is_empty() {
        let rights = unsent_fds.as_ref().map(|fds| ControlMessage::ScmRights(fds));
        let parts = [IoSlice::new(bytes)];
        match sendmsg::<()>(socket.as_raw_fd(), &parts, rights.as_slice(), flags, None) {
            Ok(count) => {
                bytes = &bytes[count..];
                unsent_fds = None;
            }
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

/// Reads once into `buffer`. Returns the count of bytes, which is 0 at the end of the stream, and
/// any descriptor that came along.
pub(crate) fn receive_with_fd(
    socket: &UnixStream,
    buffer: &mut [u8],
) -> Result<(usize, Option<OwnedFd>)> {
    // No program that this process starts inherits the descriptor.
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;
    let mut space = nix::cmsg_space!(RawFd);
    let mut parts = [IoSliceMut::new(buffer)];
    let message = loop {
        match recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut space), flags) {
            Ok(message) => break message,
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    };
    // If there are several, each gets an owner, so that all but the last are closed.
    let mut last = None;
    for control in message.cmsgs()? {
        let ControlMessageOwned::ScmRights(fds) = control else { continue };
        for fd in fds {
            // SAFETY: the kernel has just made this descriptor for us, and nothing else owns it.
            last = Some(unsafe { OwnedFd::from_raw_fd(fd) });
        }
    }
    Ok((message.bytes, last))
}
