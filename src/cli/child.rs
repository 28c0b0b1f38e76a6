//! Running the user's command as if revfs were not in between: signals, the terminal and the exit status
//! pass through.

use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::sync::OnceLock;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, SigmaskHow, Signal, kill, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;

const PASSED_ON: [Signal; 6] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
];
/// A shell adds a signal's number to this.
const BY_SIGNAL: i32 = 128;

/// The soft and hard limits on open files with which this process was started.
static USERS_FILE_LIMIT: OnceLock<(u64, u64)> = OnceLock::new();

/// A walk of a deep tree takes a descriptor for each level, and a large index one for each file.
pub(super) fn raise_open_file_limit() {
    // If either call fails the old limit stays, which is enough for most repositories.
    if let Ok(limits) = getrlimit(Resource::RLIMIT_NOFILE) {
        let (_, hard) = *USERS_FILE_LIMIT.get_or_init(|| limits);
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// Runs a command to its end. A signal that would end this process goes to the command instead.
pub(super) fn supervise(command: &mut Command) -> io::Result<ExitStatus> {
    // SAFETY: the default action runs no handler. If it were ignored, there would be no status to wait for.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
    let watched = SigSet::from_iter(PASSED_ON.into_iter().chain([Signal::SIGCHLD]));
    let users_mask = watched.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let limits = USERS_FILE_LIMIT.get().copied();
    // SAFETY: these are plain system calls, which take no lock and allocate nothing.
    unsafe {
        command.pre_exec(move || {
            if let Some((soft, hard)) = limits {
                setrlimit(Resource::RLIMIT_NOFILE, soft, hard)?;
            }
            Ok(users_mask.thread_set_mask()?)
        });
    }
    let outcome = run_passing_on(command, &watched);
    // What came as the command ended was meant for that, and must not keep its edits from being recorded.
    let late = SignalFd::with_flags(&watched, SfdFlags::SFD_NONBLOCK)?;
    while late.read_signal()?.is_some() {}
    users_mask.thread_set_mask()?;
    outcome
}

fn run_passing_on(command: &mut Command, watched: &SigSet) -> io::Result<ExitStatus> {
    let signals = SignalFd::with_flags(watched, SfdFlags::SFD_CLOEXEC)?;
    let mut child = command.spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        let Some(info) = signals.read_signal()? else { continue };
        let signal = Signal::try_from(info.ssi_signo as i32)?;
        // The terminal sends Ctrl-C to the command as well, but a hang-up only to its session's leader.
        let has_it_too = info.ssi_code == libc::SI_KERNEL && signal != Signal::SIGHUP;
        if signal != Signal::SIGCHLD && !has_it_too {
            // It may have ended by now, or have become another user's.
            _ = kill(Pid::from_raw(child.id() as i32), signal);
        }
    }
}

/// Ends this process as a command has ended.
pub(super) fn exit_like(status: ExitStatus) -> ! {
    let by_signal = status.signal().and_then(|number| Signal::try_from(number).ok());
    // A shell stops a loop only if it sees that very signal. The others would dump core.
    if let Some(signal @ (Signal::SIGHUP | Signal::SIGINT | Signal::SIGTERM | Signal::SIGKILL)) =
        by_signal
    {
        // If it is ignored or blocked, the status below says the same.
        _ = nix::sys::signal::raise(signal);
    }
    std::process::exit(
        status.code().or(status.signal().map(|number| BY_SIGNAL + number)).unwrap_or(1),
    )
}
