//! When the keeper starts another daemon, and when it gives up.

use std::time::Duration;

/// Daemons in a row that may end before they serve, as on a disk that is gone.
const MAX_FAILED_STARTS: u32 = 6;
/// Daemons in a row that may die young, as of a request that is sent to each of them again.
const MAX_SHORT_LIVES: u32 = 30;
/// Doubled after each failed start.
const DELAY_AFTER_FAILED_START: Duration = Duration::from_millis(50);
/// Added after each short life.
const DELAY_AFTER_SHORT_LIFE: Duration = Duration::from_millis(5);

/// How far a daemon got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Starting,
    Ready,
    Settled,
}

#[derive(Default)]
pub(super) struct Retries {
    failed_starts: u32,
    short_lives: u32,
}

impl Retries {
    /// Counts a daemon that has ended. Returns the pause before the next, if there is to be one.
    pub fn after(&mut self, stage: Stage) -> Option<Duration> {
        match stage {
            Stage::Starting => {
                let delay = DELAY_AFTER_FAILED_START * (1 << self.failed_starts);
                self.failed_starts += 1;
                (self.failed_starts < MAX_FAILED_STARTS).then_some(delay)
            }
            Stage::Ready => {
                let delay = DELAY_AFTER_SHORT_LIFE * self.short_lives;
                self.failed_starts = 0;
                self.short_lives += 1;
                (self.short_lives < MAX_SHORT_LIVES).then_some(delay)
            }
            Stage::Settled => {
                *self = Self::default();
                Some(Duration::ZERO)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn attempts(retries: &mut Retries, stages: &[Stage]) -> usize {
        1 + stages.iter().cycle().take(1000).map_while(|stage| retries.after(*stage)).count()
    }

    #[test]
    fn only_a_daemon_that_settles_makes_up_for_those_before_it() {
        assert_eq!(attempts(&mut Retries::default(), &[Stage::Starting]), 6);
        assert_eq!(attempts(&mut Retries::default(), &[Stage::Ready]), 30);
        assert_eq!(attempts(&mut Retries::default(), &[Stage::Starting, Stage::Ready]), 60);
        assert!(
            attempts(&mut Retries::default(), &[Stage::Starting, Stage::Ready, Stage::Settled])
                > 1000
        );
    }
}
