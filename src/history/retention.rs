//! Which revisions a retention policy keeps. The rules are restic's.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

use jiff::civil::DateTime;
use jiff::tz::Offset;
use jiff::{Span, Timestamp};

use super::{Follow, History, RevNo, Revision};
use crate::error::{Error, Result};
use crate::progress::{Progress, Unit};

/// A length of calendar time, of which a rule keeps the newest revision.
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

#[derive(Clone, Copy, Debug)]
pub(crate) struct Rule {
    pub period: Period,
    pub reach: Reach,
}

/// A duration such as `2y5m7d3h`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Age {
    months: i64,
    hours: i64,
}

/// A revision, with the time that the clock showed where it was made.
struct Dated {
    number: RevNo,
    time: Timestamp,
    offset: Offset,
}

/// The revisions that any of `rules` keeps. They apply to each branch's history by itself, so
/// that a busy branch cannot crowd out a quiet one, and then to the revisions on no branch.
pub(crate) fn retained_revisions(
    history: &History,
    revisions: &[Revision],
    rules: &[Rule],
    progress: &dyn Progress,
) -> Result<BTreeMap<RevNo, BTreeSet<&'static str>>> {
    progress.stage("Applying the policy", Unit::Items, Some(revisions.len() as u64));
    let dated = |revision: &Revision| {
        progress.advance(1)?;
        let offset =
            Offset::from_seconds(history.commit(revision)?.utc_offset).unwrap_or(Offset::UTC);
        Ok(Dated { number: revision.number, time: revision.time.timestamp(), offset })
    };
    let mut all: Vec<Dated> = revisions.iter().map(dated).collect::<Result<_>>()?;
    all.sort_by_key(|revision| Reverse((revision.time, revision.number)));

    let mut kept = BTreeMap::<_, BTreeSet<_>>::new();
    let mut apply = |line: &[&Dated]| {
        for rule in rules {
            rule.select(line)
                .for_each(|number| _ = kept.entry(number).or_default().insert(rule.name()));
        }
    };
    let mut on_no_branch: Vec<&Dated> = all.iter().collect();
    for branch in history.branches("") {
        progress.advance(0)?;
        let ancestry = history.ancestry(branch?.1, Follow::AllParents)?;
        apply(
            &all.iter().filter(|revision| ancestry.contains(revision.number)).collect::<Vec<_>>(),
        );
        on_no_branch.retain(|revision| !ancestry.contains(revision.number));
    }
    apply(&on_no_branch);
    Ok(kept)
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
        if matches!(self.reach, Reach::Count(_)) { counted } else { within }
    }

    /// `line` is newest first.
    fn select(&self, line: &[&Dated]) -> impl Iterator<Item = RevNo> {
        let (count, after) = match self.reach {
            Reach::Count(count) => (usize::try_from(count).unwrap_or(usize::MAX), None),
            Reach::Within(age) => {
                // One revision from a clock that ran ahead must not make all the others old.
                let now = Timestamp::now();
                (
                    usize::MAX,
                    line.iter()
                        .find(|newest| newest.time <= now)
                        .and_then(|newest| age.before(newest)),
                )
            }
        };
        let mut last = None;
        line.iter()
            .take_while(move |revision| after.is_none_or(|after| revision.time > after))
            .filter(move |revision| {
                let period = self.period.of(revision);
                last.replace(period) != Some(period)
            })
            .take(count)
            .map(|revision| revision.number)
    }
}

impl Period {
    /// A value that two revisions share only if they are in the same period.
    fn of(self, revision: &Dated) -> (i16, i64) {
        let local = revision.offset.to_datetime(revision.time);
        let (year, day) = (local.year(), i64::from(local.day_of_year()));
        match self {
            Self::Revision => (0, revision.number.0.into()),
            Self::Hour => (year, day * 24 + i64::from(local.hour())),
            Self::Day => (year, day),
            Self::Week => (local.iso_week_date().year(), local.iso_week_date().week().into()),
            Self::Month => (year, local.month().into()),
            Self::Year => (year, 0),
        }
    }
}

impl Age {
    /// The moment this long before a revision, unless that is before the calendar begins. As in
    /// restic, a day that a month lacks spills into the next: a month before 31 March is 3 March.
    fn before(self, revision: &Dated) -> Option<Timestamp> {
        let local: DateTime = revision.offset.to_datetime(revision.time);
        let month =
            local.first_of_month().checked_sub(Span::new().try_months(self.months).ok()?).ok()?;
        let hours = Span::new().try_hours(24 * i64::from(local.day() - 1) - self.hours).ok()?;
        revision.offset.to_timestamp(month.checked_add(hours).ok()?).ok()
    }
}

impl FromStr for Age {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let invalid =
            || Error::usage("write years, months, weeks, days and hours like 1y6m, 2w, 30d or 12h");
        let mut parts = text.trim().split_inclusive(|c: char| !c.is_ascii_digit()).peekable();
        parts.peek().ok_or_else(invalid)?;
        parts.try_fold(Self::default(), |Self { months, hours }, part| {
            let digits = part.trim_end_matches(|c: char| !c.is_ascii_digit());
            let count = i64::from(digits.parse::<u32>().map_err(|_| invalid())?);
            let (more_months, more_hours) = match &part[digits.len()..] {
                "y" => (12, 0),
                "m" => (1, 0),
                "w" => (0, 7 * 24),
                "d" => (0, 24),
                "h" => (0, 1),
                _ => return Err(invalid()),
            };
            Ok(Self { months: months + count * more_months, hours: hours + count * more_hours })
        })
    }
}
