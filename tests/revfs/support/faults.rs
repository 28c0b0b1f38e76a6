//! Failing the Nth file operation that revfs makes in a repository, or killing it there.
//!
//! A seccomp filter stops each such system call until a supervisor has answered; see
//! `seccomp_unotify(2)`. It covers one thread of the test and all that this starts, and so counts
//! the calls of RocksDB, and of every thread and process, in one sequence.

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use libc::{c_long, seccomp_notif, seccomp_notif_resp, sock_filter};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// That one operation fails.
    Once(Errno),
    /// It fails, and so do all after it.
    Lasting(Errno),
    /// The process dies before it.
    Kill,
}

impl Fault {
    /// Only a failing disk fails reads too.
    pub fn hits_reads(self) -> bool {
        matches!(self, Self::Once(Errno::EIO) | Self::Lasting(Errno::EIO))
    }
}

/// What happened while a fault was set.
#[derive(Default)]
pub struct Tally {
    /// The operations that the fault could have hit.
    pub operations: u64,
    /// The first that it did hit.
    pub first_hit: Option<String>,
}

struct Plan {
    fault: Fault,
    /// Counted from 0.
    nth: u64,
    tally: Tally,
}

#[derive(Clone)]
pub struct Faults {
    repository: PathBuf,
    plan: Arc<Mutex<Option<Plan>>>,
}

impl Faults {
    /// For the files below `repository`.
    pub fn new(repository: PathBuf) -> Self {
        Self { repository, plan: Arc::default() }
    }

    /// Runs `start`. The faults that are set can hit the processes that it starts, for all their life.
    pub fn cover<T: Send>(&self, start: impl FnOnce() -> T + Send) -> T {
        let (sender, receiver) = mpsc::channel();
        let supervisor = self.clone();
        // It ends with the last process that has the filter.
        thread::spawn(move || supervisor.answer_calls(&receiver.recv().unwrap()));
        thread::scope(|scope| {
            let filtered = scope.spawn(|| {
                sender.send(install_filter()).unwrap();
                start()
            });
            filtered.join().unwrap()
        })
    }

    pub fn set(&self, fault: Fault, nth: u64) {
        *self.plan.lock().unwrap() = Some(Plan { fault, nth, tally: Tally::default() });
    }

    pub fn lift(&self) -> Tally {
        self.plan.lock().unwrap().take().unwrap().tally
    }

    fn answer_calls(&self, listener: &OwnedFd) {
        loop {
            let mut polled = [PollFd::new(listener.as_fd(), PollFlags::POLLIN)];
            poll(&mut polled, PollTimeout::NONE).unwrap();
            if !polled[0].revents().unwrap().contains(PollFlags::POLLIN) {
                return;
            }
            let fd = listener.as_raw_fd();
            // SAFETY: the structure holds only integers, and the kernel wants it zeroed.
            let mut call: seccomp_notif = unsafe { std::mem::zeroed() };
            // SAFETY: the structure is the one that this request fills.
            if unsafe { libc::ioctl(fd, libc::SECCOMP_IOCTL_NOTIF_RECV, &mut call) } != 0 {
                // The caller has died since.
                continue;
            }
            let go_on = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32;
            let mut answer = match self.error_for(&call) {
                Some(errno) => {
                    seccomp_notif_resp { id: call.id, val: 0, error: -(errno as i32), flags: 0 }
                }
                None => seccomp_notif_resp { id: call.id, val: 0, error: 0, flags: go_on },
            };
            // SAFETY: the structure is the one that this request reads. It fails if the caller died.
            unsafe { libc::ioctl(fd, libc::SECCOMP_IOCTL_NOTIF_SEND, &mut answer) };
        }
    }

    fn error_for(&self, call: &seccomp_notif) -> Option<Errno> {
        let mut plan = self.plan.lock().unwrap();
        let Plan { fault, nth, tally } = plan.as_mut()?;
        let operation = Operation::of(call)?;
        let name = operation.path.strip_prefix(&self.repository).ok()?;
        if operation.only_reads && !fault.hits_reads() {
            return None;
        }
        let number = tally.operations;
        tally.operations += 1;
        if number == *nth {
            tally.first_hit = Some(format!("{} of {}", operation.verb, name.display()));
        }
        match *fault {
            Fault::Once(errno) => (number == *nth).then_some(errno),
            Fault::Lasting(errno) => (number >= *nth).then_some(errno),
            Fault::Kill if number == *nth => {
                // Given the id of a thread, this ends its process.
                kill(Pid::from_raw(call.pid as i32), Signal::SIGKILL).unwrap();
                Some(Errno::EIO)
            }
            Fault::Kill => None,
        }
    }
}

