//! Which revisions a retention policy keeps, branch by branch and whatever their clocks said.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use jiff::SignedDuration;
use jiff::tz::Offset;

use super::policy::{DatedRevision, Rule};
use crate::error::Result;
use crate::history::index::ancestry::Follow;
use crate::history::revision::{RevNo, Revision};
use crate::history::runs::{Run, Runs};
use crate::history::tables::History;
use crate::progress::{Progress, Unit};

/// The revisions that are kept, each with the names of the rules that keep it.
type Retained = BTreeMap<RevNo, BTreeSet<&'static str>>;

/// Those of `revisions`, which are oldest first, that any of `rules` keeps. They apply to each branch's
/// history by itself, so that a busy branch cannot crowd out a quiet one, and then to the revisions on
/// no branch.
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

    let mut retained = Retained::new();
    let mut on_no_branch = all.clone();
    for branch in history.branches("") {
        progress.advance(0)?;
        let (name, head) = branch?;
        let run = Runs(&history.store).last(&name)?;
        let mut apply = |dates| apply_rules(rules, dates, run.as_ref(), &mut retained);
        let ancestry = history.ancestry(head, Follow::AllParents)?;
        apply(all.iter().filter(|it| ancestry.contains(it.number)).copied().collect());
        on_no_branch.retain(|revision| !ancestry.contains(revision.number));

        // A revision from a wrong clock must neither be taken for old, nor use up another's place.
        // Which dates are wrong is a guess, so all that any reading of them keeps is kept.
        let first_parents = history.ancestry(head, Follow::FirstParents)?;
        let line =
            Vec::from_iter(all.iter().filter(|it| first_parents.contains(it.number)).copied());
        let in_order = longest_in_order(&line);
        if in_order.len() < line.len() {
            apply(redated(&line, &in_order));
            apply(in_order);
        }
    }
    apply_rules(rules, on_no_branch, None, &mut retained);
    Ok(retained)
}

fn apply_rules(
    rules: &[Rule],
    mut revisions: Vec<DatedRevision>,
    run: Option<&Run>,
    retained: &mut Retained,
) {
    revisions.sort_by_key(|revision| Reverse((revision.time, revision.number)));
    for rule in rules {
        for number in rule.select(&revisions, run) {
            retained.entry(number).or_default().insert(rule.name());
        }
    }
}

/// The most revisions of a line whose times never go back.
fn longest_in_order(line: &[DatedRevision]) -> Vec<DatedRevision> {
    // Patience sorting. For each length, the position at which a sequence of it ends earliest.
    let mut ends: Vec<usize> = Vec::new();
    let mut predecessors = Vec::with_capacity(line.len());
    for (position, revision) in line.iter().enumerate() {
        let length = ends.partition_point(|end| line[*end].time <= revision.time);
        predecessors.push(length.checked_sub(1).map(|shorter| ends[shorter]));
        match ends.get_mut(length) {
            Some(end) => *end = position,
            None => ends.push(position),
        }
    }
    let backwards = std::iter::successors(ends.last().copied(), |later| predecessors[*later]);
    let mut sequence: Vec<_> = backwards.map(|position| line[position]).collect();
    sequence.reverse();
    sequence
}

/// `line`, with each revision that is not `in_order` dated like the one before it. A clock that is wrong for
/// a while still runs, so several in a row keep their distances, up to the next that is in order.
fn redated(line: &[DatedRevision], in_order: &[DatedRevision]) -> Vec<DatedRevision> {
    let mut redated: Vec<DatedRevision> = Vec::with_capacity(line.len());
    let mut last_wrong = None;
    for revision in line {
        let next = in_order.get(in_order.partition_point(|it| it.number < revision.number));
        if next.is_some_and(|next| next.number == revision.number) {
            redated.push(*revision);
            last_wrong = None;
            continue;
        }
        let before = *redated.last().or(next).unwrap_or(revision);
        let step =
            last_wrong.map_or(SignedDuration::ZERO, |last| revision.time.duration_since(last));
        // A step past the end of the calendar is none.
        let time = before.time.checked_add(step).unwrap_or(before.time).max(before.time);
        let time = next.map_or(time, |next| time.min(next.time));
        redated.push(DatedRevision { number: revision.number, time, ..before });
        last_wrong = Some(revision.time);
    }
    redated
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;

    #[test]
    fn a_date_that_is_out_of_order_gives_way_to_the_one_before() {
        let dated = |(number, second)| DatedRevision {
            number: RevNo(number),
            time: Timestamp::from_second(second).unwrap(),
            offset: Offset::UTC,
        };
        let line: Vec<_> = (1..).zip([10, 20, 999, 30, 0, 4, 40, 1, 3]).map(dated).collect();
        let in_order = longest_in_order(&line);
        assert_eq!(Vec::from_iter(in_order.iter().map(|it| it.number.0)), [1, 2, 4, 7]);
        let seconds =
            Vec::from_iter(redated(&line, &in_order).iter().map(|it| it.time.as_second()));
        assert_eq!(seconds, [10, 20, 20, 30, 30, 34, 40, 40, 42]);
    }
}
