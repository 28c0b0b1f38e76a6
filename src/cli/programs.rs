//! The user's own programs that a command needs. They run in the user's process, where they have the
//! terminal and the whole environment, and no daemon says which.

use std::fs::File;
use std::io::Seek;
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use nix::sys::memfd::{MFdFlags, memfd_create};

use super::args::password::COMMAND_VARIABLE;
use crate::error::{Context, Error, Result};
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
