//! A circuit breaker: once the remote has kept somebody waiting in vain, others fail at once.
//!
//! The kernel repeats a read that fails, and `grep -r` goes on to the next file. Without this, each
//! would wait as long again.

use std::time::{Duration, Instant};

use crate::error::{Error, ErrorKind, Result};
use crate::lock::Mutex;

/// A request that takes longer than this to fail starts a pause.
const SLOW_FAILURE: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct CircuitBreaker {
    /// Never held while the remote is waited for.
    last_outage: Mutex<Option<Outage>>,
}

struct Outage {
    since: Instant,
    error: Error,
}

impl CircuitBreaker {
    /// Runs `request`, unless there is a pause. It then fails with the error that started that.
    pub fn call<T>(&self, request: impl FnOnce() -> Result<T>) -> Result<T> {
        if let Some(outage) = &*self.last_outage.lock()
            && outage.since.elapsed() < PAUSE
        {
            return Err(outage.error.clone());
        }
        let start = Instant::now();
        let outcome = request();
        // Damage means that the remote did answer.
        if let Err(error) = &outcome
            && error.kind() != ErrorKind::Damage
            && start.elapsed() > SLOW_FAILURE
        {
            *self.last_outage.lock() = Some(Outage { since: Instant::now(), error: error.clone() });
        }
        outcome
    }
}
