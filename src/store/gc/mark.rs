//! Finding the objects that are in use, and which of them are versions of one thing.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::objects::missing;
use super::{Inventory, Store};
use crate::error::Result;
use crate::object::{CommitId, Id, Role, Source, with_stack};
use crate::progress::{Progress, Unit};

/// The chunks that start in one stretch of a file, of this length, are versions of each other.
const STRETCH_BYTES: u64 = 128 << 10;

/// All that must be kept.
#[derive(Default)]
pub(crate) struct Roots {
    /// Newest first.
    pub revisions: Vec<CommitId>,
    /// Commits that are kept without their trees.
    pub forgotten: Vec<CommitId>,
    /// Files and directories that `work/` or a mount uses.
    pub in_use: Vec<Id>,
}

/// A path, or a part of a large file or directory at one. They are numbered in the order of a walk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Lineage(u32);

impl Lineage {
    pub const COMMITS: Self = Self(0);
    const ROOT: Self = Self(1);
    /// Of objects whose path is not known.
    const STRAY: Self = Self(2);
}

/// Where an object was first met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Mark {
    pub lineage: Lineage,
    order: u32,
}

/// In which trees a lineage has gained members.
#[derive(Clone, Copy, PartialEq)]
enum Growth {
    Empty,
    Once(u32),
    Versioned,
}

pub(super) struct Census {
    pub inventory: Inventory,
    /// By position in the inventory. Garbage has none.
    pub marks: Vec<Option<Mark>>,
    /// How many objects are kept although no revision has them.
    pub pinned: u32,
    marked: u32,
    growth: Vec<Growth>,
    /// Counts the trees that have been walked.
    tree: u32,
}

struct Walk<'a> {
    store: &'a Store,
    progress: &'a dyn Progress,
    census: Census,
    /// The lineage that a step, known by its hash, leads to from another.
    steps: FxHashMap<(Lineage, u64), Lineage>,
}

impl Census {
    /// Fails if anything that is in use is missing or any page is damaged: what lies below that
    /// could not be told from garbage.
    pub fn take(store: &Store, roots: &Roots, progress: &dyn Progress) -> Result<Self> {
        let inventory = store.inventory(progress)?;
        inventory.flaw.clone().map_or(Ok(()), Err)?;
        let (marks, growth) = (vec![None; inventory.count()], vec![Growth::Empty; 3]);
        let census = Self { inventory, marks, pinned: 0, marked: 0, growth, tree: 0 };
        let mut walk = Walk { store, progress, census, steps: FxHashMap::default() };
        progress.stage("Finding what is in use", Unit::Items, Some(roots.revisions.len() as u64));
        for commit in &roots.revisions {
            walk.root(commit.0, Lineage::COMMITS)?;
            progress.advance(1)?;
        }
        for commit in &roots.forgotten {
            let position = walk.census.inventory.position(commit.0);
            position.inspect(|position| walk.census.mark(*position, Lineage::COMMITS));
        }
        let in_history = walk.census.marked;
        roots.in_use.iter().try_for_each(|id| walk.root(*id, Lineage::STRAY))?;
        Ok(Self { pinned: walk.census.marked - in_history, ..walk.census })
    }

    /// Keeps an object that was taken for garbage.
    pub fn revive(&mut self, position: usize) {
        self.mark(position, Lineage::STRAY);
        self.pinned += 1;
    }

    pub fn is_versioned(&self, lineage: Lineage) -> bool {
        lineage != Lineage::STRAY && self.growth[lineage.0 as usize] == Growth::Versioned
    }

    fn mark(&mut self, position: usize, lineage: Lineage) {
        self.marks[position].get_or_insert(Mark { lineage, order: self.marked });
        self.marked += 1;
        let (growth, once) = (&mut self.growth[lineage.0 as usize], Growth::Once(self.tree));
        *growth = if [Growth::Empty, once].contains(growth) { once } else { Growth::Versioned };
    }
}

impl Walk<'_> {
    fn root(&mut self, id: Id, lineage: Lineage) -> Result<()> {
        self.census.tree += 1;
        self.visit(id, (lineage, 0), &Role::Piece(0))
    }

    /// Marks an object and all below it. It has `role` in the file or directory `whole`, in a page
    /// that starts at `offset`.
    fn visit(&mut self, id: Id, (whole, offset): (Lineage, u64), role: &Role) -> Result<()> {
        let Some(position) = self.census.inventory.position(id) else {
            return if self.store.may_lack(id) { Ok(()) } else { Err(missing(id)) };
        };
        if let Some(mark) = self.census.marks[position] {
            if matches!(role, Role::Entry(_)) {
                // It has been moved or copied, so the versions under both names belong together.
                self.steps.entry((whole, FxBuildHasher.hash_one(role))).or_insert(mark.lineage);
            }
            return Ok(());
        }
        let (lineage, inside) = match role {
            Role::Root => (Lineage::ROOT, (Lineage::ROOT, 0)),
            Role::Entry(_) => {
                let lineage = self.step(whole, role);
                (lineage, (lineage, 0))
            }
            Role::Page(_) => (self.step(whole, role), (whole, 0)),
            Role::Piece(start) => {
                let offset = offset.saturating_add(*start);
                let stretch = offset / STRETCH_BYTES;
                let lineage =
                    if stretch == 0 { whole } else { self.step(whole, &Role::Piece(stretch)) };
                (lineage, (whole, offset))
            }
        };
        self.census.mark(position, lineage);
        if self.census.inventory.is_chunk(position) {
            return Ok(());
        }
        self.progress.advance(0)?;
        let children = self.store.local().object(id)?.children()?;
        with_stack(|| {
            children.iter().try_for_each(|(role, child)| self.visit(*child, inside, role))
        })
    }

    fn step(&mut self, from: Lineage, role: &Role) -> Lineage {
        let growth = &mut self.census.growth;
        *self.steps.entry((from, FxBuildHasher.hash_one(role))).or_insert_with(|| {
            growth.push(Growth::Empty);
            Lineage(growth.len() as u32 - 1)
        })
    }
}
