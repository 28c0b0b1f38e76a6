//! Keeps one thread hot on the kernel's queue, with the others in reserve.
//!
//! Most of a round trip is spent waking a sleeping thread. So a thread that has just replied polls
//! briefly for the next request, and the others stay out of the queue, where the kernel would wake
//! them in its place. They return when requests stop completing or begin to pile up.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{UsageWho, getrusage};

use crate::lock::Mutex;

/// How long a thread polls before it sleeps in the kernel's queue. The client has to wake
/// first, which in a virtual machine can take most of this.
const SHORT_POLL: Duration = Duration::from_micros(200);
/// It polls for this long instead once that would have caught a request, and until it has missed one.
const LONG_POLL: Duration = Duration::from_millis(1);
/// A poll that took this long lost its core, and polling rests for `REST` times as long as it lost.
const CORE_WAS_TAKEN: Duration = Duration::from_micros(400);
const REST: u32 = 16;
const MAX_SLICE: Duration = Duration::from_millis(20);
/// The longest that a slow request holds up the others is twice this.
const RESERVE_NAP: Duration = Duration::from_millis(2);

pub(super) struct Pacer {
    pub device: OwnedFd,
    /// With a single core, polling would only keep the client from running.
    may_poll: bool,
    timing: Mutex<Timing>,
    /// The threads that are in the kernel's queue or polling it.
    listening: AtomicUsize,
    completed: AtomicU64,
    /// Cleared by `await_current`.
    is_new: AtomicBool,
    /// The requests under way that began before that.
    first_requests: AtomicUsize,
}

#[derive(Clone, Copy)]
struct Timing {
    last_reply: Instant,
    /// How long after that a thread polls.
    poll_for: Duration,
    resting_until: Instant,
}

impl Pacer {
    pub fn new(device: OwnedFd, threads: usize, cores: usize) -> Self {
        let now = Instant::now();
        Self {
            device,
            may_poll: cores > 1,
            timing: Mutex::leaf(Timing {
                last_reply: now,
                poll_for: SHORT_POLL,
                resting_until: now,
            }),
            listening: threads.into(),
            completed: 0.into(),
            is_new: true.into(),
            first_requests: 0.into(),
        }
    }

    /// Serves one request, and returns when this thread should fetch the next.
    pub fn serve(&self, request: impl FnOnce()) {
        self.listening.fetch_sub(1, Relaxed);
        let is_first = usize::from(self.is_new.load(Relaxed));
        self.first_requests.fetch_add(is_first, Relaxed);
        let start = Instant::now();
        request();
        self.note_reply(start);
        self.first_requests.fetch_sub(is_first, Relaxed);
        let mut seen = self.completed.fetch_add(1, Relaxed) + 1;
        if self.listening.compare_exchange(0, 1, Relaxed, Relaxed).is_ok() {
            // No other thread is listening, so this one stays hot.
            return self.poll_briefly();
        }
        loop {
            std::thread::sleep(RESERVE_NAP);
            let completed = self.completed.load(Relaxed);
            let is_stalled = completed == seen;
            if is_stalled || self.is_piling_up() {
                break;
            }
            seen = completed;
        }
        self.listening.fetch_add(1, Relaxed);
    }

    /// Returns once all the requests that have begun so far have been served. Call it only once.
    pub fn await_current(&self) {
        self.is_new.store(false, Relaxed);
        while self.first_requests.load(Relaxed) > 0 {
            std::thread::sleep(RESERVE_NAP);
        }
    }

    /// Whether a request is waiting, and no thread is there to take it.
    fn is_piling_up(&self) -> bool {
        self.listening.load(Relaxed) == 0 && !self.events().is_empty()
    }

    /// `start` is when the request arrived.
    fn note_reply(&self, start: Instant) {
        let timing = &mut *self.timing.lock();
        let pause = start.saturating_duration_since(timing.last_reply);
        if pause > SHORT_POLL {
            timing.poll_for = if pause < LONG_POLL { LONG_POLL } else { SHORT_POLL };
        }
        timing.last_reply = Instant::now();
    }

    /// Returns once a request is waiting, or the last reply is too long ago to expect one.
    ///
    /// A thread that gives way to a busy process waits out its whole time slice, where one that
    /// sleeps in the queue is woken at once. So polling rests whenever that has happened.
    /// It does not when a hypervisor took the core, since sleeping would only cost more then.
    pub fn poll_briefly(&self) {
        let Timing { last_reply, poll_for, resting_until } = *self.timing.lock();
        let end = last_reply + poll_for;
        let mut now = Instant::now();
        if !self.may_poll || !(resting_until..end).contains(&now) {
            return;
        }
        let before = times_displaced();
        while now < end && self.events().is_empty() {
            std::thread::yield_now();
            let lost = now.elapsed();
            now += lost;
            if lost > CORE_WAS_TAKEN && times_displaced() > before {
                self.timing.lock().resting_until = now + REST * lost.min(MAX_SLICE);
                return;
            }
        }
    }

    /// Whether the kernel has ended the connection.
    pub fn is_closed(&self) -> bool {
        self.events().contains(PollFlags::POLLERR)
    }

    fn events(&self) -> PollFlags {
        let mut device = [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)];
        match poll(&mut device, PollTimeout::ZERO) {
            Ok(_) => device[0].revents().unwrap_or(PollFlags::empty()),
            // A signal got in the way. Callers ask again, or go on to wait in the queue.
            Err(_) => PollFlags::empty(),
        }
    }
}

/// How often another thread has run in this one's place. If that is not known, polling never rests.
fn times_displaced() -> libc::c_long {
    getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.involuntary_context_switches())
}
