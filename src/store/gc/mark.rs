//! Marking the objects that are in use, and finding which of them are versions of one thing.
//!
//! Only whether an object has a mark decides what is kept. The lineages are a guess that groups
//! similar objects for repacking, and a wrong one costs nothing but compression.

use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::error::Result;
use crate::object::{CommitId, Id, Role, Source, with_stack};
use crate::progress::{Progress, Unit};
use crate::store::inventory::Inventory;
use crate::store::open::{Store, missing};
use crate::store::repair::losses::has_losses;

/// The chunks that start in one region of a file, of this length, are versions of each other.
const REGION_BYTES: u64 = 128 << 10;

/// All that must be kept.
#[derive(Default)]
pub(crate) struct Roots {
    /// Newest first.
    pub revisions: Vec<CommitId>,
    /// Commits that are kept without their trees.
    pub forgotten: Vec<CommitId>,
    /// Files and directories that `work/` uses.
    pub in_use: Vec<Id>,
    /// Those that a mount holds. It may have come upon one after an earlier collection took it.
    pub held: Vec<Id>,
}

/// The versions of one thing: of a path, or of a part of a large file or directory at one.
/// Lineages are numbered in the order of a walk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Lineage(u32);

impl Lineage {
    pub const COMMITS: Self = Self(0);
    const ROOT_DIR: Self = Self(1);
    const UNKNOWN_PATH: Self = Self(2);
    /// How many are named above.
    const PREDEFINED: usize = 3;
}

/// Where an object was first met. Marks sort by lineage, and then newest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Mark {
    lineage: Lineage,
    order: u32,
}

/// Under which roots a lineage has gained members.
#[derive(Clone, Copy, PartialEq)]
enum FoundUnder {
    NoRoot,
    /// The root with this number. Several chunks of one version of a file can share a lineage.
    OneRoot(u32),
    SeveralRoots,
}

/// The stored objects, with a mark on each that is in use.
pub(super) struct LiveSet {
    pub inventory: Inventory,
    /// How many objects are kept although no revision has them.
    pub pinned: u32,
    /// By position in the inventory. Garbage has none.
    marks: Vec<Option<Mark>>,
    /// Counts the marks that have been set.
    marked: u32,
    /// By lineage.
    found_under: Vec<FoundUnder>,
    /// Counts the roots that have been walked.
    root: u32,
}

/// Marks all that `roots` lead to. It only reads, and never from a fallback.
///
/// Fails if the index or a page is damaged, or if anything that is in use is missing and no repair
/// has given it up: what lies below that could not be told from garbage.
pub(super) fn mark(store: &Store, roots: &Roots, progress: &dyn Progress) -> Result<LiveSet> {
    // The roots were read before this, and a writer flushes its objects before it names them. So
    // all that the roots lead to is in the inventory.
    let inventory = Inventory::read(&store.shared, progress)?;
    if let Some(flaw) = &inventory.flaw {
        return Err(flaw.clone());
    }
    let live = LiveSet::new(inventory);
    let tolerates_missing = has_losses(&store.shared)?;
    let mut marker =
        Marker { store, progress, live, tolerates_missing, lineages: FxHashMap::default() };
    progress.stage("Finding what is in use", Unit::Items, Some(roots.revisions.len() as u64));
    for commit in &roots.revisions {
        marker.visit_root(commit.0, Lineage::COMMITS)?;
        progress.advance(1)?;
    }
    // These come after the revisions, since a walk stops at an object that has a mark.
    for commit in &roots.forgotten {
        if let Some(position) = marker.live.inventory.position(commit.0) {
            marker.live.set_mark(position, Lineage::COMMITS);
        }
    }
    let in_history = marker.live.marked;
    for id in &roots.in_use {
        marker.visit_root(*id, Lineage::UNKNOWN_PATH)?;
    }
    marker.tolerates_missing = true;
    for id in &roots.held {
        marker.visit_root(*id, Lineage::UNKNOWN_PATH)?;
    }
    let mut live = marker.live;
    live.pinned = live.marked - in_history;
    Ok(live)
}

impl LiveSet {
    fn new(inventory: Inventory) -> Self {
        Self {
            marks: vec![None; inventory.count()],
            inventory,
            pinned: 0,
            marked: 0,
            found_under: vec![FoundUnder::NoRoot; Lineage::PREDEFINED],
            root: 0,
        }
    }

    pub fn mark_of(&self, position: u32) -> Option<Mark> {
        self.marks[position as usize]
    }

    pub fn lineage_of(&self, position: u32) -> Option<Lineage> {
        self.mark_of(position).map(|mark| mark.lineage)
    }

