//! Numbering imported commits, many to a transaction. What has been recorded outlives a kill.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::history::{History, Imported, PathEvents, Transaction};
use crate::object::{Commit, CommitId, Entry, Id, Sink, Source};
use crate::store::{Durability, Writer};

/// Snapshots wait for a transaction, so it is kept to some milliseconds.
const BATCH_COMMITS: usize = 1000;
/// The most work that an interruption wastes.
const BATCH_TIME: Duration = Duration::from_secs(5);

pub(in crate::git) struct Recorder<'a> {
    history: &'a History,
    writer: &'a Writer<'a>,
    batch: Vec<(CommitId, Option<PathEvents>)>,
    in_batch: HashSet<CommitId>,
    started: Instant,
    added: u64,
    /// Whether the import has stored data that the user had made the repository forget.
    has_met_forgotten: bool,
}

impl<'a> Recorder<'a> {
    pub fn new(history: &'a History, writer: &'a Writer<'a>) -> Self {
        let (batch, in_batch) = (Vec::new(), HashSet::new());
        Self {
            history,
            writer,
            batch,
            in_batch,
            started: Instant::now(),
            added: 0,
            has_met_forgotten: false,
        }
    }

    /// The id that an earlier import gave to a Git commit which has just been converted again.
    pub fn earlier(&mut self, git_id: Id) -> Result<Option<CommitId>> {
        Ok(match self.history.imported(git_id)? {
            None => None,
            Some(Imported::Kept(revision)) => Some(revision.id),
            Some(Imported::Forgotten(id)) => {
                // Its files are garbage now, and may be the very ones that were purged.
                if !std::mem::replace(&mut self.has_met_forgotten, true) {
                    self.history.store.request_scrub()?;
                }
                Some(id)
            }
        })
    }

    /// Makes `commit` the next revision.
    pub fn add(&mut self, commit: &Commit) -> Result<CommitId> {
        let id = self.writer.put_commit(commit)?;
        if self.in_batch.insert(id) {
            self.batch.push((id, self.events(commit)?));
        }
        if self.batch.len() >= BATCH_COMMITS || self.started.elapsed() > BATCH_TIME {
            self.save(Durability::Kill)?;
        }
        Ok(id)
    }

    /// Makes all durable, and says how many revisions were added.
    pub fn finish(mut self) -> Result<u64> {
        self.save(Durability::PowerLoss).map(|()| self.added)
    }

    /// `None` if a parent is not there to be read. The transaction then finds what stands in for it.
    fn events(&self, commit: &Commit) -> Result<Option<PathEvents>> {
        let root = |id: &CommitId| self.writer.commit(*id).ok().map(|parent| parent.root());
        let roots: Option<Vec<Entry>> = commit.parents.iter().map(root).collect();
        roots.map(|roots| PathEvents::new(self.writer, &roots, &commit.root())).transpose()
    }

    fn save(&mut self, durability: Durability) -> Result<()> {
        self.writer.flush()?;
        let mut transaction = Transaction::begin(self.history)?;
        self.added += self.batch.len() as u64;
        for (id, events) in self.batch.drain(..) {
            transaction.add_indexed(id, events)?;
        }
        self.in_batch.clear();
        self.started = Instant::now();
        transaction.commit_if_any(durability)
    }
}
