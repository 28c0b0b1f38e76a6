//! The threads that compress behind a writer and decompress ahead of a reader.

use std::num::NonZero;
use std::sync::{Arc, LazyLock};

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::lock::{Condvar, Mutex};

/// Not rayon's global pool, whose threads may be the ones that wait for these jobs.
static POOL: LazyLock<Option<ThreadPool>> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let builder = ThreadPoolBuilder::new().num_threads(cores.clamp(2, 17) - 1);
    builder.thread_name(|n| format!("store-{n}")).panic_handler(|_| {}).build().ok()
});

/// A set of background jobs. Dropping it waits for them.
#[derive(Default)]
pub(super) struct Jobs(Arc<Count>);

#[derive(Default)]
struct Count {
    running: Mutex<usize>,
    changed: Condvar,
}

struct Running(Arc<Count>);

impl Jobs {
    /// Starts `job`, or hands it back if each thread already has `backlog` jobs of this set.
    pub fn offer<F: FnOnce() + Send + 'static>(&self, backlog: usize, job: F) -> Option<F> {
        let mut running = self.0.running.lock();
        let Some(pool) = POOL.as_ref().filter(|p| *running < backlog * p.current_num_threads())
        else {
            return Some(job);
        };
        *running += 1;
        let counted = Running(self.0.clone());
        pool.spawn_fifo(move || {
            let _counted = counted;
            job();
        });
        None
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

impl Drop for Running {
    fn drop(&mut self) {
        *self.0.running.lock() -= 1;
        self.0.changed.notify_all();
    }
}
