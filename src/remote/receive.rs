//! Taking in revisions. All of their objects are fetched and rehashed before history changes.

use rustc_hash::{FxHashMap, FxHashSet};

use super::catalog::{Catalog, Place, absent};
use super::pack::PackedCommit;
use super::walk::{Visitor, walk};
use crate::error::{Context, Result};
use crate::history::{History, PathEvents, Transaction};
use crate::object::{CommitId, Id, Object, ObjectKind, Part, Sink, Source, malformed};
use crate::progress::{Progress, Unit};
use crate::store::{Durability, Store, Writer};

const REVISIONS_PER_TRANSACTION: usize = 256;

/// Commits that the repository has never had, on their way in.
pub(super) struct Arrivals<'a> {
    history: &'a History,
    catalog: &'a Catalog,
    progress: &'a dyn Progress,
    writer: Writer<'a>,
    /// Parents first.
    commits: Vec<PackedCommit>,
    is_bare: FxHashMap<CommitId, bool>,
}

impl<'a> Arrivals<'a> {
    /// Fetches the commits alone. One that was forgotten here still has its number, and stays away.
    pub fn fetch(
        history: &'a History,
        catalog: &'a Catalog,
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        let (writer, mut commits, mut wanted) = (history.store.writer(), Vec::new(), Vec::new());
        for commit in catalog.commits() {
            if history.number_of(commit.id)?.is_none() {
                let id = commit.id.0;
                wanted.push((catalog.locate(id)?.ok_or_else(|| absent(id))?, id));
                commits.push(commit);
            }
        }
        let is_bare = commits.iter().map(|commit| (commit.id, commit.is_bare)).collect();
        let mut arrivals = Self { history, catalog, progress, writer, commits, is_bare };
        arrivals.store_all(wanted, ObjectKind::Commit, "Receiving revisions")?;
        arrivals.sort_parents_first()?;
        Ok(arrivals)
    }

    /// Fetches whatever the trees need and the repository lacks.
    pub fn fetch_trees(&self) -> Result<()> {
        self.progress.stage("Receiving directories", Unit::Items, None);
        let source = Either(&self.history.store, self.catalog);
        let mut gatherer =
            Gatherer { arrivals: self, seen: FxHashSet::default(), chunks: Vec::new() };
        for arrival in self.commits.iter().filter(|commit| !commit.is_bare) {
            let commit = self.writer.commit(arrival.id)?;
            let mut forerunners = Vec::new();
            for parent in commit.parents.iter().take(2) {
                if self.is_whole(*parent)? {
                    forerunners.push(Part::dir(self.writer.commit(*parent)?.tree));
                }
            }
            walk(&source, Part::dir(commit.tree), &forerunners, &mut gatherer)?;
        }
        self.store_all(gatherer.chunks, ObjectKind::Chunk, "Receiving files")
    }

    /// Numbers the commits, and returns how many revisions that made.
    pub fn add_to_history(self) -> Result<usize> {
        self.writer.flush()?;
        self.progress.stage("Adding revisions", Unit::Items, Some(self.commits.len() as u64));
        let runs = self.commits.chunk_by(|a, b| a.is_bare == b.is_bare);
        for some in runs.flat_map(|run| run.chunks(REVISIONS_PER_TRANSACTION)) {
            if some[0].is_bare {
                some.iter().try_for_each(|commit| {
                    Transaction::begin(self.history)?.add_forgotten(commit.id)
                })?;
            } else {
                self.add_revisions(some)?;
            }
            self.progress.advance(some.len() as u64)?;
        }
        if !self.commits.is_empty() {
            self.history.store.write(Default::default(), Durability::PowerLoss)?;
        }
        Ok(self.commits.iter().filter(|commit| !commit.is_bare).count())
    }

