//! Taking in revisions. Their objects are fetched, rehashed and stored before history changes.
//!
//! So a failure or a crash while fetching leaves only objects that nothing refers to, which the next
//! try need not fetch. A lazy clone fetches the commits alone.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};

use super::walk::{ObjectVisitor, walk};
use crate::error::{Context, Error, Result};
use crate::history::{History, PathEvents, Transaction};
use crate::object::{CommitId, Id, Object, ObjectKind, Part, Sink, Source, malformed};
use crate::progress::{Progress, Unit};
use crate::remote::fetch::{StoreOrPacks, is_lost};
use crate::remote::index::ObjectLocation;
use crate::remote::pack::table::{CommitState, PackedCommit};
use crate::store::{Durability, Writer};

/// Bounds how long a snapshot may have to wait for the transaction's lock.
const REVISIONS_PER_TRANSACTION: usize = 256;
/// A tree is compared with those of this many of its commit's parents.
const MAX_BASE_PARENTS: usize = 2;
/// Chunks are fetched once this many are known to be missing.
const CHUNKS_PER_ROUND: usize = 1 << 18;

/// What to do about a revision of which some objects cannot be had.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfIncomplete {
    /// Leave it and its descendants for later, since files may be late. Damage is an error.
    Wait,
    /// Take what there is of it.
    Take,
}

/// What to do about the trees of the revisions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trees {
    Fetch,
    /// Only see that their objects are there.
    Check,
    /// As `Check`, for the commits alone whose syncs have not finished.
    Trust,
}

/// Commits that the repository has never had, on their way in.
pub(in crate::remote) struct IncomingCommits<'a> {
    history: &'a History,
    source: StoreOrPacks<'a>,
    if_incomplete: IfIncomplete,
    progress: &'a dyn Progress,
    /// Keeps what has been fetched from garbage collection, until revisions refer to it.
    writer: Writer<'a>,
    /// Parents first.
    commits: Vec<PackedCommit>,
    by_id: FxHashMap<CommitId, PackedCommit>,
    missing_chunks: Vec<ObjectLocation>,
    /// Those that are not taken.
    held_back: BTreeSet<CommitId>,
    /// Whether some that are taken lack objects.
    pub has_holes: bool,
}

impl<'a> IncomingCommits<'a> {
    /// Fetches the commits alone. One that was forgotten here still has its number, and stays away.
    pub fn fetch(
        history: &'a History,
        source: StoreOrPacks<'a>,
        if_incomplete: IfIncomplete,
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        let index = &source.packs.index;
        let mut incoming = Self {
            history,
            source,
            if_incomplete,
            progress,
            writer: history.store.writer(),
            commits: Vec::new(),
            by_id: FxHashMap::default(),
            missing_chunks: Vec::new(),
            held_back: BTreeSet::new(),
            has_holes: false,
        };
        let mut locations = Vec::new();
        for commit in index.commits().into_iter().map(|listed| listed.commit) {
            if history.number_of(commit.id)?.is_none() {
                match index.locate(commit.id.0)? {
                    Some(location) => locations.push(location),
                    None => _ = incoming.held_back.insert(commit.id),
                }
                incoming.commits.push(commit);
            }
        }
        let lost =
            incoming.fetch_and_store(locations, ObjectKind::Commit, "Receiving revisions")?;
        incoming.held_back.extend(lost.into_iter().map(CommitId));
        incoming.commits.retain(|commit| !incoming.held_back.contains(&commit.id));
        incoming.by_id = incoming.commits.iter().map(|commit| (commit.id, *commit)).collect();
        incoming.sort_parents_first()?;
        Ok(incoming)
    }

