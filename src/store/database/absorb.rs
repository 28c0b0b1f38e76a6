//! When the index absorbs the changes, and who may have it do so.
//!
//! Absorbing only saves memory and the time of the next start. So one that fails is tried again
//! later, and no write depends on it.

use std::sync::Arc;

use super::open::Database;
use super::rocks::Merging;
use crate::lock::{Condvar, Mutex};

/// Past this weight of changes, they are absorbed in the background.
pub(super) const HEAVY_BYTES: u64 = 16 << 20;
/// Past this weight, a writer waits for that.
const UNBEARABLE_BYTES: u64 = 3 * HEAVY_BYTES;
/// Past this weight, they are absorbed on closing. Every start reads what is left.
pub(super) const NOTICEABLE_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub(super) struct Absorber {
    state: Mutex<AbsorberState>,
    changed: Condvar,
}

#[derive(Default)]
struct AbsorberState {
    holder: Option<Holder>,
    /// After a failure, the next try waits for the changes to weigh this much.
    retry_at: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Holder {
    Background,
    Caller,
}

/// The sole right to change the index's files. Reads and writes of the tables go on.
pub(in crate::store) struct IndexLock(Arc<Absorber>);

impl Absorber {
    /// Waits for whoever has the lock.
    pub fn lock(self: &Arc<Self>) -> IndexLock {
        let mut state = self.state.lock();
        state.wait_while(&self.changed, |state| state.holder.is_some());
        state.holder = Some(Holder::Caller);
        IndexLock(self.clone())
    }

    /// To be called after a write that has left changes of this weight.
    pub fn keep_up(self: &Arc<Self>, database: &Arc<Database>, weight: u64) {
        if weight < HEAVY_BYTES {
            return;
        }
        let mut state = self.state.lock();
        if state.holder.is_some() || weight < state.retry_at {
            if weight > UNBEARABLE_BYTES {
                state.wait_while(&self.changed, |state| state.holder == Some(Holder::Background));
            }
            return;
        }
        state.holder = Some(Holder::Background);
        drop(state);

        let lock = IndexLock(self.clone());
        let database = database.clone();
        let absorb = move || {
            let outcome = database.absorb(&lock, Merging::AsNeeded);
            lock.0.state.lock().retry_at = if outcome.is_ok() { 0 } else { weight + weight / 4 };
            if let Err(error) = outcome {
                tracing::warn!("the index stays behind the journal for now: {error}");
            }
            // Whoever waits for the lock to close the store must find the database let go of.
            drop(database);
            drop(lock);
        };
        // Without a thread the lock is dropped, and the next write tries again.
        _ = std::thread::Builder::new().name("absorb".into()).spawn(absorb);
    }
}

impl Drop for IndexLock {
    fn drop(&mut self) {
        self.0.state.lock().holder = None;
        self.0.changed.notify_all();
    }
}