    fn add_revisions(&self, commits: &[PackedCommit]) -> Result<()> {
        // A lazy clone fetches directories for this, which must not hold up snapshots.
        let events = commits.iter().map(|commit| self.events_of(commit.id));
        let events: Vec<_> = events.collect::<Result<_>>()?;
        let mut transaction = Transaction::begin(self.history)?;
        for (commit, events) in commits.iter().zip(events) {
            transaction.add_indexed(commit.id, events)?;
        }
        transaction.commit(Durability::Kill)
    }

    fn events_of(&self, id: CommitId) -> Result<Option<PathEvents>> {
        let (commit, mut roots) = (self.writer.commit(id)?, Vec::new());
        for parent in &commit.parents {
            if !self.is_whole(*parent)? {
                return Ok(None);
            }
            roots.push(self.writer.commit(*parent)?.root());
        }
        self.progress.advance(0)?;
        PathEvents::new(&self.writer, &roots, &commit.root()).map(Some)
    }

    /// Whether the commit has its tree here, or will have.
    fn is_whole(&self, id: CommitId) -> Result<bool> {
        match (self.is_bare.get(&id), self.history.number_of(id)?) {
            (Some(is_bare), _) => Ok(!is_bare),
            (None, Some(number)) => Ok(self.history.find(number)?.is_some()),
            (None, None) => Ok(false),
        }
    }

    /// Packs list parents first, unless one device lacked a parent that another sent later.
    fn sort_parents_first(&mut self) -> Result<()> {
        let (mut entered, mut sorted) = (FxHashSet::default(), Vec::new());
        let mut stack: Vec<_> =
            self.commits.iter().rev().map(|commit| (commit.id, false)).collect();
        while let Some((id, has_parents)) = stack.pop() {
            let Some(&is_bare) = self.is_bare.get(&id) else { continue };
            if has_parents {
                sorted.push(PackedCommit { id, is_bare });
            } else if entered.insert(id) {
                stack.push((id, true));
                stack.extend(self.writer.commit(id)?.parents.into_iter().map(|id| (id, false)));
            }
        }
        self.commits = sorted;
        Ok(())
    }

    fn store_all(&self, wanted: Vec<(Place, Id)>, kind: ObjectKind, label: &str) -> Result<()> {
        self.progress.stage(label, Unit::Items, Some(wanted.len() as u64));
        self.catalog.fetch_all(wanted, &mut |object| {
            if object.kind != kind {
                return Err(malformed(&format!("a {:?} in place of a {kind:?}", object.kind)));
            }
            self.writer.put(kind, &object.payload)?;
            self.progress.advance(1)
        })
    }
}

/// Reads from the repository what it has, and from the packs what it does not.
struct Either<'a>(&'a Store, &'a Catalog);

impl Source for Either<'_> {
    fn object(&self, id: Id) -> Result<Object> {
        let Self(store, catalog) = self;
        store.local().object(id).or_else(|_| match catalog.find(id)? {
            Some(object) => Ok(object),
            None if store.may_lack(id) => store.object(id),
            None => Err(absent(id)),
        })
    }
}

/// Stores pages and notes the chunks that are missing. A page that is stored already is walked
/// all the same, since an interrupted sync may have left it without its chunks.
struct Gatherer<'a> {
    arrivals: &'a Arrivals<'a>,
    seen: FxHashSet<Part>,
    chunks: Vec<(Place, Id)>,
}

impl Visitor for Gatherer<'_> {
    fn wants(&mut self, part: Part) -> Result<bool> {
        Ok(self.seen.insert(part))
    }

    fn chunk(&mut self, Part { id, .. }: Part) -> Result<()> {
        let store = &self.arrivals.history.store;
        if !store.contains(id)? {
            match self.arrivals.catalog.locate(id)? {
                Some(place) => self.chunks.push((place, id)),
                None => _ = Either(store, self.arrivals.catalog).object(id)?,
            }
        }
        Ok(())
    }

    fn page(&mut self, part: Part, page: Object) -> Result<()> {
        let stored = self.arrivals.writer.put(page.kind, &page.payload);
        stored.context(|| format!("cannot store object {}", part.id))?;
        self.arrivals.progress.advance(1)
    }
}