    /// Decides which commits are taken. It fetches their pages, and notes the chunks to fetch.
    pub fn examine(&mut self, trees: Trees) -> Result<()> {
        self.progress.stage("Receiving directories", Unit::Items, None);
        let index = &self.source.packs.index;
        let mut visited = FxHashSet::default();
        for mut commit in std::mem::take(&mut self.commits) {
            let pack = index.commit(commit.id).map(|listed| index.pack(listed.pack));
            // Nothing says whether a salvaged commit was bare, but a bare one has no tree.
            if pack.is_some_and(|pack| pack.info.is_salvaged)
                && !self.source.has(self.writer.commit(commit.id)?.tree.id.0)?
            {
                commit.state = CommitState::Bare;
                self.by_id.insert(commit.id, commit);
            }
            let is_trusted = trees == Trees::Trust && pack.is_some_and(|pack| pack.is_confirmed);
            let noted = self.missing_chunks.len();
            let is_whole = self.has_parents(commit)?
                && (commit.is_bare()
                    || is_trusted
                    || self.walk_tree(commit.id, trees, &mut visited)?);
            if is_whole || self.if_incomplete == IfIncomplete::Take {
                self.has_holes |= !is_whole;
                self.commits.push(commit);
            } else {
                // The pages that it has led to would otherwise pass for complete.
                visited.clear();
                self.missing_chunks.truncate(noted);
                self.held_back.insert(commit.id);
                self.by_id.remove(&commit.id);
            }
        }
        Ok(())
    }

    /// The commits that are not taken, though their syncs have finished.
    pub fn unavailable(&self) -> Vec<CommitId> {
        let index = &self.source.packs.index;
        let is_confirmed =
            |id: &CommitId| index.commit(*id).is_some_and(|it| index.pack(it.pack).is_confirmed);
        self.held_back.iter().copied().filter(is_confirmed).collect()
    }

    /// Whether the repository has the commit, or is about to.
    pub fn will_have(&self, id: CommitId) -> Result<bool> {
        Ok(self.by_id.contains_key(&id) || self.history.number_of(id)?.is_some())
    }

    /// Fetches the chunks that have been noted, in bulk.
    pub fn fetch_chunks(&mut self) -> Result<()> {
        let locations = std::mem::take(&mut self.missing_chunks);
        self.has_holes |=
            !self.fetch_and_store(locations, ObjectKind::Chunk, "Receiving files")?.is_empty();
        Ok(())
    }

