//! The rules of a retention policy, and what each keeps of a list of dates. They are restic's.

use std::str::FromStr;

use jiff::tz::Offset;
use jiff::{Span, Timestamp};

use crate::error::{Error, Result};
use crate::history::revision::RevNo;
use crate::history::runs::Run;
use crate::object::Time;

const HOURS_PER_DAY: i64 = 24;

/// Keeps the newest revision of each `period`, as far back as `reach`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rule {
    pub period: Period,
    pub reach: Reach,
}

/// A length of calendar time, by the clock where each revision was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Period {
    /// Each revision is a period of its own.
    Revision,
    Hour,
    Day,
    Week,
    Month,
    Year,
}

/// How far back a rule reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// This many periods that have a revision.
    Count(u64),
    /// This long before the newest revision.
    Within(Age),
}

/// A duration such as `2y5m7d3h`. Months are kept apart, since their lengths differ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Age {
    months: i64,
    hours: i64,
}

/// A revision, with what is needed to tell the time that the clock showed where it was made.
#[derive(Clone, Copy)]
pub(super) struct DatedRevision {
    pub number: RevNo,
    pub time: Timestamp,
    pub offset: Offset,
}

impl Rule {
    pub fn keeps_nothing(&self) -> bool {
        match self.reach {
            Reach::Count(count) => count == 0,
            Reach::Within(age) => age == Age::default(),
        }
    }

    /// The rule with this name and this count or age, if there is one.
    pub fn parse(name: &str, value: &str) -> Option<Result<Self>> {
        for period in Period::ALL {
            let counted = Self { period, reach: Reach::Count(0) };
            let within = Self { period, reach: Reach::Within(Age::default()) };
            if counted.name() == name {
                return Some(parse_count(value).map(|it| Self { period, reach: Reach::Count(it) }));
            } else if within.name() == name {
                return Some(value.parse().map(|age| Self { period, reach: Reach::Within(age) }));
            }
        }
        None
    }

    /// The flag that asks for the rule, less its `--keep-`.
    pub(super) fn name(&self) -> &'static str {
        let (counted, within) = match self.period {
            Period::Revision => ("last", "within"),
            Period::Hour => ("hourly", "within-hourly"),
            Period::Day => ("daily", "within-daily"),
            Period::Week => ("weekly", "within-weekly"),
            Period::Month => ("monthly", "within-monthly"),
            Period::Year => ("yearly", "within-yearly"),
        };
        match self.reach {
            Reach::Count(_) => counted,
            Reach::Within(_) => within,
        }
    }

    /// The revisions that the rule keeps. `run` is the last one of their branch.
    pub(super) fn select(&self, newest_first: &[DatedRevision], run: Option<&Run>) -> Vec<RevNo> {
        let max_count = match self.reach {
            Reach::Count(count) => count,
            Reach::Within(_) => u64::MAX,
        };
        let cutoff = self.cutoff(newest_first, run);
        let mut kept = Vec::new();
        let mut last_period = None;
        for revision in newest_first {
            if kept.len() as u64 == max_count {
                break;
            }
            // An unchanged source makes no revision. So the newest one that is too old stands for
            // the runs from the cutoff until the next, and counts as if it were made then.
            let too_old = cutoff.filter(|cutoff| revision.time <= *cutoff);
            let time = too_old.unwrap_or(revision.time);
            let period = Some(self.period.of(&DatedRevision { time, ..*revision }));
            if period != last_period {
                kept.push(revision.number);
            }
            if too_old.is_some() {
                break;
            }
            last_period = period;
        }
        kept
    }

    /// The latest time that is too old for the rule, if any is.
    fn cutoff(&self, newest_first: &[DatedRevision], run: Option<&Run>) -> Option<Timestamp> {
        let Reach::Within(age) = self.reach else { return None };
        // One revision from a clock that ran ahead must not make all the others old.
        let now = Timestamp::now();
        let newest = newest_first.iter().find(|revision| revision.time <= now)?;
        // An age that reaches back past the start of the calendar leaves nothing too old.
        let before = |time| age.before(&DatedRevision { time, ..*newest }).ok();
        let at = |seconds| Time::from_secs(seconds).timestamp();
        let mut cutoff = before(newest.time)?;
        // A later run can reach further back: a month before 1 April is before one before 31 March.
        if let Some(date) = run.and_then(|run| run.last_success).map(at)
            && date > newest.time
        {
            cutoff = cutoff.min(before(date)?);
        }
        // Nor must a clock that is still ahead. What was young before a pause stays so, until the
        // runs after it span the whole age.
        if let Some(pause) = run.and_then(|run| run.pause)
            && (cutoff..=newest.time).contains(&at(pause.until))
        {
            cutoff = cutoff.min(before(at(pause.from))?);
        }
        Some(cutoff)
    }
}