/// How a system call names its file.
#[derive(Clone, Copy)]
enum Naming {
    Descriptor,
    Path,
    /// A directory's descriptor, and then a path.
    At,
}

const CALLS: &[(c_long, &str, Naming)] = &[
    (libc::SYS_openat, "open", Naming::At),
    (libc::SYS_read, "read", Naming::Descriptor),
    (libc::SYS_pread64, "read", Naming::Descriptor),
    (libc::SYS_getdents64, "read", Naming::Descriptor),
    (libc::SYS_write, "write", Naming::Descriptor),
    (libc::SYS_writev, "write", Naming::Descriptor),
    (libc::SYS_pwrite64, "write", Naming::Descriptor),
    (libc::SYS_pwritev, "write", Naming::Descriptor),
    (libc::SYS_fsync, "sync", Naming::Descriptor),
    (libc::SYS_fdatasync, "sync", Naming::Descriptor),
    (libc::SYS_ftruncate, "truncate", Naming::Descriptor),
    (libc::SYS_fallocate, "allocate", Naming::Descriptor),
    (libc::SYS_mkdirat, "mkdir", Naming::At),
    (libc::SYS_unlinkat, "delete", Naming::At),
    (libc::SYS_renameat, "rename", Naming::At),
    (libc::SYS_renameat2, "rename", Naming::At),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_mkdir, "mkdir", Naming::Path),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_rmdir, "delete", Naming::Path),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_unlink, "delete", Naming::Path),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_rename, "rename", Naming::Path),
];

struct Operation {
    verb: &'static str,
    path: PathBuf,
    only_reads: bool,
}

impl Operation {
    /// `None` unless revfs makes the call, on a file that can be named.
    fn of(call: &seccomp_notif) -> Option<Self> {
        let process = PathBuf::from(format!("/proc/{}", call.pid));
        if !fs::read_link(process.join("exe")).ok()?.ends_with("revfs") {
            return None;
        }
        let (_, verb, naming) = *CALLS.iter().find(|it| it.0 == c_long::from(call.data.nr))?;
        let [first, second, third, ..] = call.data.args;
        let opened = |fd: &str| fs::read_link(process.join("fd").join(fd)).ok();
        let first_opened = || opened(&(first as i32).to_string());
        let mut path = match naming {
            Naming::Descriptor => first_opened()?,
            Naming::Path => read_path(&process, first)?,
            Naming::At => first_opened().unwrap_or_default().join(read_path(&process, second)?),
        };
        if let Ok(rest) = path.strip_prefix("/proc/self/fd") {
            let mut parts = rest.iter();
            path = opened(parts.next()?.to_str()?)?.join(parts.as_path());
        }
        let writes = (libc::O_WRONLY | libc::O_RDWR | libc::O_CREAT) as u64;
        let only_reads = verb == "read" || (verb == "open" && third & writes == 0);
        Some(Self { verb, path, only_reads })
    }
}

fn read_path(process: &Path, address: u64) -> Option<PathBuf> {
    let mut bytes = [0; 1024];
    File::open(process.join("mem")).ok()?.read_at(&mut bytes, address).ok()?;
    Some(std::ffi::CStr::from_bytes_until_nul(&bytes).ok()?.to_str().ok()?.into())
}

/// Returns the descriptor on which this thread's calls arrive.
fn install_filter() -> OwnedFd {
    let step = |code: u32, k: u32, skip_if_not: u8| sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_if_not,
        k,
    };
    // The number of the call is the first word of `seccomp_data`.
    let mut steps = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    for (number, ..) in CALLS {
        steps.push(step(libc::BPF_JMP | libc::BPF_JEQ, *number as u32, 1));
        steps.push(step(libc::BPF_RET, libc::SECCOMP_RET_USER_NOTIF, 0));
    }
    steps.push(step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0));
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
    // SAFETY: the program and its steps outlive the call.
    let fd =
        unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program) };
    let fd = Errno::result(fd).expect("this test needs seccomp's user notifications");
    // Caller and supervisor then take turns on one core, which is much quicker. Before Linux 6.6
    // this fails.
    const SYNC_WAKE_UP: u64 = 1;
    // SAFETY: this request takes a number.
    unsafe { libc::ioctl(fd as i32, libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS, SYNC_WAKE_UP) };
    // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
    unsafe { OwnedFd::from_raw_fd(fd as i32) }
}
