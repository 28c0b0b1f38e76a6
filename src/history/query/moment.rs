//! Which revision a branch was at, at a given moment.

use crate::error::Result;
use crate::history::index::timeline::DatedRun;
use crate::history::revision::{RevNo, Revision};
use crate::history::tables::History;
use crate::object::Time;

/// The revision with the latest date up to `moment`, on the branch whose head is now `head`. So one
/// that a wrong clock has dated too early hides no other. From `now` on, the head's date does not matter
/// unless it is still to come.
pub(crate) fn revision_at(
    history: &History,
    head: RevNo,
    moment: Time,
    now: Time,
) -> Result<Option<Revision>> {
    if moment >= now
        && let Some(head) = history.find(head)?
        && head.time <= moment
    {
        return Ok(Some(head));
    }
    let mut latest = None;
    for run in history.timeline(head)?.runs().iter().filter(|run| run.begins <= moment) {
        let found = match run.ends <= moment {
            true => Some((run.ends, run.last)),
            false => bisect(history, run, moment)?.map(|found| (found.time, found.number)),
        };
        latest = latest.max(found);
    }
    match latest {
        Some((_, number)) => history.find(number),
        None => Ok(None),
    }
}

/// The last revision of `run` that is no later than `moment`.
fn bisect(history: &History, run: &DatedRun, moment: Time) -> Result<Option<Revision>> {
    // `found` is the best answer below `low`, and there is none from `high` up.
    let mut found = None;
    let mut low = run.first.0;
    let mut high = run.last.0 + 1;
    while low < high {
        let middle = RevNo(low.midpoint(high));
        // The middle may be forgotten, so the first revision from there on stands for it.
        match history.revisions_from(middle).next().transpose()? {
            Some(next) if next.number.0 < high && next.time <= moment => {
                low = next.number.0 + 1;
                found = Some(next);
            }
            _ => high = middle.0,
        }
    }
    Ok(found)
}