    /// Whether every parent that it should have is here, or is taken. With `Take`, none is waited for.
    fn has_parents(&self, commit: PackedCommit) -> Result<bool> {
        for parent in self.writer.commit(commit.id)?.parents {
            let is_expected = !commit.lacks_parents || self.held_back.contains(&parent);
            if is_expected && !self.will_have(parent)? && self.if_incomplete == IfIncomplete::Wait {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Says whether all that it came upon can be had.
    fn walk_tree(
        &mut self,
        id: CommitId,
        trees: Trees,
        visited: &mut FxHashSet<Part>,
    ) -> Result<bool> {
        let commit = self.writer.commit(id)?;
        let mut bases = Vec::new();
        for parent in commit.parents.iter().take(MAX_BASE_PARENTS) {
            if self.has_tree(*parent)? {
                bases.push(Part::dir(self.writer.commit(*parent)?.tree));
            }
        }
        let source = self.source;
        let stores = trees == Trees::Fetch;
        let mut walker = TreeWalker { incoming: self, stores, visited, is_whole: true };
        walk(&source, Part::dir(commit.tree), &bases, &mut walker)?;
        Ok(walker.is_whole)
    }

    fn goes_on_after(&self, error: &Error) -> bool {
        self.if_incomplete == IfIncomplete::Take && is_lost(error)
    }

    /// Durably numbers the commits, and returns how many revisions that made.
    pub fn add_to_history(self) -> Result<usize> {
        // The objects are written before any revision that refers to them. Parents go first, so a
        // crash leaves a history with no gaps, and the next sync adds the rest.
        self.writer.flush()?;
        self.progress.stage("Adding revisions", Unit::Items, Some(self.commits.len() as u64));
        for run in self.commits.chunk_by(|a, b| a.is_bare() == b.is_bare()) {
            for batch in run.chunks(REVISIONS_PER_TRANSACTION) {
                if batch[0].is_bare() {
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
        Ok(self.commits.iter().filter(|commit| !commit.is_bare()).count())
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
            all_events.push(match self.path_events(commit.id) {
                Err(error) if self.goes_on_after(&error) => None,
                events => events?,
            });
        }
        let mut transaction = Transaction::begin(self.history)?;
        for (commit, events) in commits.iter().zip(all_events) {
            match transaction.add_revision(commit.id, events) {
                Err(error) if self.goes_on_after(&error) => {
                    transaction.add_revision_without_events(commit.id)?;
                }
                added => _ = added?,
            }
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
        if let Some(commit) = self.by_id.get(&id) {
            return Ok(!commit.is_bare());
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
                    let Some(&commit) = self.by_id.get(&id) else { continue };
                    if entered.insert(id) {
                        stack.push(SortStep::Emit(commit));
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

    /// The objects must all be of `kind`. `label` names the stage to the user. Returns the lost ones.
    fn fetch_and_store(
        &self,
        locations: Vec<ObjectLocation>,
        kind: ObjectKind,
        label: &str,
    ) -> Result<Vec<Id>> {
        self.progress.stage(label, Unit::Items, Some(locations.len() as u64));
        let mut lost = Vec::new();
        let outcome = self.source.packs.fetch_all(locations, &mut |id, object| {
            match object {
                Ok(object) if object.kind == kind => _ = self.writer.put(kind, &object.payload)?,
                Ok(object) => {
                    return Err(malformed(&format!("a {:?} in place of a {kind:?}", object.kind)));
                }
                Err(error) if self.goes_on_after(&error) => lost.push(id),
                Err(error) => return Err(error),
            }
            self.progress.advance(1)
        });
        if outcome.is_err() {
            // This only saves the next try some work.
            _ = self.writer.flush();
        }
        outcome.map(|()| lost)
    }
}

enum SortStep {
    Enter(CommitId),
    /// All of its parents have been emitted.
    Emit(PackedCommit),
}

/// Stores pages and notes the chunks that are missing. A page that is stored already is walked
/// all the same, since an interrupted sync may have left it without its chunks.
struct TreeWalker<'w, 'a> {
    incoming: &'w mut IncomingCommits<'a>,
    /// Otherwise it only looks.
    stores: bool,
    /// Pages.
    visited: &'w mut FxHashSet<Part>,
    is_whole: bool,
}

impl ObjectVisitor for TreeWalker<'_, '_> {
    fn should_visit(&mut self, part: Part) -> Result<bool> {
        Ok(part.kind == ObjectKind::Chunk || self.visited.insert(part))
    }

    fn visit_chunk(&mut self, Part { id, .. }: Part) -> Result<()> {
        let source = self.incoming.source;
        if source.store.contains(id)? {
            return Ok(());
        }
        match source.packs.index.locate(id)? {
            Some(location) => self.incoming.missing_chunks.extend(self.stores.then_some(location)),
            None => self.is_whole &= source.is_elsewhere(id),
        }
        if self.incoming.missing_chunks.len() >= CHUNKS_PER_ROUND {
            self.incoming.fetch_chunks()?;
        }
        Ok(())
    }

    fn visit_page(&mut self, part: Part, page: Object) -> Result<()> {
        // A lazy clone too needs the pages, to say which paths are lost.
        if self.stores || self.incoming.if_incomplete == IfIncomplete::Take {
            let stored = self.incoming.writer.put(page.kind, &page.payload);
            stored.context(|| format!("cannot store object {}", part.id))?;
        }
        self.incoming.progress.advance(1)
    }

    fn miss_page(&mut self, part: Part, error: Error) -> Result<()> {
        self.is_whole = false;
        let is_absent = !self.incoming.source.has(part.id)?;
        if is_absent || self.incoming.goes_on_after(&error) { Ok(()) } else { Err(error) }
    }
}
