//! Which revision a branch was at, at a given moment.

use std::sync::Arc;

use super::ancestry::Descent;
use super::{History, RevNo, Revision};
use crate::error::Result;
use crate::object::Time;

/// The runs along a line of first parents that begin before all the later ones do, newest first.
pub(super) type Timeline = Arc<[Run]>;

pub(super) struct Run {
    /// The time of its first revision. Within a run, time never goes back.
    begins: Time,
    first: RevNo,
    last: RevNo,
}

/// The newest revision, as of `moment`, of the branch whose head is now `head`. Where a clock
/// was set back, the order of the revisions counts and not that of their times.
pub(crate) fn revision_at(
    history: &History,
    head: RevNo,
    moment: Time,
) -> Result<Option<Revision>> {
    if let Some(head) = history.find(head)?.filter(|head| head.time <= moment) {
        return Ok(Some(head));
    }
    let timeline = timeline(history, head)?;
    let run = timeline.get(timeline.partition_point(|run| run.begins > moment));
    run.map_or(Ok(None), |run| bisect(history, run, moment))
}

fn timeline(history: &History, head: RevNo) -> Result<Timeline> {
    let key = (head, history.changed());
    if let Some(known) = history.timelines.get(&key) {
        return Ok(known);
    }
    let (mut runs, mut records) = (Vec::<Run>::new(), Descent::new(&history.store));
    let mut next = records.get(head)?;
    while let Some(newest) = next {
        let last = newest.number;
        let oldest =
            if newest.run_start < last { records.get(newest.run_start)? } else { Some(newest) };
        let Some(Revision { number: first, time: begins, parents, .. }) = oldest else { break };
        if runs.last().is_none_or(|later| begins < later.begins) {
            runs.push(Run { begins, first, last });
        }
        next = parents.first().map_or(Ok(None), |parent| records.get(*parent))?;
    }
    let timeline = Timeline::from(runs);
    history.timelines.insert(key, timeline.clone(), 128 + size_of_val(&*timeline));
    Ok(timeline)
}

/// The last revision of `run` that is no later than `moment`. Some numbers may be forgotten.
fn bisect(history: &History, run: &Run, moment: Time) -> Result<Option<Revision>> {
    let (mut found, mut low, mut high) = (None, run.first.0, run.last.0 + 1);
    while low < high {
        let middle = RevNo(low.midpoint(high));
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
