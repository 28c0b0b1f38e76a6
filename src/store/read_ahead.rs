//! Loading and hashing the groups that a reader is walking towards.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::background::Jobs;
use super::group::{Group, GroupNo};
use super::objects::Shared;
use crate::lock::{Mutex, Rank};

/// A reader that moves by no more than this many groups is taken to be walking through them.
const WALKING_STEP: u64 = 12;
/// How far ahead of such a reader groups are loaded, in bytes and in groups.
const REACH_BYTES: usize = 8 << 20;
const MAX_REACH: usize = 32;
/// That stretch is loaded in this many batches. The members of a batch are hashed side by side.
const BATCHES: u64 = 4;
/// The batches that each background thread takes on.
const BACKLOG: usize = 2;
/// After this many steps, a reader loads the batches that the background has no time for.
const LONG_WALK: u64 = 16;

pub(super) struct ReadAhead {
    jobs: Jobs,
    walk: Mutex<Walk>,
}

impl Default for ReadAhead {
    fn default() -> Self {
        Self { jobs: Jobs::default(), walk: Mutex::new(Rank::ReadAhead, Walk::default()) }
    }
}

#[derive(Default)]
struct Walk {
    at: u64,
    steps: u64,
    /// The last group that somebody has set out to load.
    claimed: u64,
}

impl ReadAhead {
    /// Notes that a reader has used this group, which takes `weight` bytes.
    pub fn follow(&self, shared: &Arc<Shared>, GroupNo(current): GroupNo, weight: usize) {
        let mut walk = self.walk.lock();
        match std::mem::replace(&mut walk.at, current).abs_diff(current) {
            0 => return,
            1..=WALKING_STEP => walk.steps += 1,
            _ => return walk.steps = 0,
        }
        let reach = (REACH_BYTES / weight.max(1)).clamp(1, MAX_REACH) as u64;
        let (horizon, batch) = (current + reach, reach.div_ceil(BATCHES));
        if !(current..=horizon + WALKING_STEP).contains(&walk.claimed) {
            walk.claimed = current;
        }
        while walk.claimed + batch <= horizon {
            let (shared, numbers) = (shared.clone(), walk.claimed + 1..=walk.claimed + batch);
            match self.jobs.offer(BACKLOG, move || load(&shared, numbers)) {
                None => walk.claimed += batch,
                Some(job) if walk.steps >= LONG_WALK => {
                    walk.claimed += batch;
                    drop(walk);
                    return job();
                }
                Some(_) => return,
            }
        }
    }
}

fn load(shared: &Shared, numbers: RangeInclusive<u64>) {
    // A reader that needs one of these groups will meet any error for itself.
    let groups: Vec<_> = numbers.filter_map(|number| shared.group(GroupNo(number)).ok()?).collect();
    Group::hash_ahead(&groups, shared.hash);
}
