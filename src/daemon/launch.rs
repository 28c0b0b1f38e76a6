//! Starting a daemon, in the background or in this process.

use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{dup2_stdin, dup2_stdout, setsid};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::{Exit, Handler, server};
use crate::error::{Context, Error, Result};
use crate::store::{RepoDir, RepoLock};

/// At this size the log is moved to `daemon.log.1` when a daemon starts.
const MAX_LOG_BYTES: u64 = 4 << 20;
const KEPT_VARIABLES: [&str; 7] =
    ["PATH", "HOME", "TZ", "TZDIR", "TMPDIR", "SSL_CERT_FILE", "RUST_BACKTRACE"];

pub(super) fn log_path(dir: &RepoDir) -> PathBuf {
    dir.path().join("daemon.log")
}

/// Starts `revfs daemon`, and returns the socket of its first command. The daemon gets the other
/// end as its standard input and the lock as its standard output, so nobody can slip in between.
pub(super) fn in_background(dir: &RepoDir, lock: RepoLock) -> Result<UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut daemon = Command::new(std::env::current_exe()?);
    daemon.arg0("revfs").arg("daemon").arg(dir.path()).current_dir("/");
    // Secrets reach the daemon with each command that needs them, and are not kept.
    daemon.env_clear().envs(
        std::env::vars_os().filter(|(name, _)| KEPT_VARIABLES.iter().any(|kept| name == kept)),
    );
    daemon.stdin(OwnedFd::from(theirs)).stdout(OwnedFd::from(lock)).stderr(open_log(dir));
    daemon.spawn().context(|| "cannot start the daemon")?;
    Ok(ours)
}

/// The body of `revfs daemon`. It must run before the process opens any file.
pub(crate) fn be_daemon(repository: &Path, handler: Handler) -> Result<()> {
    close_inherited()?;
    let first = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    let lock = RepoLock::from(std::io::stdout().as_fd().try_clone_to_owned()?);
    first.peer_addr().map_err(|_| Error::usage("the daemon is started by `revfs mount`"))?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&null)?;
    dup2_stdout(&null)?;
    setsid()?;
    start_logging();
    server::serve(RepoDir::open(repository)?, lock, handler, first)
}

/// Serves here until the last mount ends, while `talk` plays the first command's client.
pub(super) fn in_foreground(
    dir: RepoDir,
    lock: RepoLock,
    handler: Handler,
    talk: impl FnOnce(UnixStream) -> Result<Exit> + Send,
) -> Result<Exit> {
    let (ours, theirs) = UnixStream::pair()?;
    start_logging();
    std::thread::scope(|scope| {
        let client = scope.spawn(|| talk(ours));
        let served = server::serve(dir, lock, handler, theirs);
        let outcome = client.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        served.and(outcome)
    })
}

fn open_log(dir: &RepoDir) -> Stdio {
    let path = log_path(dir);
    if fs::metadata(&path).is_ok_and(|log| log.len() > MAX_LOG_BYTES) {
        _ = fs::rename(&path, path.with_extension("log.1"));
    }
    // History can be mounted from a disk that takes no log.
    File::options().create(true).append(true).open(path).map_or_else(|_| Stdio::null(), Stdio::from)
}

/// Closes what the calling script had open, such as its own lock file or a pipe that it waits on.
fn close_inherited() -> Result<()> {
    let number = |entry: fs::DirEntry| entry.file_name().to_str()?.parse().ok();
    let open: Vec<i32> = fs::read_dir("/proc/self/fd")?.flatten().filter_map(number).collect();
    for fd in open.into_iter().filter(|fd| *fd > 2) {
        // SAFETY: the process has just started, so nothing in it owns any of these descriptors.
        unsafe { libc::close(fd) };
    }
    Ok(())
}

fn start_logging() {
    let format = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    // The FUSE library warns of each request that it refuses, such as the `ioctl` of `isatty`.
    let levels = Targets::new().with_default(Level::INFO).with_target("fuser", Level::ERROR);
    _ = format.log_internal_errors(false).finish().with(levels).try_init();
    // Each segment of a log of pending edits stays open.
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}
