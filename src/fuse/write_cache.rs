//! The kernel's write cache, on a fast mount: which files may have bytes in it, and getting those out.
//!
//! No `open` reaches the daemon, and `syncfs` does not wait for the writes that it starts. But the kernel
//! gives a file its own time whenever it caches a write, and `syncfs` does wait until the daemon has been
//! told of each new time. So afterwards, every file with cached writes is among those whose times the
//! daemon has set lately. Closing such a file waits for all its writes.

use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use crate::lock::Mutex;
use crate::work::NodeId;

/// A write in the same tick of the kernel's clock leaves the file's time as it is. No tick is this long.
const CLOCK_TICK: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct WriteCache {
    /// When each file last got a time from the kernel, or was made.
    stamped: Mutex<FxHashMap<NodeId, Instant>>,
    /// The files that were open for writing at the last search.
    pub writers: Mutex<Vec<NodeId>>,
}

impl WriteCache {
    /// Must precede the answer to any request that makes a file or sets its times.
    pub fn note_stamp(&self, node: NodeId) {
        self.stamped.lock().insert(node, Instant::now());
    }

    /// Drops a file, which the kernel may have let go of.
    pub fn forget_unless(&self, node: NodeId, is_held: impl FnOnce() -> bool) {
        // In this order no stamp is dropped that a new lookup has made possible.
        let stamped = self.stamped.lock().remove(&node);
        if let Some(stamped) = stamped.filter(|_| is_held()) {
            self.stamped.lock().entry(node).or_insert(stamped);
        }
    }

    /// Once a `syncfs` has returned, the files that may have writes from before it in the cache.
    pub fn suspects(&self) -> Vec<NodeId> {
        self.stamped.lock().keys().copied().collect()
    }

    /// Notes that all which was written before `start` has arrived.
    pub fn note_flushed(&self, start: Instant) {
        self.stamped.lock().retain(|_, stamped| *stamped + CLOCK_TICK > start);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_suspect_until_a_flush_has_begun_a_whole_tick_after_its_stamp() {
        let cache = WriteCache::default();
        let before = Instant::now();
        cache.note_stamp(NodeId(7));
        cache.note_flushed(before + CLOCK_TICK / 2);
        assert_eq!(cache.suspects(), [NodeId(7)]);
        cache.note_flushed(Instant::now() + CLOCK_TICK);
        assert_eq!(cache.suspects(), []);
    }
}
