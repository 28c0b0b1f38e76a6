//! Threads that share no descriptor with the rest of the process.
//!
//! A thread that uses a mount waits for the answer past any signal, and so does closing a file there that
//! has cached writes. If a daemon is killed while it waits so for its own mount, its descriptors stay open.
//! Then its keeper never sees it gone, and the answer never comes. So it does all such work apart.

use std::fs::File;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::mpsc;
use std::thread::ScopedJoinHandle;

/// Runs `work` in a thread that has no descriptor but standard error, if there can be one.
pub(crate) fn without_descriptors<T: Send>(work: impl FnOnce() -> T + Send) -> Option<T> {
    std::thread::scope(|scope| join(scope.spawn(|| keep_only(&[libc::STDERR_FILENO]).then(work))))
}

/// Moves `files` to a thread that has only them and standard error, and runs `work` there. That must use no
/// other file that is open already, and return none. It runs even where no thread can be apart.
pub(crate) fn with_only<const N: usize, T: Send>(
    files: [File; N],
    work: impl FnOnce([File; N]) -> T + Send,
) -> T {
    let fds = files.each_ref().map(AsRawFd::as_raw_fd);
    let (tell, is_apart) = mpsc::channel();
    let (has_let_go, wait) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        let thread = scope.spawn(move || {
            // The receiver is waiting for this. Nothing comes back, so `recv` ends with its sender.
            _ = tell.send(keep_only(&[&fds[..], &[libc::STDERR_FILENO]].concat()));
            _ = wait.recv();
            work(files)
        });
        if is_apart.recv() == Ok(true) {
            for fd in fds {
                // SAFETY: `files` now stand for the other thread's copies, so nothing owns this one.
                unsafe { libc::close(fd) };
            }
        }
        drop(has_let_go);
        join(thread)
    })
}

/// Gives this thread a table of descriptors of its own, with only `fds` in it. Where that is not
/// allowed, the thread goes on sharing. It must use no other that it has inherited.
pub(crate) fn keep_only(fds: &[RawFd]) -> bool {
    if nix::sched::unshare(nix::sched::CloneFlags::CLONE_FILES).is_err() {
        return false;
    }
    let mut kept = Vec::from_iter(fds.iter().map(|fd| fd.unsigned_abs()));
    kept.sort_unstable();
    let mut first = 0;
    for end in kept.into_iter().chain([u32::MAX]) {
        if first < end {
            // SAFETY: the table is this thread's own by now, and the thread uses none of these.
            unsafe { libc::syscall(libc::SYS_close_range, first, end - 1, 0) };
        }
        first = end.saturating_add(1);
    }
    true
}

/// The thread's result. Its panic goes on here.
pub(crate) fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
