//! The user's standard input, or the output of the user's program, as a stream that cannot be cut short
//! in silence.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};

use super::context::CommandContext;
use crate::daemon::Call;
use crate::error::{Error, Result};

/// How often it looks whether the user has left, while nothing comes.
const POLL_MILLISECONDS: u16 = 200;

pub(super) struct UserPipe<'a> {
    cx: &'a CommandContext<'a>,
    is_program: bool,
    /// It is opened at the first read, so a snapshot that is refused starts no program.
    file: Option<File>,
}

impl<'a> UserPipe<'a> {
    pub fn new(cx: &'a CommandContext<'a>, is_program: bool) -> Self {
        Self { cx, is_program, file: None }
    }

    fn read_some(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let user = &self.cx.user;
        let file = match &mut self.file {
            Some(file) => file,
            None => self.file.insert(if self.is_program {
                user.start_program()?
            } else {
                self.cx.detach_input(user.stdin()?)?
            }),
        };
        loop {
            self.cx.progress().advance(0)?;
            match poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLIN)], POLL_MILLISECONDS) {
                Ok(0) | Err(Errno::EINTR) => continue,
                ready => _ = ready?,
            }
            match file.read(buffer).map_err(Error::from) {
                Err(error) if error.is(Errno::EINTR) || error.is(Errno::EAGAIN) => {}
                // Ctrl-C ends a pipe too. It also ends the user's process, which then cannot answer.
                Ok(0) => return user.client.perform(Call::AwaitProgram).map(|_| 0),
                read => return read,
            }
        }
    }
}

impl Read for UserPipe<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.read_some(buffer)?)
    }
}
