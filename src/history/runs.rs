//! The last snapshot that was tried on each branch, whether or not it made a revision.
//!
//! These rows are the repository's own, and go to no replica. A change survives a kill at once, and a
//! power cut after the next durable write.

use serde::{Deserialize, Serialize};

use super::refs::RefName;
use super::revision::{RevNo, Revision};
use crate::error::{Error, Result};
use crate::object::Time;
use crate::store::{Batch, Durability, Store, Table};

const RUN_PREFIX: &[u8] = b"run ";
const CLAIM_PREFIX: &[u8] = b"claimed ";
/// Longer than a monthly job waits, in seconds.
const MIN_PAUSE: i64 = 35 * 86_400;

/// Times are in seconds since 1970.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Run {
    /// By the machine's clock.
    pub time: i64,
    pub outcome: RunOutcome,
    /// The date of the last run that stored its source or found it unchanged.
    pub last_success: Option<i64>,
    /// The latest one.
    pub pause: Option<Pause>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum RunOutcome {
    /// It is still going, or its process has died.
    Unfinished,
    Committed(RevNo),
    Unchanged(RevNo),
    /// The revision lacks some paths of the source.
    Incomplete(RevNo),
    Failed(String),
}

/// A long time between two runs: the machine was off, or its clock has jumped ahead.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Pause {
    pub from: i64,
    pub until: i64,
}

impl RunOutcome {
    pub fn revision(&self) -> Option<RevNo> {
        match self {
            Self::Committed(number) | Self::Unchanged(number) | Self::Incomplete(number) => {
                Some(*number)
            }
            Self::Unfinished | Self::Failed(_) => None,
        }
    }
}

pub(crate) struct Runs<'a>(pub &'a Store);

impl Runs<'_> {
    pub fn last(&self, branch: &RefName) -> Result<Option<Run>> {
        Ok(self.0.get_raw(Table::State, &run_key(branch))?.and_then(|row| decode(&row)))
    }

    pub fn all(&self) -> Result<Vec<(RefName, Run)>> {
        let mut runs = Vec::new();
        for row in self.0.scan(Table::State, RUN_PREFIX) {
            let (key, value) = row?;
            if let Some(run) = decode(&value) {
                runs.push((RefName::from_key(&key[RUN_PREFIX.len()..])?, run));
            }
        }
        Ok(runs)
    }

    /// `started` is by the machine's clock, and `date` is the one that the snapshot was given.
    pub fn record(
        &self,
        branch: &RefName,
        started: Time,
        date: Option<Time>,
        outcome: RunOutcome,
    ) -> Result<()> {
        let time = started.secs;
        let last = self.last(branch)?;
        let pause = last.as_ref().and_then(|last| match time.saturating_sub(last.time) {
            MIN_PAUSE.. => Some(Pause { from: last.time, until: time }),
            _ => last.pause,
        });
        let last_success = match outcome.revision() {
            Some(_) => Some(date.unwrap_or(started).secs),
            None => last.and_then(|last| last.last_success),
        };
        let row = serde_json::to_vec(&Run { time, outcome, last_success, pause });
        let mut batch = Batch::default();
        batch.put(Table::State, &run_key(branch), &row.map_err(Error::failed)?);
        self.0.write(batch, Durability::Kill)
    }

    pub fn remove(&self, branch: &RefName) -> Result<()> {
        if self.last(branch)?.is_none() {
            return Ok(());
        }
        let mut batch = Batch::default();
        batch.delete(Table::State, &run_key(branch));
        self.0.write(batch, Durability::Kill)
    }

    /// Durably notes that a person has asked for a snapshot, and been given this timed one.
    pub fn claim(&self, revision: &Revision) -> Result<()> {
        if self.is_claimed(revision)? {
            return Ok(());
        }
        let mut batch = Batch::default();
        batch.put(Table::State, &claim_key(revision), &[]);
        self.0.write(batch, Durability::PowerLoss)
    }

    pub fn is_claimed(&self, revision: &Revision) -> Result<bool> {
        Ok(self.0.get_raw(Table::State, &claim_key(revision))?.is_some())
    }
}

/// A row with an outcome that only a later release knows counts as no run.
fn decode(row: &[u8]) -> Option<Run> {
    serde_json::from_slice(row).ok()
}

fn run_key(branch: &RefName) -> Vec<u8> {
    [RUN_PREFIX, branch.key()].concat()
}

/// By time, which a purge keeps when it gives a revision another number and id.
fn claim_key(revision: &Revision) -> Vec<u8> {
    [CLAIM_PREFIX, &revision.time.as_nanos().to_be_bytes()].concat()
}
