//! `dates/`: a folder for each UTC day, with a symlink for each revision that was made on it.

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;

use super::node::{Folder, Lister, Scope, ViewNode};
use crate::error::Result;
use crate::history::{RevNo, Revision};
use crate::object::{Name, Time};

const DAY_SECONDS: i64 = 24 * 60 * 60;

pub(super) struct Dates;

/// Days since 1970. Times beyond the calendar belong to its first or last day.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Day(i64);

/// Like `22.35.19Z_r42`.
pub(super) fn clock_name(time: Time, number: RevNo) -> String {
    format!("{}Z_r{number}", time.timestamp().strftime("%H.%M.%S"))
}

/// Like `2026-12-18`.
pub(super) fn day_name(time: Time) -> String {
    TimeZone::UTC.to_datetime(time.timestamp()).date().to_string()
}

/// The revision's number in a name that holds a [`clock_name`] and perhaps an extension.
pub(super) fn number_in(name: &Name) -> Option<RevNo> {
    let start = name.as_bytes().windows(3).position(|mark| mark == b"Z_r")? + 3;
    let digits = name.as_bytes()[start..].split(|byte| *byte == b'.').next()?;
    RevNo::parse(str::from_utf8(digits).ok()?)
}

impl Day {
    fn of(time: Time) -> Self {
        let secs = time.secs.clamp(Timestamp::MIN.as_second(), Timestamp::MAX.as_second());
        Self(secs.div_euclid(DAY_SECONDS))
    }

    fn first() -> Self {
        Self::of(Time::from_secs(i64::MIN))
    }

    fn parse(name: &Name) -> Option<Self> {
        let date: Date = str::from_utf8(name.as_bytes()).ok()?.parse().ok()?;
        Some(Self(date.duration_since(Date::constant(1970, 1, 1)).as_secs() / DAY_SECONDS))
    }

    fn start(self) -> Time {
        let is_first = self <= Self::first();
        Time::from_secs(if is_first { i64::MIN } else { self.0.saturating_mul(DAY_SECONDS) })
    }

    /// The first day from this one on that has a revision, and its name.
    fn next_used(self, scope: &Scope) -> Result<Option<(Self, Name)>> {
        match scope.history().dates_from(self.start()).next().transpose()? {
            Some((time, _)) if Self::of(time) >= self => {
                Ok(Some((Self::of(time), Name::new(day_name(time))?)))
            }
            _ => Ok(None),
        }
    }
}

impl Folder for Dates {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        let Some(day) = Day::parse(name) else { return Ok(None) };
        // Comparing the names also refuses other spellings of the day.
        match day.next_used(scope)? {
            Some((used, used_name)) if used_name == *name => Ok(Some(ViewNode::folder(used))),
            _ => Ok(None),
        }
    }

    /// Offsets count days from the start of the calendar.
    fn list(&self, scope: &Scope, mut offset: u64, add: &mut Lister) -> Result<()> {
        let origin = Day::first().0;
        while let Some((day, name)) =
            Day(origin.saturating_add_unsigned(offset)).next_used(scope)?
        {
            offset = day.0.abs_diff(origin) + 1;
            if !add(offset, &name, ViewNode::folder(day))? {
                break;
            }
        }
        Ok(())
    }
}

impl Folder for Day {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        let Some(number) = number_in(name) else { return Ok(None) };
        let Some(Revision { time, .. }) = scope.history().find(number)? else { return Ok(None) };
        if Self::of(time) != *self || clock_name(time, number).as_bytes() != name.as_bytes() {
            return Ok(None);
        }
        Ok(Some(scope.link_from(2, number, time)))
    }

    /// An entry's offset is its revision's number.
    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        let last = RevNo(u32::try_from(offset).unwrap_or(u32::MAX));
        let start = if offset == 0 { Some(self.start()) } else { scope.history().time_of(last)? };
        let Some(start) = start else { return Ok(()) };
        for row in scope.history().dates_after(start, last) {
            let (time, number) = row?;
            if Self::of(time) != *self {
                break;
            }
            let name = Name::new(clock_name(time, number))?;
            if !add(number.0.into(), &name, scope.link_from(2, number, time))? {
                break;
            }
        }
        Ok(())
    }
}
