//! Reading the table of revisions past damage, and checking what refers to it.

use crate::error::Result;
use crate::history::revision::{RevNo, Revision};
use crate::history::tables::History;

/// Every revision whose row can be read, in order. What is wrong with the others goes to `flaws`.
pub(crate) fn readable_revisions(history: &History, flaws: &mut Vec<String>) -> Vec<Revision> {
    let mut revisions = Vec::new();
    for row in history.revisions_from(RevNo(1)) {
        // A scan ends at damage, and lookups can go on past it. They report what they cannot read.
        let Ok(revision) = row else {
            look_up_the_rest(history, &mut revisions, flaws);
            break;
        };
        revisions.push(revision);
    }
    revisions
}

/// Adds the readable revisions that come after `revisions`, one number at a time.
fn look_up_the_rest(history: &History, revisions: &mut Vec<Revision>, flaws: &mut Vec<String>) {
    let first = revisions.last().map_or(1, |last| last.number.0 + 1);
    let last = highest_number(history).map_or(first, |last| last.0);
    let mut lost = Vec::new();
    for number in (first..=last).map(RevNo) {
        match history.find(number) {
            Ok(Some(revision)) => revisions.push(revision),
            Ok(None) => {}
            Err(error) => lost.push((number, error)),
        }
    }
    if let (Some((first, error)), Some((last, _))) = (lost.first(), lost.last()) {
        flaws.push(format!(
            "the records of revisions {first} to {last} cannot all be read: {error}"
        ));
    }
}

/// How far to look. If the counter is damaged too, the newest row that can be read stands for it.
fn highest_number(history: &History) -> Option<RevNo> {
    if let Ok(number) = history.last_number() {
        return Some(number);
    }
    let newest = history.revisions_back_from(RevNo::MAX).find_map(Result::ok)?;
    Some(newest.number)
}

/// Describes each reference and parent that leads to no revision. `revisions` are in order.
pub(crate) fn check_references(history: &History, revisions: &[Revision]) -> Vec<String> {
    let mut flaws = Vec::new();
    let branches = history.branches("").map(|row| {
        let (name, head) = row?;
        Ok((format!("the branch {name}"), head))
    });
    let tags = history.tags("").map(|row| -> Result<_> {
        let (name, tag) = row?;
        Ok((format!("the tag {name}"), tag.target))
    });
    for reference in branches.chain(tags) {
        match reference {
            Ok((what, number)) if is_absent(history, number) => flaws.push(dangling(&what, number)),
            Ok(_) => {}
            Err(error) => flaws.push(format!("a branch or tag cannot be read: {error}")),
        }
    }

    let is_listed = |number| revisions.binary_search_by_key(&number, |r| r.number).is_ok();
    for revision in revisions {
        for &number in revision.parents.iter().chain([&revision.run_start]) {
            if !is_listed(number) && is_absent(history, number) {
                flaws.push(dangling(&format!("revision {}", revision.number), number));
            }
        }
    }
    flaws
}

/// Whether there is surely no such revision now. One whose row cannot be read is not absent:
/// `readable_revisions` reports it.
pub(super) fn is_absent(history: &History, number: RevNo) -> bool {
    matches!(history.find(number), Ok(None))
}

fn dangling(what: &str, number: RevNo) -> String {
    format!("{what} refers to revision {number}, which does not exist")
}
