//! Readying the threads that serve a mount, before any reads from the device.
//!
//! The kernel fails a request if it cannot copy it to a thread, as when that is being killed and its
//! buffer has pages that were never touched. So each thread is first sent a request of our own, which
//! shows where fuser has its buffer.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Barrier;

use super::requests::MAX_REQUEST_BYTES;
use crate::error::Result;

/// No inode has this number, so only a request of our own looks a name up in it.
pub(super) const NOWHERE: u64 = 0;
const FUSE_LOOKUP: u32 = 1;
const PAGE_BYTES: usize = 4096;

pub(super) struct WarmUp {
    /// The descriptor that fuser reads. It is a socket until all the threads are ready.
    fd: RawFd,
    device: OwnedFd,
    all_threads: Barrier,
}

impl WarmUp {
    pub fn new(fd: RawFd, device: OwnedFd, threads: usize) -> Self {
        Self { fd, device, all_threads: Barrier::new(threads) }
    }

    pub fn send_requests(socket: &mut File, threads: usize) -> Result<()> {
        // A `fuse_in_header` of 40 bytes, with 2 as the request's number, and the name.
        let name = b"warm-up\0";
        let length = 40 + name.len() as u32;
        let header = [length, FUSE_LOOKUP, 2, 0, 0, 0, 0, 0, 0, 0].map(u32::to_ne_bytes);
        for _ in 0..threads {
            socket.write_all(&[header.as_flattened(), name].concat())?;
        }
        Ok(())
    }

    /// To be called by each thread once it has answered that request, with the name in it.
    pub fn finish(&self, name: &OsStr) {
        let start = name.as_encoded_bytes().as_ptr().map_addr(|at| at / PAGE_BYTES * PAGE_BYTES);
        let len = MAX_REQUEST_BYTES as usize + 3 * PAGE_BYTES;
        // SAFETY: this changes no byte, and fails where nothing is mapped. So does a kernel before
        // 5.14, which cannot resend a request either.
        unsafe { libc::madvise(start.cast_mut().cast(), len, libc::MADV_POPULATE_WRITE) };
        if self.all_threads.wait().is_leader() {
            // SAFETY: fuser keeps `fd` open for as long as it serves, and no thread is using it now.
            unsafe { libc::dup3(self.device.as_raw_fd(), self.fd, libc::O_CLOEXEC) };
        }
        self.all_threads.wait();
    }
}
