//! The user's own programs that a command needs. They run in the user's process, where they have the
//! terminal and the whole environment, and no daemon says which.

use std::ffi::OsString;
use std::fs::File;
use std::io::Seek;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use nix::sys::memfd::{MFdFlags, memfd_create};

use super::args::password::COMMAND_VARIABLE;
use crate::error::{Context, Error, Result};
use crate::lock::Mutex;
use crate::remote::SftpAddress;

/// `address` is what follows `sftp://`.
pub(super) fn start_ssh(address: &str) -> Result<UnixStream> {
    let mut address = SftpAddress::parse(address)?;
    address.command = std::env::var("REVFS_SSH_COMMAND").ok().filter(|command| !command.is_empty());
    // It is not waited for: it ends when the stream is closed, and this process soon after.
    Ok(address.start_ssh()?.0)
}

/// Returns its output, in a file that lies in memory alone.
pub(super) fn run_password_command() -> Result<File> {
    let command = std::env::var_os(COMMAND_VARIABLE).unwrap_or_default();
    let mut output = File::from(memfd_create("password", MFdFlags::MFD_CLOEXEC)?);
    let mut shell = Command::new("/bin/sh");
    // Standard input may be a bundle.
    shell.arg("-c").arg(command).stdin(Stdio::null()).stdout(output.try_clone()?);
    let status = shell.status().context(|| "cannot run /bin/sh")?;
    if !status.success() {
        return Err(Error::failed(format!("it ended with {status}")));
    }
    output.rewind()?;
    Ok(output)
}

/// The program whose output `snapshot --stdin` takes. It runs at most once.
#[derive(Default)]
pub(super) struct Producer {
    command_line: Mutex<Vec<OsString>>,
    running: Mutex<Option<(OsString, Child)>>,
}

impl Producer {
    pub fn allow(&self, command_line: &[OsString]) {
        *self.command_line.lock() = command_line.to_vec();
    }

    /// Returns its standard output.
    pub fn start(&self) -> Result<OwnedFd> {
        let command_line = std::mem::take(&mut *self.command_line.lock());
        let [program, arguments @ ..] = &command_line[..] else {
            return Err(Error::failed("the command line names no program"));
        };
        let (output, input) = std::io::pipe()?;
        let child = Command::new(program).args(arguments).stdout(input).spawn();
        let child = child.context(|| format!("cannot run {}", program.display()))?;
        *self.running.lock() = Some((program.clone(), child));
        Ok(output.into())
    }

    pub fn wait(&self) -> Result<()> {
        let Some((program, mut child)) = self.running.lock().take() else { return Ok(()) };
        let status = child.wait()?;
        if status.success() {
            return Ok(());
        }
        Err(Error::failed(format!("{} ended with {status}", program.display())))
    }
}