/// Reads how many revisions or periods a rule keeps.
pub(crate) fn parse_count(text: &str) -> Result<u64> {
    match text {
        "unlimited" | "-1" => Ok(u64::MAX),
        _ => text.parse().map_err(|_| Error::usage("give a whole number, or `unlimited`")),
    }
}

impl Period {
    const ALL: [Self; 6] =
        [Self::Revision, Self::Hour, Self::Day, Self::Week, Self::Month, Self::Year];

    /// A value that two revisions share only if they are in the same period: a year, and a
    /// position in it.
    fn of(self, revision: &DatedRevision) -> (i16, i64) {
        let local = revision.offset.to_datetime(revision.time);
        let year = local.year();
        let day = i64::from(local.day_of_year());
        match self {
            Self::Revision => (0, revision.number.0.into()),
            Self::Hour => (year, day * HOURS_PER_DAY + i64::from(local.hour())),
            Self::Day => (year, day),
            Self::Week => {
                // The week of New Year is one week, and belongs to only one of its two years.
                let date = local.iso_week_date();
                (date.year(), date.week().into())
            }
            Self::Month => (year, local.month().into()),
            Self::Year => (year, 0),
        }
    }
}

impl Age {
    /// The moment this long before a revision. As in restic, a day that a month lacks spills into
    /// the next: a month before 31 March is 3 March.
    fn before(self, revision: &DatedRevision) -> Result<Timestamp, jiff::Error> {
        let local = revision.offset.to_datetime(revision.time);
        // Every month has a first day, so the months are taken off there and the days put back.
        let month = local.first_of_month().checked_sub(Span::new().try_months(self.months)?)?;
        let hours_into_month = HOURS_PER_DAY * i64::from(local.day() - 1) - self.hours;
        let moment = month.checked_add(Span::new().try_hours(hours_into_month)?)?;
        revision.offset.to_timestamp(moment)
    }
}

impl FromStr for Age {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid =
            || Error::usage("write years, months, weeks, days and hours like 1y6m, 2w, 30d or 12h");
        let text = text.trim();
        if text.is_empty() {
            return Err(invalid());
        }
        let is_unit = |c: char| !c.is_ascii_digit();
        let mut age = Self::default();
        for part in text.split_inclusive(is_unit) {
            let digits = part.trim_end_matches(is_unit);
            let count = i64::from(digits.parse::<u32>().map_err(|_| invalid())?);
            match &part[digits.len()..] {
                "y" => age.months += 12 * count,
                "m" => age.months += count,
                "w" => age.hours += 7 * HOURS_PER_DAY * count,
                "d" => age.hours += HOURS_PER_DAY * count,
                "h" => age.hours += count,
                _ => return Err(invalid()),
            }
        }
        Ok(age)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::runs::{Pause, RunOutcome};

    /// The positions, from 1, of those of `times` that the rule keeps. They are oldest first.
    fn kept(period: Period, reach: Reach, offset_hours: i8, times: &[&str]) -> Vec<u32> {
        kept_after(None, period, reach, offset_hours, times)
    }

    fn kept_after(
        run: Option<&Run>,
        period: Period,
        reach: Reach,
        offset_hours: i8,
        times: &[&str],
    ) -> Vec<u32> {
        let offset = jiff::tz::offset(offset_hours);
        let mut revisions = Vec::new();
        for (number, time) in (1..).zip(times) {
            let time = format!("{time}Z").parse().unwrap();
            revisions.push(DatedRevision { number: RevNo(number), time, offset });
        }
        revisions.reverse();
        Rule { period, reach }.select(&revisions, run).iter().rev().map(|number| number.0).collect()
    }

