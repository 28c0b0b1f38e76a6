//! All the packs of a remote or a bundle, as one place to find objects.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use super::pack::{Block, Group, Pack, PackName, PackedCommit, Slot};
use crate::error::{Error, ErrorKind, Result};
use crate::object::{CommitId, Id, Object, ObjectKind, Source};
use crate::store::Cache;

const BLOCK_CACHE_BYTES: usize = 32 << 20;
const GROUP_CACHE_BYTES: usize = 8 << 20;
/// A bulk reader that has asked for this many single blocks of a pack then reads them in runs.
const SINGLE_BLOCKS: u32 = 4;
const BLOCK_RUN: usize = 256;
/// The most that one read of neighbouring groups takes.
const RUN_BYTES: u64 = 4 << 20;

/// Where an object is. Places sort in the order in which they were written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pack: usize,
    slot: Slot,
}

pub(super) struct Catalog {
    /// The packs that are whole, oldest first: all that they need is among them.
    pub packs: Vec<Arc<Pack>>,
    /// The packs that are waiting for others.
    pub waiting: Vec<Arc<Pack>>,
    /// For each commit, the pack that has the most of it, and whether that is only the bare commit.
    commits: FxHashMap<CommitId, (PackName, bool)>,
    is_bulk: bool,
    blocks: Cache<(usize, usize), Arc<Block>>,
    block_reads: Vec<AtomicU32>,
    groups: Cache<(usize, u32), Arc<Group>>,
    /// Neighbours tend to share a pack, so a search starts where the last one ended.
    last_hit: AtomicUsize,
}

impl Catalog {
    /// For replicating: it trusts only packs that are whole, and spends bytes to save requests.
    pub fn new(mut all: Vec<Arc<Pack>>) -> Self {
        all.sort_by_key(|pack| (pack.listing.sequence, pack.name));
        let mut whole = FxHashSet::default();
        let (packs, waiting): (Vec<_>, Vec<_>) = all.into_iter().partition(|pack| {
            let is_whole = pack.listing.needs.iter().all(|needed| whole.contains(needed));
            whole.extend(is_whole.then_some(pack.name));
            is_whole
        });
        let mut commits = FxHashMap::default();
        for pack in &packs {
            for commit in &pack.listing.commits {
                let best = commits.entry(commit.id).or_insert((pack.name, commit.is_bare));
                if best.1 && !commit.is_bare {
                    *best = (pack.name, false);
                }
            }
        }
        Self { waiting, commits, is_bulk: true, ..Self::sparing(packs) }
    }

    /// For single objects: it looks in any pack, and reads nothing that was not asked for.
    pub fn sparing(packs: Vec<Arc<Pack>>) -> Self {
        Self {
            block_reads: packs.iter().map(|_| AtomicU32::new(0)).collect(),
            packs,
            waiting: Vec::new(),
            commits: FxHashMap::default(),
            is_bulk: false,
            blocks: Cache::new(BLOCK_CACHE_BYTES),
            groups: Cache::new(GROUP_CACHE_BYTES),
            last_hit: AtomicUsize::new(0),
        }
    }

    /// False if no pack has the object. It costs no read.
    pub fn may_hold(&self, id: Id) -> bool {
        self.packs.iter().any(|pack| pack.block_for(id).is_some())
    }

    pub fn next_sequence(&self) -> u64 {
        let sequences = self.packs.iter().chain(&self.waiting).map(|pack| pack.listing.sequence);
        sequences.max().map_or(1, |last| last + 1)
    }

    /// Each commit once, parents first.
    pub fn commits(&self) -> impl Iterator<Item = PackedCommit> {
        let mut seen = FxHashSet::default();
        let listed = self.packs.iter().flat_map(|pack| &pack.listing.commits);
        listed.filter(move |commit| seen.insert(commit.id)).map(|&PackedCommit { id, .. }| {
            PackedCommit { id, is_bare: self.pack_of_commit(id, false).is_none() }
        })
    }

    /// The pack that has this commit: with its tree, unless `bare_will_do`.
    pub fn pack_of_commit(&self, id: CommitId, bare_will_do: bool) -> Option<PackName> {
        let (pack, is_bare) = self.commits.get(&id)?;
        (bare_will_do || !is_bare).then_some(*pack)
    }

    pub fn pack_at(&self, place: Place) -> PackName {
        self.packs[place.pack].name
    }

    pub fn locate(&self, id: Id) -> Result<Option<Place>> {
        first_success(self.places(id))
    }

    /// The object, from any pack that has a sound copy.
    pub fn find(&self, id: Id) -> Result<Option<Object>> {
        first_success(self.places(id).map(|place| self.object_at(place?, id)))
    }

