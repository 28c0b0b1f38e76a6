//! Trying a request again, for as long as its kind of failure tends to last.

use std::time::{Duration, Instant};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(10);

/// Who waits for a backend, which decides how long it tries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    Command,
    /// A program that is waiting in `read`.
    Reader,
}

/// What a failure says of the next try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Setback {
    /// The server is busy or has fallen silent, or the connection broke.
    Passing,
    /// No connection could be made. A wrong address is likelier than a restart.
    Unreachable,
    Final,
}

/// The tries of one request.
pub(super) struct Backoff {
    patience: Patience,
    /// When the first try failed.
    since: Option<Instant>,
    failures: u32,
    /// Failures to connect, in a row.
    refusals: u32,
}

impl Backoff {
    pub fn new(patience: Patience) -> Self {
        Self { patience, since: None, failures: 0, refusals: 0 }
    }

    /// How long to wait before the next try, if there is to be one.
    pub fn after(&mut self, setback: Setback) -> Option<Duration> {
        let elapsed = self.since.get_or_insert_with(Instant::now).elapsed();
        self.pause(setback, elapsed)
    }

    fn pause(&mut self, setback: Setback, elapsed: Duration) -> Option<Duration> {
        self.failures += 1;
        self.refusals = if setback == Setback::Unreachable { self.refusals + 1 } else { 0 };
        let goes_on = match (self.patience, setback) {
            (_, Setback::Final) => false,
            (Patience::Reader, _) => self.failures < 2,
            (Patience::Command, Setback::Unreachable) => self.refusals < 7,
            // One try of a large upload may take longer than all the pauses.
            (Patience::Command, Setback::Passing) => {
                self.failures < 5 || elapsed < Duration::from_secs(180)
            }
        };
        let longest = (FIRST_PAUSE * (1 << (self.failures - 1).min(16))).min(MAX_PAUSE);
        // Requests that failed together should not come back together. If they do, no harm is done.
        let share = f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX);
        goes_on.then(|| longest.mul_f64(0.5 + share / 2.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds_until_it_gives_up(patience: Patience, setback: Setback) -> u64 {
        let mut backoff = Backoff::new(patience);
        let mut elapsed = Duration::ZERO;
        while let Some(pause) = backoff.pause(setback, elapsed) {
            elapsed += pause;
        }
        elapsed.as_secs()
    }

    #[test]
    fn a_busy_server_is_waited_for_longest() {
        let of_command = |setback| seconds_until_it_gives_up(Patience::Command, setback);
        assert!((180..190).contains(&of_command(Setback::Passing)));
        assert!((3..7).contains(&of_command(Setback::Unreachable)));
        assert_eq!(of_command(Setback::Final), 0);
        assert_eq!(seconds_until_it_gives_up(Patience::Reader, Setback::Passing), 0);
    }
}
