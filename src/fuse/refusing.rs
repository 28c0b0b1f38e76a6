//! Failing the requests of a mount that no daemon will serve.
//!
//! Closing the device does that too, unless a thread of a dead daemon still has it. That thread ends
//! once the request that it waits for has been answered.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, poll};

use super::notifier::resend;
use super::requests::MAX_REQUEST_BYTES;

const POLL_MILLISECONDS: u8 = 5;
/// Where the request's number is in a `fuse_in_header`.
const NUMBER: std::ops::Range<usize> = 8..16;

/// Answers `ENOTCONN` for as long as `is_needed`, and closes the device.
pub(crate) fn refuse_requests(mut device: File, is_needed: &dyn Fn() -> bool) {
    // Where it cannot, the requests that were read have failed already.
    _ = resend(&device);
    let mut request = vec![0; 2 * MAX_REQUEST_BYTES as usize];
    // A request may be withdrawn between the poll and the read.
    _ = nix::fcntl::fcntl(&device, nix::fcntl::F_SETFL(nix::fcntl::OFlag::O_NONBLOCK));
    while is_needed() {
        // The read says all that this could.
        _ = poll(&mut [PollFd::new(device.as_fd(), PollFlags::POLLIN)], POLL_MILLISECONDS);
        match device.read(&mut request) {
            Ok(_) => {
                let header = [16, -libc::ENOTCONN].map(i32::to_ne_bytes);
                // Some requests take no answer.
                _ = device.write(&[header.as_flattened(), &request[NUMBER]].concat());
            }
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => return,
            Err(_) => {}
        }
    }
}
