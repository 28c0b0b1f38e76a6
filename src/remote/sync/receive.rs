//! Taking in revisions. Their objects are fetched, rehashed and stored before history changes.
//!
//! So a failure or a crash while fetching leaves only objects that nothing refers to. A lazy clone
//! fetches the commits alone.

use rustc_hash::{FxHashMap, FxHashSet};

use super::walk::{ObjectVisitor, walk};
use crate::error::{Context, Result};
use crate::history::{History, PathEvents, Transaction};
use crate::object::{CommitId, Id, Object, ObjectKind, Part, Sink, Source, malformed};
use crate::progress::{Progress, Unit};
use crate::remote::index::{ObjectLocation, RemoteIndex, in_no_pack};
use crate::remote::pack::table::PackedCommit;
use crate::store::{Durability, Store, Writer};

/// Bounds how long a snapshot may have to wait for the transaction's lock.
const REVISIONS_PER_TRANSACTION: usize = 256;
/// A tree is compared with those of this many of its commit's parents.
const MAX_BASE_PARENTS: usize = 2;

/// Commits that the repository has never had, on their way in.
pub(crate) struct IncomingCommits<'a> {
    history: &'a History,
    index: &'a RemoteIndex,
    progress: &'a dyn Progress,
    /// Keeps what has been fetched from garbage collection, until revisions refer to it.
    writer: Writer<'a>,
    /// Parents first.
    commits: Vec<PackedCommit>,
    /// For each of `commits`.
    is_bare: FxHashMap<CommitId, bool>,
}

impl<'a> IncomingCommits<'a> {
    /// Fetches the commits alone. One that was forgotten here still has its number, and stays away.
    pub fn fetch(
        history: &'a History,
        index: &'a RemoteIndex,
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        let writer = history.store.writer();
        let mut commits = Vec::new();
        let mut locations = Vec::new();
        for commit in index.commits() {
            if history.number_of(commit.id)?.is_none() {
                let id = commit.id.0;
                locations.push(index.locate(id)?.ok_or_else(|| in_no_pack(id))?);
                commits.push(commit);
            }
        }
        let is_bare = commits.iter().map(|commit| (commit.id, commit.is_bare)).collect();
        let mut incoming = Self { history, index, progress, writer, commits, is_bare };
        incoming.fetch_and_store(locations, ObjectKind::Commit, "Receiving revisions")?;
        incoming.sort_parents_first()?;
        Ok(incoming)
    }

    /// Fetches whatever the trees need and the repository lacks: first pages, then chunks in bulk.
    pub fn fetch_trees(&self) -> Result<()> {
        self.progress.stage("Receiving directories", Unit::Items, None);
        let source = StoreOrPacks { store: &self.history.store, index: self.index };
        let mut fetcher = PageFetcher {
            source,
            writer: &self.writer,
            progress: self.progress,
            seen: FxHashSet::default(),
            missing_chunks: Vec::new(),
        };
        for incoming in self.commits.iter().filter(|commit| !commit.is_bare) {
            let commit = self.writer.commit(incoming.id)?;
            let mut bases = Vec::new();
            for parent in commit.parents.iter().take(MAX_BASE_PARENTS) {
                if self.has_tree(*parent)? {
                    bases.push(Part::dir(self.writer.commit(*parent)?.tree));
                }
            }
            walk(&source, Part::dir(commit.tree), &bases, &mut fetcher)?;
        }
        self.fetch_and_store(fetcher.missing_chunks, ObjectKind::Chunk, "Receiving files")
    }

    /// Durably numbers the commits, and returns how many revisions that made.
    pub fn add_to_history(self) -> Result<usize> {
        // The objects are written before any revision that refers to them. Parents go first, so a
        // crash leaves a history with no gaps, and the next sync adds the rest.
        self.writer.flush()?;
        self.progress.stage("Adding revisions", Unit::Items, Some(self.commits.len() as u64));
        for run in self.commits.chunk_by(|a, b| a.is_bare == b.is_bare) {
            for batch in run.chunks(REVISIONS_PER_TRANSACTION) {
                if batch[0].is_bare {
                    self.add_forgotten(batch)?;
                } else {
                    self.add_revisions(batch)?;
                }
                self.progress.advance(batch.len() as u64)?;
            }
        }
        if !self.commits.is_empty() {
            self.history.store.sync()?;
        }
        Ok(self.commits.iter().filter(|commit| !commit.is_bare).count())
    }

    fn add_forgotten(&self, commits: &[PackedCommit]) -> Result<()> {
        for commit in commits {
            Transaction::begin(self.history)?.add_forgotten(commit.id)?;
        }
        Ok(())
    }

    fn add_revisions(&self, commits: &[PackedCommit]) -> Result<()> {
        // Before the transaction: a lazy clone fetches directories for this, which must not hold up
        // snapshots.
        let mut all_events = Vec::new();
        for commit in commits {
            all_events.push(self.path_events(commit.id)?);
        }
        let mut transaction = Transaction::begin(self.history)?;
        for (commit, events) in commits.iter().zip(all_events) {
            transaction.add_revision(commit.id, events)?;
        }
        transaction.commit(Durability::Kill)
    }

