//! Instants with the range and precision of a POSIX `timespec`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::Timestamp;

use super::codec::{Decoder, Encode, Encoder};
use crate::error::Result;

const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// Seconds since 1970, which may be negative, plus nanoseconds that count forward.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Time {
    pub secs: i64,
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn from_secs(secs: i64) -> Self {
        Self { secs, nanos: 0 }
    }

    fn from_nanos(nanos: i128) -> Self {
        Self {
            secs: nanos.div_euclid(NANOS_PER_SECOND) as i64,
            nanos: nanos.rem_euclid(NANOS_PER_SECOND) as u32,
        }
    }

    pub fn as_nanos(self) -> i128 {
        i128::from(self.secs) * NANOS_PER_SECOND + i128::from(self.nanos)
    }

    /// The calendar instant, clamped to the years -9999 to 9999.
    pub fn timestamp(self) -> Timestamp {
        let limit = if self.secs < 0 { Timestamp::MIN } else { Timestamp::MAX };
        Timestamp::new(self.secs, self.nanos as i32).unwrap_or(limit)
    }
}

impl From<Timestamp> for Time {
    fn from(timestamp: Timestamp) -> Self {
        Self::from_nanos(timestamp.as_nanosecond())
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self::from_nanos(match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        })
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.secs.unsigned_abs());
        let second = if time.secs < 0 {
            UNIX_EPOCH.checked_sub(whole)
        } else {
            UNIX_EPOCH.checked_add(whole)
        };
        // A `SystemTime` on Linux has the same range, so the fallback is only for form.
        second.and_then(|s| s.checked_add(Duration::new(0, time.nanos))).unwrap_or(UNIX_EPOCH)
    }
}

impl Encode for Time {
    fn encode(&self, out: &mut Encoder) {
        out.int(self.secs).put(&self.nanos);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { secs: input.int()?, nanos: input.bounded(NANOS_PER_SECOND as u64 - 1)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nanoseconds_count_forward_before_1970_too() {
        let just_before = UNIX_EPOCH - Duration::from_nanos(1);
        let time = Time::from(just_before);
        assert_eq!(time, Time { secs: -1, nanos: 999_999_999 });
        assert_eq!(time.as_nanos(), -1);
        assert_eq!(SystemTime::from(time), just_before);
    }

    #[test]
    fn the_extremes_are_kept_for_the_kernel_and_clamped_for_the_calendar() {
        let earliest = Time::from_secs(i64::MIN);
        let latest = Time { secs: i64::MAX, nanos: 999_999_999 };
        assert_eq!(Time::from(SystemTime::from(earliest)), earliest);
        assert_eq!(Time::from(SystemTime::from(latest)), latest);
        assert_eq!(earliest.timestamp(), Timestamp::MIN);
        assert_eq!(latest.timestamp(), Timestamp::MAX);
    }
}
