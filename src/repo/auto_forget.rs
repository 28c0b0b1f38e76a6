//! The setting `auto-forget`: thinning timed snapshots, and giving their space back.

use std::time::{Duration, Instant};

use jiff::tz::TimeZone;

use super::caller::Caller;
use super::compact::{CompactMode, compact};
use super::forget::{Candidates, Forgetting, RetentionPolicy, forget};
use super::open::Repo;
use crate::error::{Context, Result};
use crate::history::RevNo;
use crate::progress::Progress;

/// After compacting, it rests for this many times as long as that took.
const REST_FACTOR: u32 = 3;
/// Each second past `QUICK` adds this many more, so a large repository is compacted seldom.
const LONG_REST_FACTOR: u32 = 50;
const QUICK: Duration = Duration::from_secs(2);

/// What one mount remembers from one round to the next.
#[derive(Default)]
pub(crate) struct AutoForget {
    /// The newest revision when the policy was last applied.
    applied_at: Option<RevNo>,
    /// Revisions have been forgotten since the last `compact`.
    has_garbage: bool,
    rests_until: Option<Instant>,
}

impl AutoForget {
    /// Does what is due, by the settings as they are now.
    pub fn run(&mut self, repo: &Repo, progress: &dyn Progress) -> Result<()> {
        let config = repo.config()?;
        if !config.auto_forget {
            return Ok(());
        }
        let newest = repo.history.revisions_back_from(RevNo::MAX).next().transpose()?;
        let newest = newest.map(|revision| revision.number);
        if newest != self.applied_at {
            let policy = RetentionPolicy::new(config.keep)?;
            let caller = Caller { mount: None, zone: TimeZone::system(), progress };
            let forgotten = forget(repo, &caller, Forgetting::Policy(&policy, Candidates::Timed))?;
            self.has_garbage |= !forgotten.numbers.is_empty();
            self.applied_at = newest;
        }
        let started = Instant::now();
        if !self.has_garbage || self.rests_until.is_some_and(|until| started < until) {
            return Ok(());
        }
        let compacted = compact(repo, CompactMode::Usual, progress).context(|| "cannot compact");
        let took = started.elapsed();
        let rest = REST_FACTOR * took + LONG_REST_FACTOR * took.saturating_sub(QUICK);
        self.rests_until = Some(Instant::now() + rest);
        self.has_garbage = compacted.is_err();
        compacted?.collected.unreadable.map_or(Ok(()), Err)
    }
}
