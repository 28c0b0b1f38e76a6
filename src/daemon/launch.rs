//! Starting a keeper, in the background or in this process, and the start of the daemon that it runs.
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

use super::host::Handler;
use super::keeper::{Custody, keep};
use super::keeper_link::KeeperLink;
use super::logging::{open_log, start_logging};
use super::server;
use crate::error::{Context, Error, Result};
use crate::paths::descriptor_path;
use crate::repo::Repo;
use crate::store::{IfDamaged, RepoDir, RepoLock};

/// The whole environment of a daemon in the background. Secrets reach it with each command that needs them, and are not
/// kept.
const KEPT_VARIABLES: [&str; 7] =
    ["PATH", "HOME", "TZ", "TZDIR", "TMPDIR", "SSL_CERT_FILE", "RUST_BACKTRACE"];

/// Starts `revfs keeper`, and returns the socket of the first command. The keeper gets the other
/// end as its standard input, and the lock as its standard output.
pub(super) fn in_background(dir: &RepoDir, lock: RepoLock) -> Result<UnixStream> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut keeper = Command::new(std::env::current_exe()?);
    keeper
        .arg0("revfs")
        .arg("keeper")
        .arg(dir.path())
        .current_dir(descriptor_path(dir.handle()))
        .env_clear();
    for (name, value) in std::env::vars_os() {
        if KEPT_VARIABLES.iter().any(|kept| name == *kept) {
            keeper.env(name, value);
        }
    }
    keeper.stdin(OwnedFd::from(theirs)).stdout(OwnedFd::from(lock)).stderr(open_log(dir));
    keeper.spawn().context(|| "cannot start the daemon")?;
    Ok(ours)
}

/// Is the keeper until the last mount ends, while another thread is the first command's client.
pub(super) fn in_foreground<T: Send>(
    dir: &RepoDir,
    lock: RepoLock,
    run_first_command: impl FnOnce(UnixStream) -> Result<T> + Send,
) -> Result<T> {
    let (ours, theirs) = UnixStream::pair()?;
    let custody = Custody { dir: dir.handle().try_clone()?, lock: lock.into() };
    start_logging();
    std::thread::scope(|scope| {
        let client = scope.spawn(|| run_first_command(ours));
        let kept = keep(custody, theirs, true, || {});
        let outcome = client.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        kept?;
        outcome
    })
}

/// The body of `revfs keeper`. It must run before the process opens any file.
pub(crate) fn be_keeper() -> Result<()> {
    let Handed { socket, lock, null } = take_handed()?;
    setsid()?;
    // The repository may have been renamed by now, so it is found by the directory that this was started in.
    let custody = Custody { dir: File::open(".")?, lock };
    std::env::set_current_dir("/")?;
    // The open log would keep the disk busy for an `umount` that follows. At worst it still does.
    keep(custody, socket, false, || _ = dup2_stderr(&null))
}

/// The body of `revfs daemon`. It must run before the process opens any file.
pub(crate) fn be_daemon(repository: &Path, handler: Handler) -> Result<()> {
    let Handed { socket, lock, null } = take_handed()?;
    // It was started by a descriptor, whose number `ps` would otherwise show as its name.
    _ = nix::sys::prctl::set_name(c"revfs");
    let (keeper, inheritance) = KeeperLink::open(socket)?;
    let open = || {
        let dir = RepoDir::open(Path::new(".")).context(|| repository.display());
        std::env::set_current_dir("/")?;
        Repo::open(dir?, Some(lock.into()), IfDamaged::Fail)
    };
    // As in `be_keeper`.
    server::serve(open, keeper, inheritance, handler, || _ = dup2_stderr(&null))
}

/// What a keeper or a daemon is started with.
struct Handed {
    socket: UnixStream,
    lock: OwnedFd,
    null: File,
}

fn take_handed() -> Result<Handed> {
    close_inherited()?;
    let socket = UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    let lock = std::io::stdout().as_fd().try_clone_to_owned()?;
    if socket.peer_addr().is_err() {
        return Err(Error::usage("the daemon is started by `revfs mount`"));
    }
    // The copies above must be the only ones, so that dropping them hangs up and unlocks.
    let null = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&null)?;
    dup2_stdout(&null)?;
    start_logging();
    Ok(Handed { socket, lock, null })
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
