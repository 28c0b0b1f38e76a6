//! Numbering imported commits, many to a transaction. A batch that is committed outlives a kill.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::error::Result;
use crate::history::{History, Imported, PathEvents, Transaction};
use crate::object::{Commit, CommitId, Id, Sink, Source};
use crate::store::{Durability, Writer};

/// Snapshots wait for a transaction, so it is kept to some milliseconds.
const MAX_BATCH_COMMITS: usize = 1000;
/// About the most work that an interruption wastes.
const MAX_BATCH_TIME: Duration = Duration::from_secs(5);

pub(in crate::git) struct RevisionBatcher<'a> {
    history: &'a History,
    writer: &'a Writer<'a>,
    batch: Vec<BatchedCommit>,
    ids_in_batch: HashSet<CommitId>,
    batch_started: Instant,
    revisions_added: u64,
    has_requested_scrub: bool,
}

struct BatchedCommit {
    id: CommitId,
    /// Worked out beforehand, to keep the transaction short.
    events: Option<PathEvents>,
}

impl<'a> RevisionBatcher<'a> {
    pub fn new(history: &'a History, writer: &'a Writer<'a>) -> Self {
        Self {
            history,
            writer,
            batch: Vec::new(),
            ids_in_batch: HashSet::new(),
            batch_started: Instant::now(),
            revisions_added: 0,
            has_requested_scrub: false,
        }
    }

    /// The id that an earlier import gave to a Git commit which has just been converted again.
    ///
    /// If its revision was forgotten, this has the next garbage collection scrub the store.
    pub fn imported_before(&mut self, git_id: Id) -> Result<Option<CommitId>> {
        match self.history.imported(git_id)? {
            None => Ok(None),
            Some(Imported::Kept(revision)) => Ok(Some(revision.id)),
            Some(Imported::Forgotten(id)) => {
                // Converting it has stored its files again, and they may be the very ones that
                // were purged.
                if !self.has_requested_scrub {
                    self.has_requested_scrub = true;
                    self.history.store.request_scrub()?;
                }
                Ok(Some(id))
            }
        }
    }

    /// Stores `commit`, which becomes the next revision when its batch is committed.
    pub fn add(&mut self, commit: &Commit) -> Result<CommitId> {
        let id = self.writer.put_commit(commit)?;
        if self.ids_in_batch.insert(id) {
            let events = self.path_events(commit)?;
            self.batch.push(BatchedCommit { id, events });
        }
        if self.batch.len() >= MAX_BATCH_COMMITS || self.batch_started.elapsed() > MAX_BATCH_TIME {
            // No sync yet. No ref names these revisions, and a new import redoes any that are lost.
            self.commit_batch(Durability::Kill)?;
        }
        Ok(id)
    }

    /// Commits the last batch durably, and says how many revisions were added in all.
    pub fn finish(mut self) -> Result<u64> {
        self.commit_batch(Durability::PowerLoss)?;
        Ok(self.revisions_added)
    }

    /// `None` if a parent cannot be read. The transaction then works the events out itself.
    fn path_events(&self, commit: &Commit) -> Result<Option<PathEvents>> {
        let mut parent_roots = Vec::new();
        for id in &commit.parents {
            // A forgotten parent may have been collected. If the parent is a revision, the
            // transaction reads it again and reports the error.
            let Ok(parent) = self.writer.commit(*id) else { return Ok(None) };
            parent_roots.push(parent.root());
        }
        PathEvents::new(self.writer, &parent_roots, &commit.root()).map(Some)
    }

    fn commit_batch(&mut self, durability: Durability) -> Result<()> {
        // The objects go first, so that a kill leaves no revision that lacks one.
        self.writer.flush()?;
        let mut transaction = Transaction::begin(self.history)?;
        self.revisions_added += self.batch.len() as u64;
        for BatchedCommit { id, events } in self.batch.drain(..) {
            transaction.add_revision(id, events)?;
        }
        self.ids_in_batch.clear();
        self.batch_started = Instant::now();
        transaction.commit_if_any(durability)
    }
}
