//! A mixed load: several writers at once, and snapshots among them.

use std::io;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::writer::Writer;
use crate::sandbox::{Outcome, Sandbox};
use crate::support::mounting::Mounting;

pub struct Load<'a> {
    pub sandbox: &'a Sandbox,
    mounting: Mounting,
    pub writers: Vec<Writer>,
    /// The snapshots that have finished and have not been checked.
    pub unchecked: Mutex<Vec<Promise>>,
    /// The ids of those that have been checked.
    ids: Mutex<Vec<String>>,
    is_stopping: AtomicBool,
}

/// A revision, and the states that each writer's directory may have in it.
pub struct Promise {
    number: String,
    id: String,
    states: Vec<RangeInclusive<usize>>,
}

impl<'a> Load<'a> {
    /// Mounts a new repository, and commits an empty directory for each writer.
    pub fn new(sandbox: &'a Sandbox, writers: usize) -> Self {
        Self::on(Mounting::Usual, sandbox, writers)
    }

    /// As `new`, on either kind of mount.
    pub fn on(mounting: Mounting, sandbox: &'a Sandbox, writers: usize) -> Self {
        mounting.mount(sandbox, "");
        sandbox.sh(&format!("mkdir mnt/work/w{{1..{writers}}}; revfs snapshot"));
        let new_writer = |number| Writer::new(format!("w{number}"), mounting);
        let writers = (1..=writers).map(new_writer).collect();
        Self {
            sandbox,
            mounting,
            writers,
            unchecked: Mutex::default(),
            ids: Mutex::default(),
            is_stopping: AtomicBool::new(false),
        }
    }

    /// Runs the writers, with `pause` between their actions, until `meanwhile` returns. Each stops
    /// at its first error, and those are returned.
    pub fn write(&self, seed: u64, pause: Duration, meanwhile: impl FnOnce()) -> Vec<io::Error> {
        let work = &self.sandbox.path("mnt/work");
        let run = |writer: &Writer, mut rng: Rng| {
            keep_descriptors_apart();
            while !self.is_stopping.load(SeqCst) {
                writer.act(work, &mut rng)?;
                std::thread::sleep(pause);
            }
            Ok(())
        };
        self.is_stopping.store(false, SeqCst);
        std::thread::scope(|scope| {
            let mut seeds = Rng::with_seed(seed);
            let stop = StopOnDrop(&self.is_stopping);
            let rngs = self.writers.iter().map(|writer| (writer, seeds.fork()));
            let threads: Vec<_> = rngs.map(|(w, rng)| scope.spawn(move || run(w, rng))).collect();
            meanwhile();
            drop(stop);
            threads.into_iter().filter_map(|thread| thread.join().unwrap().err()).collect()
        })
    }

    /// Runs the writers, and one snapshot after another, until `crash` has killed the daemon.
    /// It is given a function to call just before, as no failure is expected until then.
    pub fn write_until_crash(&self, seed: u64, crash: impl FnOnce(&dyn Fn())) {
        let mut rng = Rng::with_seed(seed);
        let is_doomed = AtomicBool::new(false);
        let has_snapshots = rng.u8(..4) > 0;
        let take_snapshots = || {
            while has_snapshots && !is_doomed.load(SeqCst) {
                if let Err(outcome) = self.snapshot() {
                    assert!(is_doomed.load(SeqCst), "{}", outcome.stderr);
                }
            }
        };
        let errors = self.write(seed, Duration::ZERO, || {
            std::thread::scope(|scope| {
                let _doom = StopOnDrop(&is_doomed);
                scope.spawn(take_snapshots);
                std::thread::sleep(Duration::from_micros(rng.u64(..200_000)));
                crash(&|| is_doomed.store(true, SeqCst));
            });
        });
        let is_crash = |e: &io::Error| match e.raw_os_error() {
            // `close` says this of any cached write that failed.
            Some(libc::EIO) => self.mounting == Mounting::Fast,
            code => matches!(code, Some(libc::ENOTCONN | libc::ECONNABORTED)),
        };
        assert!(errors.iter().all(is_crash), "{errors:?}");
    }

    /// A snapshot holds all the edits that had returned when it began, and none that began later
    /// than it returned.
    pub fn snapshot(&self) -> Result<(), Outcome> {
        let from: Vec<usize> = self.writers.iter().map(|w| w.journal.lock().returned).collect();
        let outcome = self.sandbox.run("revfs snapshot");
        let printed = outcome.stdout.trim().split_once(' ').filter(|_| outcome.status == 0);
        let Some((number, id)) = printed else { return Err(outcome) };
        let states = self.writers.iter().zip(from).map(|(w, from)| from..=w.journal.lock().begun());
        let promise = Promise { number: number.into(), id: id.into(), states: states.collect() };
        self.unchecked.lock().push(promise);
        Ok(())
    }

    /// For each writer, the oldest state that an `fsync` or a snapshot has not ruled out.
    pub fn durable(&self) -> Vec<usize> {
        let promises = self.unchecked.lock();
        let committed =
            |index: usize| promises.last().map_or(0, |last| *last.states[index].start());
        let synced = self.writers.iter().map(|writer| writer.journal.lock().synced);
        synced.enumerate().map(|(index, synced)| synced.max(committed(index))).collect()
    }

    pub fn returned(&self) -> Vec<usize> {
        self.writers.iter().map(|writer| writer.journal.lock().returned).collect()
    }

    pub fn check_snapshots(&self) {
        for Promise { number, id, states } in self.unchecked.lock().drain(..) {
            self.ids.lock().push(id);
            for (writer, range) in self.writers.iter().zip(states) {
                let dir = self.revision(&number).join(&writer.name);
                writer.journal.lock().find(&dir, range);
            }
        }
    }

    /// Checks the snapshots, and that `work/` is no older than `oldest`. The writers carry on from
    /// what is found. Returns how many edits that had returned are lost.
    pub fn check(&self, oldest: &[usize]) -> usize {
        self.check_snapshots();
        let check = |(writer, oldest): (&Writer, &usize)| {
            let mut journal = writer.journal.lock();
            let work = self.sandbox.path("mnt/work");
            let found = journal.find(&work.join(&writer.name), *oldest..=journal.begun());
            let lost = journal.returned.saturating_sub(found);
            journal.rewind(found);
            lost
        };
        self.writers.iter().zip(oldest).map(check).sum()
    }

    fn revision(&self, name: &str) -> PathBuf {
        self.sandbox.path(self.mounting.history()).join("revs").join(name)
    }

    /// Checks that no revision has gone missing and that `verify` is clean, and unmounts.
    pub fn finish(&self) {
        for id in self.ids.lock().iter() {
            assert!(self.revision(id).is_dir(), "{id} is gone");
        }
        self.mounting.unmount(self.sandbox, "revfs unmount");
        self.sandbox.sh("revfs verify");
    }
}

/// Keeps the files that this thread opens from the children of other threads. A child closes them as it
/// starts, which on a fast mount flushes them, and waits for a daemon that the test may have stopped.
fn keep_descriptors_apart() {
    // SAFETY: it closes them only in a new table of this thread, which uses none that it inherited.
    let outcome = unsafe { libc::close_range(3, u32::MAX, libc::CLOSE_RANGE_UNSHARE as i32) };
    assert_eq!(outcome, 0);
}

/// Lets threads end even if the test fails while they run.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
