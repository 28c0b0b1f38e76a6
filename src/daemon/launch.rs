//! Starting a daemon, in the background or in this process.
//!
//! Whoever starts one already holds the repository's lock, and hands it over without letting go. So
//! no other process can open the repository in between.

use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, setsid};

use super::command_thread::refuse;
use super::host::Handler;
use super::logging::{open_log, start_logging};
use super::protocol::Exit;
use super::server;
use crate::error::{Context, Error, Result};
use crate::paths::descriptor_path;
use crate::store::{RepoDir, RepoLock};

/// The daemon's whole environment. Secrets reach it with each command that needs them, and are not
/// kept.
const KEPT_VARIABLES: [&str; 7] =
    ["PATH", "HOME", "TZ", "TZDIR", "TMPDIR", "SSL_CERT_FILE", "RUST_BACKTRACE"];

/// Starts `revfs daemon`, and returns the socket of its first command. The daemon gets the other
/// end as its standard input, and the lock as its standard output.
pub(super) fn in_background(dir: &RepoDir, lock: RepoLock) -> Result<UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut daemon = Command::new(std::env::current_exe()?);
    daemon
        .arg0("revfs")
        .arg("daemon")
        .arg(dir.path())
        .current_dir(descriptor_path(dir.handle()))
        .env_clear();
    for (name, value) in std::env::vars_os() {
        if KEPT_VARIABLES.iter().any(|kept| name == *kept) {
            daemon.env(name, value);
        }
    }
    daemon.stdin(OwnedFd::from(theirs)).stdout(OwnedFd::from(lock)).stderr(open_log(dir));
    daemon.spawn().context(|| "cannot start the daemon")?;
    Ok(ours)
}

/// The body of `revfs daemon`. It must run before the process opens any file.
pub(crate) fn be_daemon(repository: &Path, handler: Handler) -> Result<()> {
    close_inherited()?;
    let first = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    let lock = RepoLock::from(std::io::stdout().as_fd().try_clone_to_owned()?);
    if first.peer_addr().is_err() {
        return Err(Error::usage("the daemon is started by `revfs mount`"));
    }
    // The copies above must be the only ones, so that dropping them hangs up and unlocks.
    let null = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&null)?;
    dup2_stdout(&null)?;
    setsid()?;
    start_logging();
    // It may have been renamed by now, so it is found by the directory that this was started in.
    let dir = RepoDir::open(Path::new(".")).context(|| repository.display());
    if let Err(error) = &dir {
        // In place of the greeting. If the user has left, the log has it.
        _ = refuse(&first, error);
    }
    std::env::set_current_dir("/")?;
    // The open log would keep the disk busy for an `umount` that follows. At worst it still does.
    server::serve(dir?, lock, handler, first, || _ = dup2_stderr(&null))
}

/// Serves here until the last mount ends, while another thread is the first command's client.
pub(super) fn in_foreground(
    dir: RepoDir,
    lock: RepoLock,
    handler: Handler,
    run_first_command: impl FnOnce(UnixStream) -> Result<Exit> + Send,
) -> Result<Exit> {
    let (ours, theirs) = UnixStream::pair()?;
    start_logging();
    std::thread::scope(|scope| {
        let client = scope.spawn(|| run_first_command(ours));
        let served = server::serve(dir, lock, handler, theirs, || {});
        let outcome = client.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        served?;
        outcome
    })
}

/// Closes what the calling script had open, such as its own lock file or a pipe that it waits on.
fn close_inherited() -> Result<()> {
    let number = |entry: fs::DirEntry| entry.file_name().to_str()?.parse().ok();
    // Listed in full first, since the listing has a descriptor of its own. One that cannot be read
    // from the list merely stays open.
    let open: Vec<RawFd> = fs::read_dir("/proc/self/fd")?.flatten().filter_map(number).collect();
    for fd in open {
        if fd > libc::STDERR_FILENO {
            // SAFETY: the process has just started, so nothing in it owns any of these descriptors.
            unsafe { libc::close(fd) };
        }
    }
    Ok(())
}