    fn within(age: &str) -> Reach {
        Reach::Within(age.parse().unwrap())
    }

    #[test]
    fn a_count_keeps_the_newest_of_each_period_that_has_a_revision() {
        let times = [
            "2019-06-01T10:00",
            "2019-12-29T10:00", // A Sunday.
            "2019-12-31T10:00",
            "2020-01-02T10:10",
            "2020-01-02T10:50",
            "2020-01-02T11:00",
        ];
        assert_eq!(kept(Period::Revision, Reach::Count(2), 0, &times), [5, 6]);
        assert_eq!(kept(Period::Hour, Reach::Count(3), 0, &times), [3, 5, 6]);
        assert_eq!(kept(Period::Day, Reach::Count(3), 0, &times), [2, 3, 6]);
        assert_eq!(kept(Period::Week, Reach::Count(2), 0, &times), [2, 6]);
        assert_eq!(kept(Period::Month, Reach::Count(9), 0, &times), [1, 3, 6]);
        assert_eq!(kept(Period::Year, Reach::Count(u64::MAX), 0, &times), [3, 6]);
        assert!(kept(Period::Day, Reach::Count(0), 0, &times).is_empty());
    }

    #[test]
    fn a_day_ends_by_the_clock_where_the_revision_was_made() {
        let times = ["2020-05-01T21:00", "2020-05-01T23:00"];
        assert_eq!(kept(Period::Day, Reach::Count(2), 0, &times), [2]);
        assert_eq!(kept(Period::Day, Reach::Count(2), 2, &times), [1, 2]);
    }

    #[test]
    fn a_month_before_the_end_of_march_is_in_march() {
        let times =
            ["2021-03-01T00:00", "2021-03-03T12:00", "2021-03-03T12:01", "2021-03-31T12:00"];
        assert_eq!(kept(Period::Revision, within("1m"), 0, &times), [2, 3, 4]);
        assert_eq!(kept(Period::Revision, within("99999y"), 0, &times), [1, 2, 3, 4]);
    }

    #[test]
    fn a_revision_from_the_future_makes_no_other_old() {
        let times =
            ["2019-01-01T00:00", "2020-01-01T00:00", "2020-01-10T00:00", "9000-01-01T00:00"];
        assert_eq!(kept(Period::Revision, within("1w"), 0, &times), [2, 3, 4]);
    }

    #[test]
    fn what_was_current_at_the_cutoff_stays_if_a_period_ended_with_it() {
        let times =
            ["2020-01-01T00:00", "2020-02-01T00:00", "2020-06-03T18:00", "2020-06-10T12:00"];
        assert_eq!(kept(Period::Revision, within("1w"), 0, &times), [2, 3, 4]);
        assert_eq!(kept(Period::Day, within("1w"), 0, &times), [3, 4]);
        assert_eq!(kept(Period::Day, within("8d"), 0, &times), [2, 3, 4]);
    }

    #[test]
    fn a_clock_that_has_jumped_ahead_makes_nothing_old() {
        let at = |time: &str| format!("{time}Z").parse::<Timestamp>().unwrap().as_second();
        let mut times = vec!["2010-01-01T00:00", "2010-01-02T00:00", "2010-02-01T00:00"];
        times.extend(["2010-02-02T00:00", "2020-01-01T00:00"]);
        let pause = Some(Pause { from: at(times[3]), until: at(times[4]) });
        let run = Run { time: 0, outcome: RunOutcome::Unfinished, last_success: None, pause };
        let kept =
            |times: &[&str]| kept_after(Some(&run), Period::Revision, within("1w"), 0, times);
        assert_eq!(kept(&times), [2, 3, 4, 5]);
        times.push("2020-01-09T00:00");
        assert_eq!(kept(&times), [5, 6]);
    }

    #[test]
    fn an_age_is_counts_with_units() {
        assert_eq!(" 1y6m2w3d4h ".parse::<Age>().unwrap(), Age { months: 18, hours: 17 * 24 + 4 });
        for bad in ["", "5", "d", "1s", "-1d", "1d 2h", "1dd", "4294967296h"] {
            assert!(bad.parse::<Age>().is_err(), "{bad:?}");
        }
    }
}