    /// Whether the lineage has more than one version.
    pub fn is_versioned(&self, lineage: Lineage) -> bool {
        lineage != Lineage::UNKNOWN_PATH
            && self.found_under[lineage.0 as usize] == FoundUnder::SeveralRoots
    }

    /// Keeps an object that was taken for garbage. What it refers to is not kept with it.
    pub fn keep(&mut self, position: u32) {
        self.set_mark(position as usize, Lineage::UNKNOWN_PATH);
        self.pinned += 1;
    }

    fn set_mark(&mut self, position: usize, lineage: Lineage) {
        self.marks[position].get_or_insert(Mark { lineage, order: self.marked });
        self.marked += 1;
        let found_under = &mut self.found_under[lineage.0 as usize];
        *found_under = match *found_under {
            FoundUnder::NoRoot => FoundUnder::OneRoot(self.root),
            FoundUnder::OneRoot(root) if root == self.root => FoundUnder::OneRoot(root),
            _ => FoundUnder::SeveralRoots,
        };
    }

    fn new_lineage(&mut self) -> Lineage {
        self.found_under.push(FoundUnder::NoRoot);
        Lineage(self.found_under.len() as u32 - 1)
    }
}

/// The walk from the roots.
struct Marker<'a> {
    store: &'a Store,
    progress: &'a dyn Progress,
    live: LiveSet,
    tolerates_missing: bool,
    /// The lineage that a role, known by its hash, leads to from another.
    lineages: FxHashMap<(Lineage, u64), Lineage>,
}

/// Where the page lies that refers to an object.
#[derive(Clone, Copy)]
struct ParentPage {
    /// Of the whole file or directory.
    lineage: Lineage,
    /// The bytes of the file before the page.
    offset: u64,
}

impl ParentPage {
    fn at_start_of(lineage: Lineage) -> Self {
        Self { lineage, offset: 0 }
    }
}

impl Marker<'_> {
    fn visit_root(&mut self, id: Id, lineage: Lineage) -> Result<()> {
        self.live.root += 1;
        // The first piece of anything takes the lineage of the whole.
        self.visit(id, ParentPage::at_start_of(lineage), &Role::Piece(0))
    }

    /// Marks an object and all below it.
    fn visit(&mut self, id: Id, parent: ParentPage, role: &Role) -> Result<()> {
        let Some(position) = self.live.inventory.position(id) else {
            let is_expected = self.tolerates_missing || self.store.may_lack(id);
            return if is_expected { Ok(()) } else { Err(missing(id)) };
        };
        if let Some(mark) = self.live.marks[position] {
            if matches!(role, Role::Entry(_)) {
                // It has been moved or copied, so the versions under both names belong together.
                let key = (parent.lineage, FxBuildHasher.hash_one(role));
                self.lineages.entry(key).or_insert(mark.lineage);
            }
            return Ok(());
        }
        let (lineage, as_parent) = self.locate(parent, role);
        self.live.set_mark(position, lineage);
        if self.live.inventory.is_chunk(position) {
            return Ok(());
        }
        self.progress.advance(0)?;
        let children = self.store.local().object(id)?.children()?;
        with_stack(|| {
            for (role, child) in &children {
                self.visit(*child, as_parent, role)?;
            }
            Ok(())
        })
    }

    /// The lineage of the object that has `role` in `parent`, and what it is to its own children.
    fn locate(&mut self, parent: ParentPage, role: &Role) -> (Lineage, ParentPage) {
        match role {
            Role::Root => (Lineage::ROOT_DIR, ParentPage::at_start_of(Lineage::ROOT_DIR)),
            Role::Entry(_) => {
                let lineage = self.lineage_below(parent.lineage, role);
                (lineage, ParentPage::at_start_of(lineage))
            }
            // Its entries belong to the directory, whichever page they lie in.
            Role::Page(_) => {
                let lineage = self.lineage_below(parent.lineage, role);
                (lineage, ParentPage::at_start_of(parent.lineage))
            }
            Role::Piece(start) => {
                let offset = parent.offset.saturating_add(*start);
                let lineage = match offset / REGION_BYTES {
                    0 => parent.lineage,
                    region => self.lineage_below(parent.lineage, &Role::Piece(region)),
                };
                (lineage, ParentPage { lineage: parent.lineage, offset })
            }
        }
    }

    fn lineage_below(&mut self, above: Lineage, role: &Role) -> Lineage {
        let key = (above, FxBuildHasher.hash_one(role));
        *self.lineages.entry(key).or_insert_with(|| self.live.new_lineage())
    }
}
