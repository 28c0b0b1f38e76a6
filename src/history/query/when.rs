//! The ways in which people write a moment.

use jiff::civil::{self, Date, DateTime};
use jiff::{Span, Timestamp, ZonedDateTime};

use crate::error::{Error, Result};
use crate::object::{Time, quote};

/// Reads a moment such as `2026-12-01`, `2026-12-01T14:00+01:00`, `yesterday` or `3 hours ago`.
///
/// Times without an offset are in the zone of `now`. A date means the end of that day, and a time
/// in whole seconds the end of that second, so a time that `log` prints names that revision.
pub(crate) fn parse_when(text: &str, now: &ZonedDateTime) -> Result<Time> {
    parse_edge(text, now, Edge::End)
}

/// Reads the start of a period, so a date means the start of that day. Git's `2.weeks` is a moment too.
pub(crate) fn parse_since(text: &str, now: &ZonedDateTime) -> Result<Time> {
    parse_bound(text, now, Edge::Start)
}

/// As `parse_since`, for the end of a period.
pub(crate) fn parse_until(text: &str, now: &ZonedDateTime) -> Result<Time> {
    parse_bound(text, now, Edge::End)
}

/// Which end of a day or a second is meant.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Edge {
    Start,
    End,
}

fn parse_bound(text: &str, now: &ZonedDateTime, edge: Edge) -> Result<Time> {
    parse_edge(text, now, edge).or_else(|error| {
        let span = text.trim().trim_end_matches("ago").replace('.', " ");
        parse_edge(&format!("{} ago", span.trim()), now, edge).map_err(|_| error)
    })
}

fn parse_edge(text: &str, now: &ZonedDateTime, edge: Edge) -> Result<Time> {
    // The parser's own error would speak of only one form, so the hint shows them all instead.
    let moment = parse_moment(text.trim(), now, edge).map_err(|_| {
        Error::not_found(format!("{} is not a date or time", quote(text.as_bytes())))
            .with_hint("write it like 2026-12-01, 2026-12-01T14:00, yesterday or `3 hours ago`")
    })?;
    Ok(moment.into())
}

fn parse_moment(text: &str, now: &ZonedDateTime, edge: Edge) -> Result<Timestamp, jiff::Error> {
    let time_of_day = if edge == Edge::End { civil::Time::MAX } else { civil::Time::MIN };
    let edge_of_day = |day: Date| now.time_zone().to_timestamp(day.to_datetime(time_of_day));
    match text {
        "now" => Ok(now.timestamp()),
        "today" => edge_of_day(now.date()),
        "yesterday" => edge_of_day(now.date().yesterday()?),
        // "ago" makes the span negative.
        span if span.ends_with("ago") => Ok(now.checked_add(span.parse::<Span>()?)?.timestamp()),
        date if !date.contains(['T', 't', ' ']) => edge_of_day(date.parse()?),
        time => match time.parse::<Timestamp>() {
            Ok(with_offset) => edge_of_second(with_offset, edge),
            Err(_) => {
                edge_of_second(now.time_zone().to_timestamp(time.parse::<DateTime>()?)?, edge)
            }
        },
    }
}

fn edge_of_second(moment: Timestamp, edge: Edge) -> Result<Timestamp, jiff::Error> {
    if edge == Edge::Start || moment.subsec_nanosecond() != 0 {
        return Ok(moment);
    }
    moment.checked_add(Span::new().nanoseconds(999_999_999))
}

#[cfg(test)]
mod tests {
    use jiff::tz::{TimeZone, offset};

    use super::*;

    fn parsed(text: &str) -> Result<String> {
        let now: Timestamp = "2026-03-10T12:00:00Z".parse().unwrap();
        let now = ZonedDateTime::new(now, TimeZone::fixed(offset(2)));
        Ok(parse_when(text, &now)?.timestamp().to_string())
    }

    #[test]
    fn a_day_or_a_second_means_its_end_in_the_local_zone() {
        let cases = [
            (" now ", "2026-03-10T12:00:00Z"),
            ("3 hours ago", "2026-03-10T09:00:00Z"),
            ("today", "2026-03-10T21:59:59.999999999Z"),
            ("yesterday", "2026-03-09T21:59:59.999999999Z"),
            ("2026-01-05", "2026-01-05T21:59:59.999999999Z"),
            ("2026-01-05 14:00", "2026-01-05T12:00:00.999999999Z"),
            ("2026-01-05T14:00-01:00", "2026-01-05T15:00:00.999999999Z"),
            ("2026-01-05T14:00:00.5Z", "2026-01-05T14:00:00.5Z"),
        ];
        for (text, expected) in cases {
            assert_eq!(parsed(text).unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn anything_else_is_refused_with_examples() {
        for text in ["", "soon", "ago", "3 hours", "2026-02-30", "2026-01-05T25:00"] {
            assert!(parsed(text).unwrap_err().hint().is_some(), "{text:?}");
        }
    }
}
