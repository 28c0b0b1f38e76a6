//! Loading and hashing the groups that a reader is walking towards.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::background::Jobs;
use super::group::Group;
use super::index::GroupNo;
use super::shared::Shared;
use crate::lock::{Mutex, Rank};

/// A reader that moves by no more than this many groups is taken to be walking through them.
const WALKING_STEP: u64 = 12;
/// How far ahead of such a reader groups are loaded, in bytes and in groups.
const WINDOW_BYTES: usize = 8 << 20;
const MAX_WINDOW_GROUPS: usize = 32;
/// That window is loaded in this many batches. The members of a batch are hashed side by side.
const BATCHES: u64 = 4;
/// The batches that each background thread takes on.
const BACKLOG: usize = 2;
/// After this many steps, a reader loads the batches that the background has no time for.
const LONG_WALK: u64 = 16;

/// It follows one walk. Readers that take turns in distant groups get no read-ahead.
pub(super) struct ReadAhead {
    jobs: Jobs,
    walk: Mutex<ReaderWalk>,
}

impl Default for ReadAhead {
    fn default() -> Self {
        Self { jobs: Jobs::default(), walk: Mutex::new(Rank::ReadAhead, ReaderWalk::default()) }
    }
}

#[derive(Default)]
struct ReaderWalk {
    /// The group that was used last.
    at: u64,
    /// The short moves since the last jump.
    steps: u64,
    /// The last group that somebody has set out to load.
    claimed: u64,
}

impl ReadAhead {
    /// Whether a reader that goes to this group seems not to be walking.
    pub fn is_jump(&self, group: GroupNo) -> bool {
        let walk = self.walk.lock();
        let longest_step = if walk.steps == 0 { 0 } else { WALKING_STEP };
        walk.at.abs_diff(group.0) > longest_step
    }

    /// Notes that a reader has used this group, which takes `weight` bytes.
    pub fn follow(&self, shared: &Arc<Shared>, group: GroupNo, weight: usize) {
        let current = group.0;
        let mut walk = self.walk.lock();
        let distance = walk.at.abs_diff(current);
        walk.at = current;
        if distance == 0 {
            return;
        }
        if distance > WALKING_STEP {
            walk.steps = 0;
            return;
        }
        walk.steps += 1;
        // A reader that jumps about lands nearby now and then.
        if walk.steps == 1 {
            return;
        }

        let window = (WINDOW_BYTES / weight.max(1)).clamp(1, MAX_WINDOW_GROUPS) as u64;
        let window_end = current + window;
        let batch = window.div_ceil(BATCHES);
        // The claims are behind the reader, or belong to a walk elsewhere.
        if !(current..=window_end + WALKING_STEP).contains(&walk.claimed) {
            walk.claimed = current;
        }
        while walk.claimed + batch <= window_end {
            let shared = shared.clone();
            let numbers = walk.claimed + 1..=walk.claimed + batch;
            match self.jobs.offer(BACKLOG, move || load(&shared, numbers)) {
                None => walk.claimed += batch,
                Some(job) if walk.steps >= LONG_WALK => {
                    walk.claimed += batch;
                    // Other readers must not wait for this one's loading.
                    drop(walk);
                    job();
                    return;
                }
                Some(_) => return,
            }
        }
    }
}

fn load(shared: &Shared, numbers: RangeInclusive<u64>) {
    let mut groups = Vec::new();
    for number in numbers {
        // A reader that needs one of these groups will meet any error for itself.
        if let Ok(Some(group)) = shared.group(GroupNo(number)) {
            groups.push(group);
        }
    }
    Group::hash_ahead(&groups, shared.hash);
}
