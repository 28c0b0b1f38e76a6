//! Which revisions a retention policy keeps. The rules are restic's.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

use jiff::tz::Offset;
use jiff::{Span, Timestamp};

use crate::error::{Error, Result};
use crate::history::index::ancestry::Follow;
use crate::history::revision::{RevNo, Revision};
use crate::history::tables::History;
use crate::progress::{Progress, Unit};

const HOURS_PER_DAY: i64 = 24;

/// Keeps the newest revision of each `period`, as far back as `reach`.
#[derive(Clone, Copy, Debug)]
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
#[derive(Clone, Copy, Debug)]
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
struct DatedRevision {
    number: RevNo,
    time: Timestamp,
    offset: Offset,
}

/// The revisions that are kept, each with the names of the rules that keep it.
type Retained = BTreeMap<RevNo, BTreeSet<&'static str>>;

/// The revisions that any of `rules` keeps. They apply to each branch's history by itself, so
/// that a busy branch cannot crowd out a quiet one, and then to the revisions on no branch.
pub(crate) fn retained_revisions(
    history: &History,
    revisions: &[Revision],
    rules: &[Rule],
    progress: &dyn Progress,
) -> Result<Retained> {
    progress.stage("Applying the policy", Unit::Items, Some(revisions.len() as u64));
    let mut all = Vec::new();
    for revision in revisions {
        progress.advance(1)?;
        // A commit may claim an offset that no clock has, and must not stop `forget` by that.
        let offset =
            Offset::from_seconds(history.commit(revision)?.utc_offset).unwrap_or(Offset::UTC);
        let time = revision.time.timestamp();
        all.push(DatedRevision { number: revision.number, time, offset });
    }
    all.sort_by_key(|revision| Reverse((revision.time, revision.number)));

    let mut retained = Retained::new();
    let mut on_no_branch: Vec<&DatedRevision> = all.iter().collect();
    for branch in history.branches("") {
        progress.advance(0)?;
        let (_, head) = branch?;
        let ancestry = history.ancestry(head, Follow::AllParents)?;
        let on_branch: Vec<&DatedRevision> =
            all.iter().filter(|revision| ancestry.contains(revision.number)).collect();
        apply_rules(rules, &on_branch, &mut retained);
        on_no_branch.retain(|revision| !ancestry.contains(revision.number));
    }
    apply_rules(rules, &on_no_branch, &mut retained);
    Ok(retained)
}

fn apply_rules(rules: &[Rule], newest_first: &[&DatedRevision], retained: &mut Retained) {
    for rule in rules {
        for number in rule.select(newest_first) {
            retained.entry(number).or_default().insert(rule.name());
        }
    }
}

impl Rule {
    pub fn keeps_nothing(&self) -> bool {
        match self.reach {
            Reach::Count(count) => count == 0,
            Reach::Within(age) => age == Age::default(),
        }
    }

    /// The flag that asks for the rule, less its `--keep-`.
    fn name(&self) -> &'static str {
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

    /// The revisions that the rule keeps.
    fn select(&self, newest_first: &[&DatedRevision]) -> Vec<RevNo> {
        let max_count = match self.reach {
            Reach::Count(count) => count,
            Reach::Within(_) => u64::MAX,
        };
        let cutoff = self.cutoff(newest_first);
        let mut kept = Vec::new();
        let mut last_period = None;
        for revision in newest_first {
            let is_too_old = cutoff.is_some_and(|cutoff| revision.time <= cutoff);
            if is_too_old || kept.len() as u64 == max_count {
                break;
            }
            let period = Some(self.period.of(revision));
            if period != last_period {
                kept.push(revision.number);
            }
            last_period = period;
        }
        kept
    }

    /// The latest time that is too old for the rule, if any is.
    fn cutoff(&self, newest_first: &[&DatedRevision]) -> Option<Timestamp> {
        let Reach::Within(age) = self.reach else { return None };
        // One revision from a clock that ran ahead must not make all the others old.
        let now = Timestamp::now();
        let newest = newest_first.iter().find(|revision| revision.time <= now)?;
        // An age that reaches back past the start of the calendar leaves nothing too old.
        age.before(newest).ok()
    }
}

impl Period {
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

    /// The positions, from 1, of those of `times` that the rule keeps. They are oldest first.
    fn kept(period: Period, reach: Reach, offset_hours: i8, times: &[&str]) -> Vec<u32> {
        let offset = jiff::tz::offset(offset_hours);
        let mut revisions = Vec::new();
        for (number, time) in (1..).zip(times) {
            let time = format!("{time}Z").parse().unwrap();
            revisions.push(DatedRevision { number: RevNo(number), time, offset });
        }
        let newest_first: Vec<_> = revisions.iter().rev().collect();
        Rule { period, reach }.select(&newest_first).iter().rev().map(|number| number.0).collect()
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
        assert_eq!(kept(Period::Revision, within("1m"), 0, &times), [3, 4]);
        assert_eq!(kept(Period::Revision, within("99999y"), 0, &times), [1, 2, 3, 4]);
    }

    #[test]
    fn a_revision_from_the_future_makes_no_other_old() {
        let times =
            ["2020-01-01T00:00", "2020-01-09T00:00", "2020-01-10T00:00", "9000-01-01T00:00"];
        assert_eq!(kept(Period::Revision, within("1w"), 0, &times), [2, 3, 4]);
    }

    #[test]
    fn an_age_is_counts_with_units() {
        assert_eq!(" 1y6m2w3d4h ".parse::<Age>().unwrap(), Age { months: 18, hours: 17 * 24 + 4 });
        for bad in ["", "5", "d", "1s", "-1d", "1d 2h", "1dd", "4294967296h"] {
            assert!(bad.parse::<Age>().is_err(), "{bad:?}");
        }
    }
}
