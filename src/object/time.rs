//! Instants with the range and precision of a POSIX `timespec`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::Timestamp;

use super::{Decoder, Encode, Encoder};
use crate::error::Result;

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
        let (secs, nanos) = (nanos.div_euclid(1_000_000_000), nanos.rem_euclid(1_000_000_000));
        Self { secs: secs as i64, nanos: nanos as u32 }
    }

    pub fn as_nanos(self) -> i128 {
        i128::from(self.secs) * 1_000_000_000 + i128::from(self.nanos)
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
        second.and_then(|s| s.checked_add(Duration::new(0, time.nanos))).unwrap_or(UNIX_EPOCH)
    }
}

impl Encode for Time {
    fn encode(&self, out: &mut Encoder) {
        out.int(self.secs).put(&self.nanos);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { secs: input.int()?, nanos: input.bounded(999_999_999)? })
    }
}
