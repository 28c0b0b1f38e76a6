//! The threads that compress behind a writer and decompress ahead of a reader.

use std::num::NonZero;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, LazyLock};

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::lock::{Condvar, Mutex};

const MAX_THREADS: usize = 16;

/// Not rayon's global pool, whose threads may be the ones that wait for these jobs.
static POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    // One core is left to the caller. If the cores cannot be counted, one thread will do.
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let builder = ThreadPoolBuilder::new()
        .num_threads((cores - 1).clamp(1, MAX_THREADS))
        .thread_name(|number| format!("store-{number}"))
        // Without a handler, a panic in a job would abort the process. `Jobs` notes it.
        .panic_handler(|_| {});
    // If no thread can be started, every job is handed back to its caller.
    builder.build().ok()
});

/// A set of background jobs. Dropping it waits for them.
#[derive(Default)]
pub(super) struct Jobs(Arc<JobCount>);

#[derive(Default)]
struct JobCount {
    running: Mutex<usize>,
    changed: Condvar,
    has_panicked: AtomicBool,
}

/// Counts as a job until it is dropped, which a panic does too.
struct RunningJob(Arc<JobCount>);

impl Jobs {
    /// Starts `job`, or hands it back if each thread already has `backlog` jobs of this set.
    pub fn offer<F: FnOnce() + Send + 'static>(&self, backlog: usize, job: F) -> Option<F> {
        let mut running = self.0.running.lock();
        let Some(pool) = POOL.as_ref() else { return Some(job) };
        if *running >= backlog * pool.current_num_threads() {
            return Some(job);
        }
        *running += 1;
        let counted = RunningJob(self.0.clone());
        pool.spawn_fifo(move || {
            let _counted = counted;
            job();
        });
        None
    }

    /// Whether a job has ended in a panic, and so may have left its work undone.
    pub fn has_panicked(&self) -> bool {
        self.0.has_panicked.load(SeqCst)
    }

    pub fn wait(&self) {
        self.0.running.lock().wait_while(&self.0.changed, |running| *running > 0);
    }
}

impl Drop for Jobs {
    fn drop(&mut self) {
        self.wait();
    }
}

impl Drop for RunningJob {
    fn drop(&mut self) {
        // Before the count falls, so that whoever has waited sees it.
        if std::thread::panicking() {
            self.0.has_panicked.store(true, SeqCst);
        }
        *self.0.running.lock() -= 1;
        self.0.changed.notify_all();
    }
}