    /// Shows `take` each of these objects, in the order written and with few, long reads.
    pub fn fetch_all(
        &self,
        mut wanted: Vec<(Place, Id)>,
        take: &mut dyn FnMut(Object) -> Result<()>,
    ) -> Result<()> {
        wanted.sort_unstable();
        let mut rest = &wanted[..];
        while !rest.is_empty() {
            let run;
            (run, rest) = rest.split_at(self.run_length(rest));
            let objects = self.fetch_run(run).or_else(|error| match error.kind() {
                // Another pack may have a sound copy.
                ErrorKind::Damage => run.iter().map(|(_, id)| self.object(*id)).collect(),
                _ => Err(error),
            });
            objects?.into_iter().try_for_each(&mut *take)?;
        }
        Ok(())
    }

    /// How many of the first objects lie in adjacent groups that make one read.
    fn run_length(&self, wanted: &[(Place, Id)]) -> usize {
        // Bounds what a run takes once decompressed.
        const RUN_GROUPS: u32 = 64;
        let first = wanted[0].0;
        let continues = |pair: &&[(Place, Id)]| {
            let (before, Place { pack, slot }) = (pair[0].0.slot.group, pair[1].0);
            pack == first.pack
                && slot.group - before <= 2
                && slot.group - first.slot.group < RUN_GROUPS
                && self.packs[pack].span(first.slot.group..slot.group) < RUN_BYTES
        };
        1 + wanted.windows(2).take_while(continues).count()
    }

    fn fetch_run(&self, run: &[(Place, Id)]) -> Result<Vec<Object>> {
        let (first, last) = (run[0].0, run[run.len() - 1].0);
        let pack = &self.packs[first.pack];
        let frames = pack.frames(first.slot.group..last.slot.group.saturating_add(1))?;
        let unpack = |members: &[(Place, Id)]| {
            let frame = frames.get((members[0].0.slot.group - first.slot.group) as usize);
            let group = pack.decompress(frame.map_or(&[], Vec::as_slice))?;
            members.iter().map(|(place, id)| pack.member(&group, place.slot.member, *id)).collect()
        };
        let groups = run.par_chunk_by(|a, b| a.0.slot.group == b.0.slot.group).map(unpack);
        Ok(groups.collect::<Result<Vec<Vec<Object>>>>()?.concat())
    }

    fn places(&self, id: Id) -> impl Iterator<Item = Result<Place>> {
        let start = self.last_hit.load(Relaxed);
        (start..self.packs.len()).chain(0..start).filter_map(move |pack| {
            let block = self.block(pack, self.packs[pack].block_for(id)?);
            let slot = block.map(|block| block.find(id)).transpose()?;
            self.last_hit.store(pack, Relaxed);
            Some(slot.map(|slot| Place { pack, slot }))
        })
    }

    fn block(&self, pack: usize, number: usize) -> Result<Arc<Block>> {
        if let Some(block) = self.blocks.get(&(pack, number)) {
            return Ok(block);
        }
        let is_busy = self.block_reads[pack].fetch_add(1, Relaxed) >= SINGLE_BLOCKS;
        let length = if is_busy && self.is_bulk { BLOCK_RUN } else { 1 };
        let first = number - number % length;
        let run = first..self.packs[pack].block_count().min(first + length);
        let blocks: Vec<_> = self.packs[pack].blocks(run)?.into_iter().map(Arc::new).collect();
        for (other, block) in (first..).zip(&blocks) {
            self.blocks.insert((pack, other), block.clone(), Block::WEIGHT);
        }
        Ok(blocks[number - first].clone())
    }

    fn object_at(&self, Place { pack: index, slot }: Place, id: Id) -> Result<Object> {
        let (pack, key) = (&self.packs[index], (index, slot.group));
        if let Some(group) = self.groups.get(&key) {
            return pack.member(&group, slot.member, id);
        }
        let frame = pack.frames(slot.group..slot.group.saturating_add(1))?.concat();
        let group = Arc::new(pack.decompress(&frame)?);
        if group.0.first().is_some_and(|object| object.kind != ObjectKind::Chunk) {
            pack.favour(slot.group);
        }
        self.groups.insert(key, group.clone(), group.weight());
        pack.member(&group, slot.member, id)
    }
}

impl Source for Catalog {
    fn object(&self, id: Id) -> Result<Object> {
        self.find(id)?.ok_or_else(|| absent(id))
    }
}

pub(super) fn absent(id: Id) -> Error {
    Error::damage(format!("no pack has the object {id}"))
        .with_hint("sync from a repository that has it, and try again")
}

/// The first that succeeds, or else the first failure, if there is any try at all.
fn first_success<T>(tries: impl Iterator<Item = Result<T>>) -> Result<Option<T>> {
    let mut failure = None;
    for outcome in tries {
        match outcome {
            Ok(value) => return Ok(Some(value)),
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    failure.map_or(Ok(None), Err)
}