    /// What the commit changes. `None` if a parent has no tree, and the transaction must find the
    /// ancestors to compare it with.
    fn path_events(&self, id: CommitId) -> Result<Option<PathEvents>> {
        let commit = self.writer.commit(id)?;
        let mut parent_roots = Vec::new();
        for parent in &commit.parents {
            if !self.has_tree(*parent)? {
                return Ok(None);
            }
            parent_roots.push(self.writer.commit(*parent)?.root());
        }
        // This counts nothing, but fails if the user has left.
        self.progress.advance(0)?;
        PathEvents::new(&self.writer, &parent_roots, &commit.root()).map(Some)
    }

    /// Whether the commit has its tree here, or will have.
    fn has_tree(&self, id: CommitId) -> Result<bool> {
        let number = self.history.number_of(id)?;
        if let Some(is_bare) = self.is_bare.get(&id) {
            return Ok(!is_bare);
        }
        match number {
            Some(number) => Ok(self.history.find(number)?.is_some()),
            None => Ok(false),
        }
    }

    /// Packs list parents first, unless one device lacked a parent that another sent later.
    ///
    /// This is a depth-first search with its own stack, since history can be very deep.
    fn sort_parents_first(&mut self) -> Result<()> {
        let mut entered = FxHashSet::default();
        let mut sorted = Vec::new();
        let mut stack: Vec<SortStep> =
            self.commits.iter().rev().map(|commit| SortStep::Enter(commit.id)).collect();
        while let Some(step) = stack.pop() {
            match step {
                SortStep::Enter(id) => {
                    // A parent that is not incoming has no place in the order.
                    let Some(&is_bare) = self.is_bare.get(&id) else { continue };
                    if entered.insert(id) {
                        stack.push(SortStep::Emit(PackedCommit { id, is_bare }));
                        let parents = self.writer.commit(id)?.parents;
                        stack.extend(parents.into_iter().map(SortStep::Enter));
                    }
                }
                SortStep::Emit(commit) => sorted.push(commit),
            }
        }
        self.commits = sorted;
        Ok(())
    }

    /// The objects must all be of `kind`. `label` names the stage to the user.
    fn fetch_and_store(
        &self,
        locations: Vec<ObjectLocation>,
        kind: ObjectKind,
        label: &str,
    ) -> Result<()> {
        self.progress.stage(label, Unit::Items, Some(locations.len() as u64));
        self.index.fetch_all(locations, &mut |object| {
            if object.kind != kind {
                return Err(malformed(&format!("a {:?} in place of a {kind:?}", object.kind)));
            }
            self.writer.put(kind, &object.payload)?;
            self.progress.advance(1)
        })
    }
}

enum SortStep {
    Enter(CommitId),
    /// All of its parents have been emitted.
    Emit(PackedCommit),
}

/// Reads from the repository what it has, and from the packs what it does not.
#[derive(Clone, Copy)]
struct StoreOrPacks<'a> {
    store: &'a Store,
    index: &'a RemoteIndex,
}

impl Source for StoreOrPacks<'_> {
    fn object(&self, id: Id) -> Result<Object> {
        // If the local copy is missing or damaged, another is as good.
        if let Ok(object) = self.store.local().object(id) {
            return Ok(object);
        }
        match self.index.find(id)? {
            Some(object) => Ok(object),
            // A lazy clone can still read it from its origin.
            None if self.store.may_lack(id) => self.store.object(id),
            None => Err(in_no_pack(id)),
        }
    }
}

/// Stores pages and notes the chunks that are missing. A page that is stored already is walked
/// all the same, since an interrupted sync may have left it without its chunks.
struct PageFetcher<'a> {
    source: StoreOrPacks<'a>,
    writer: &'a Writer<'a>,
    progress: &'a dyn Progress,
    seen: FxHashSet<Part>,
    missing_chunks: Vec<ObjectLocation>,
}

impl ObjectVisitor for PageFetcher<'_> {
    fn should_visit(&mut self, part: Part) -> Result<bool> {
        Ok(self.seen.insert(part))
    }

    fn visit_chunk(&mut self, Part { id, .. }: Part) -> Result<()> {
        if self.source.store.contains(id)? {
            return Ok(());
        }
        if let Some(location) = self.source.index.locate(id)? {
            self.missing_chunks.push(location);
        } else {
            // It is in no pack. This fails unless it can be read all the same, as from an origin.
            self.source.object(id)?;
        }
        Ok(())
    }

    fn visit_page(&mut self, part: Part, page: Object) -> Result<()> {
        self.writer
            .put(page.kind, &page.payload)
            .context(|| format!("cannot store object {}", part.id))?;
        self.progress.advance(1)
    }
}
