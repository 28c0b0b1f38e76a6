//! Revisions by time, and the ways in which people write a moment.

use jiff::civil::{Date, DateTime};
use jiff::{Span, Timestamp, ZonedDateTime};

use super::RevNo;
use crate::error::{Error, Result};
use crate::object::{Time, malformed, quote};

/// Sorts by time and then by number.
pub(super) fn key(time: Time, number: RevNo) -> Vec<u8> {
    let secs = (time.secs as u64 ^ 1 << 63).to_be_bytes();
    [&secs[..], &time.nanos.to_be_bytes(), &number.key()].concat()
}

pub(super) fn from_key(key: &[u8]) -> Result<(Time, RevNo)> {
    let parts = key.split_first_chunk().and_then(|(secs, rest)| Some((secs, rest.first_chunk()?)));
    let (secs, nanos) = parts.ok_or_else(|| malformed("a key of the date index"))?;
    let secs = (u64::from_be_bytes(*secs) ^ 1 << 63) as i64;
    Ok((Time { secs, nanos: u32::from_be_bytes(*nanos) }, RevNo::from_key(key)?))
}

/// Reads a moment such as `2026-12-01`, `2026-12-01T14:00+01:00`, `yesterday` or `3 hours ago`.
///
/// Times without an offset are in the zone of `now`. A date means the end of that day, and a time
/// in whole seconds the end of that second, so a time that `log` prints names that revision.
pub(crate) fn parse_when(text: &str, now: &ZonedDateTime) -> Result<Time> {
    let end_of =
        |day: Date| now.time_zone().to_timestamp(day.to_datetime(jiff::civil::Time::MAX)).ok();
    let end_of_second = |moment: Timestamp| match moment.subsec_nanosecond() {
        0 => moment.checked_add(Span::new().nanoseconds(999_999_999)).ok(),
        _ => Some(moment),
    };
    let moment = match text.trim() {
        "now" => Some(now.timestamp()),
        "today" => end_of(now.date()),
        "yesterday" => now.date().yesterday().ok().and_then(end_of),
        span if span.ends_with("ago") => span
            .parse()
            .ok()
            .and_then(|span: Span| now.checked_add(span).ok())
            .map(|t| t.timestamp()),
        date if !date.contains(['T', 't', ' ']) => date.parse().ok().and_then(end_of),
        time => {
            let local = || now.time_zone().to_timestamp(time.parse::<DateTime>().ok()?).ok();
            time.parse().ok().or_else(local).and_then(end_of_second)
        }
    };
    moment.map(Time::from).ok_or_else(|| {
        Error::not_found(format!("{} is not a date or time", quote(text.as_bytes())))
            .with_hint("write it like 2026-12-01, 2026-12-01T14:00, yesterday or `3 hours ago`")
    })
}
