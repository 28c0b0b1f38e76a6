//! The index: all the packs of a remote or a bundle, as one place to find objects.
//!
//! A pack is *whole* if all the packs that it needs are there and whole. A commit that such a pack
//! lists has all of its objects in whole packs, so nobody has to walk its tree to find out.
//! Every object that is returned has been hashed, and matches its id.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use super::pack::block::{IndexBlock, PackSlot};
use super::pack::group::PackGroup;
use super::pack::reader::Pack;
use super::pack::table::{PackName, PackedCommit};
use crate::error::{Error, ErrorKind, Result};
use crate::object::{CommitId, Id, Object, ObjectKind, Source};
use crate::store::Cache;

const BLOCK_CACHE_BYTES: usize = 32 << 20;
const GROUP_CACHE_BYTES: usize = 8 << 20;
/// A sync that has read this many single index blocks of a pack then reads many at a time.
const SINGLE_BLOCK_READS: u32 = 4;
const BLOCKS_PER_BULK_READ: usize = 256;
/// A run is neighbouring groups that are fetched in one read. None joins it past this many bytes.
const RUN_BYTES: u64 = 4 << 20;
/// Bounds the memory that a run takes once it is decompressed.
const MAX_RUN_GROUPS: u32 = 64;
/// To save a request, a run goes on through this many groups that are not wanted.
const MAX_SKIPPED_GROUPS: u32 = 1;

/// An object, and where one copy of it is. These sort by pack, and then by offset.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ObjectLocation {
    /// A position in [`RemoteIndex::packs`].
    pack: usize,
    slot: PackSlot,
    pub id: Id,
}

/// The pack that has the most of a commit.
struct CommitLocation {
    pack: PackName,
    is_bare: bool,
}

/// Threads may share it.
pub(super) struct RemoteIndex {
    /// The packs that are searched. In an index for a sync they are the whole ones, oldest first.
    pub packs: Vec<Arc<Pack>>,
    /// The packs that are not searched, since some that they need are not there.
    pub incomplete_packs: Vec<Arc<Pack>>,
    commits: FxHashMap<CommitId, CommitLocation>,
    reads_blocks_ahead: bool,
    /// By the pack's position and the block's number.
    blocks: Cache<(usize, usize), Arc<IndexBlock>>,
    /// How often each pack's index blocks have been read.
    block_reads: Vec<AtomicU32>,
    /// By the pack's position and the group's number.
    groups: Cache<(usize, u32), Arc<PackGroup>>,
    /// Neighbours tend to share a pack, so a search starts where the last one ended.
    last_hit: AtomicUsize,
}

impl RemoteIndex {
    /// It trusts only packs that are whole, and spends bytes to save requests.
    pub fn for_sync(mut all: Vec<Arc<Pack>>) -> Self {
        // A pack has a higher sequence than any that it needs, so one pass decides.
        all.sort_by_key(|pack| (pack.history.sequence, pack.name));
        let mut whole_names = FxHashSet::default();
        let mut whole_packs = Vec::new();
        let mut incomplete_packs = Vec::new();
        for pack in all {
            if pack.history.needs.iter().all(|needed| whole_names.contains(needed)) {
                whole_names.insert(pack.name);
                whole_packs.push(pack);
            } else {
                incomplete_packs.push(pack);
            }
        }
        let commits = locate_commits(&whole_packs);
        Self {
            incomplete_packs,
            commits,
            reads_blocks_ahead: true,
            ..Self::for_lookup(whole_packs)
        }
    }

    /// For single objects: it looks in any pack, and reads nothing that was not asked for.
    /// It cannot say which commits there are.
    pub fn for_lookup(packs: Vec<Arc<Pack>>) -> Self {
        Self {
            block_reads: packs.iter().map(|_| AtomicU32::new(0)).collect(),
            packs,
            incomplete_packs: Vec::new(),
            commits: FxHashMap::default(),
            reads_blocks_ahead: false,
            blocks: Cache::new(BLOCK_CACHE_BYTES),
            groups: Cache::new(GROUP_CACHE_BYTES),
            last_hit: AtomicUsize::new(0),
        }
    }

    /// The packs that are searched, and then those that are not.
    pub fn all_packs(&self) -> impl Iterator<Item = &Arc<Pack>> {
        self.packs.iter().chain(&self.incomplete_packs)
    }

    /// The sequence for a new pack.
    pub fn next_sequence(&self) -> u64 {
        let highest = self.all_packs().map(|pack| pack.history.sequence).max();
        highest.map_or(1, |highest| highest + 1)
    }

    /// Each commit once, in the order of the packs. It is bare only if no pack has its tree.
    pub fn commits(&self) -> Vec<PackedCommit> {
        let mut seen = FxHashSet::default();
        let mut commits = Vec::new();
        for pack in &self.packs {
            for &PackedCommit { id, .. } in &pack.history.commits {
                if seen.insert(id) {
                    let with_tree = PackedCommit { id, is_bare: false };
                    commits.push(PackedCommit { id, is_bare: self.pack_with(with_tree).is_none() });
                }
            }
        }
        commits
    }

    /// Whether a whole pack has the commit, with its tree or without.
    pub fn has_commit(&self, id: CommitId) -> bool {
        self.commits.contains_key(&id)
    }

    /// A whole pack that has the commit, and has its tree too unless `wanted` is bare.
    pub fn pack_with(&self, wanted: PackedCommit) -> Option<PackName> {
        let found = self.commits.get(&wanted.id)?;
        (wanted.is_bare || !found.is_bare).then_some(found.pack)
    }

    pub fn pack_at(&self, location: ObjectLocation) -> PackName {
        self.packs[location.pack].name
    }

    /// False if no pack has the object. It costs no read.
    pub fn may_hold(&self, id: Id) -> bool {
        self.packs.iter().any(|pack| pack.block_for(id).is_some())
    }

    /// Where some pack lists the object. The object itself is not read.
    pub fn locate(&self, id: Id) -> Result<Option<ObjectLocation>> {
        first_success(self.locations(id))
    }

    /// The object, from any pack that has a sound copy.
    pub fn find(&self, id: Id) -> Result<Option<Object>> {
        first_success(self.locations(id).map(|location| self.object_at(location?)))
    }

    /// Gives `take` each of these objects, in the order of the packs and with few, long reads.
    pub fn fetch_all(
        &self,
        mut wanted: Vec<ObjectLocation>,
        take: &mut dyn FnMut(Object) -> Result<()>,
    ) -> Result<()> {
        wanted.sort_unstable();
        let mut remaining = wanted.as_slice();
        while !remaining.is_empty() {
            let (run, rest) = remaining.split_at(self.run_length(remaining));
            remaining = rest;
            let objects = match self.fetch_run(run) {
                Ok(objects) => objects,
                // Another pack may have a sound copy.
                Err(error) if error.kind() == ErrorKind::Damage => {
                    run.iter().map(|location| self.object(location.id)).collect::<Result<_>>()?
                }
                Err(error) => return Err(error),
            };
            for object in objects {
                take(object)?;
            }
        }
        Ok(())
    }

    /// How many of the first objects make one run. `wanted` is sorted and not empty.
    fn run_length(&self, wanted: &[ObjectLocation]) -> usize {
        let pack = wanted[0].pack;
        let first_group = wanted[0].slot.group;
        let mut previous_group = first_group;
        for (position, location) in wanted.iter().enumerate().skip(1) {
            let group = location.slot.group;
            let joins = location.pack == pack
                && group - previous_group <= MAX_SKIPPED_GROUPS + 1
                && group - first_group < MAX_RUN_GROUPS
                && self.packs[pack].frame_bytes(first_group..group) < RUN_BYTES;
            if !joins {
                return position;
            }
            previous_group = group;
        }
        wanted.len()
    }

    /// Reads a run, and decompresses and hashes its groups on all cores.
    fn fetch_run(&self, run: &[ObjectLocation]) -> Result<Vec<Object>> {
        let pack = &self.packs[run[0].pack];
        let first_group = run[0].slot.group;
        let last_group = run[run.len() - 1].slot.group;
        let frames = pack.read_frames(first_group..last_group.saturating_add(1))?;
        let unpack = |in_group: &[ObjectLocation]| -> Result<Vec<Object>> {
            let frame = frames.get((in_group[0].slot.group - first_group) as usize);
            let group = pack.decompress(frame.map_or(&[], Vec::as_slice))?;
            let member = |at: &ObjectLocation| pack.checked_member(&group, at.slot.member, at.id);
            in_group.iter().map(member).collect()
        };
        let by_group = run.par_chunk_by(|a, b| a.slot.group == b.slot.group);
        let unpacked: Vec<Vec<Object>> = by_group.map(unpack).collect::<Result<_>>()?;
        Ok(unpacked.concat())
    }

    /// Each copy of the object, or the failure to look in a pack. It reads only as it is advanced.
    fn locations(&self, id: Id) -> impl Iterator<Item = Result<ObjectLocation>> {
        let start = self.last_hit.load(Relaxed);
        let order = (start..self.packs.len()).chain(0..start);
        order.filter_map(move |pack| {
            let outcome = self.locate_in(pack, id).transpose()?;
            self.last_hit.store(pack, Relaxed);
            Some(outcome)
        })
    }

    fn locate_in(&self, pack: usize, id: Id) -> Result<Option<ObjectLocation>> {
        let Some(number) = self.packs[pack].block_for(id) else { return Ok(None) };
        let slot = self.block(pack, number)?.find(id);
        Ok(slot.map(|slot| ObjectLocation { pack, slot, id }))
    }

    fn block(&self, pack: usize, number: usize) -> Result<Arc<IndexBlock>> {
        if let Some(block) = self.blocks.get(&(pack, number)) {
            return Ok(block);
        }
        let earlier_reads = self.block_reads[pack].fetch_add(1, Relaxed);
        let is_bulk = self.reads_blocks_ahead && earlier_reads >= SINGLE_BLOCK_READS;
        let count = if is_bulk { BLOCKS_PER_BULK_READ } else { 1 };
        let first = number - number % count;
        let end = self.packs[pack].block_count().min(first + count);
        let blocks = self.packs[pack].read_blocks(first..end)?;
        let blocks: Vec<_> = blocks.into_iter().map(Arc::new).collect();
        for (neighbour, block) in (first..).zip(&blocks) {
            self.blocks.insert((pack, neighbour), block.clone(), IndexBlock::MEMORY_BYTES);
        }
        Ok(blocks[number - first].clone())
    }

    fn object_at(&self, ObjectLocation { pack, slot, id }: ObjectLocation) -> Result<Object> {
        let group = self.group(pack, slot.group)?;
        self.packs[pack].checked_member(&group, slot.member, id)
    }

    fn group(&self, position: usize, number: u32) -> Result<Arc<PackGroup>> {
        if let Some(group) = self.groups.get(&(position, number)) {
            return Ok(group);
        }
        let pack = &self.packs[position];
        let frame = pack.read_frames(number..number.saturating_add(1))?.concat();
        let group = Arc::new(pack.decompress(&frame)?);
        // A group has only chunks or none, so its first member tells.
        if group.members.first().is_some_and(|object| object.kind != ObjectKind::Chunk) {
            pack.prioritise_group(number);
        }
        self.groups.insert((position, number), group.clone(), group.memory_bytes());
        Ok(group)
    }
}

impl Source for RemoteIndex {
    fn object(&self, id: Id) -> Result<Object> {
        self.find(id)?.ok_or_else(|| in_no_pack(id))
    }
}

pub(super) fn in_no_pack(id: Id) -> Error {
    Error::damage(format!("no pack has the object {id}"))
        .with_hint("sync from a repository that has it, and try again")
}

/// For each commit, the first pack that has its tree, or else the first that has it bare.
fn locate_commits(packs: &[Arc<Pack>]) -> FxHashMap<CommitId, CommitLocation> {
    let mut commits = FxHashMap::<CommitId, CommitLocation>::default();
    for pack in packs {
        for &PackedCommit { id, is_bare } in &pack.history.commits {
            if commits.get(&id).is_none_or(|earlier| earlier.is_bare && !is_bare) {
                commits.insert(id, CommitLocation { pack: pack.name, is_bare });
            }
        }
    }
    commits
}

/// The first attempt that succeeds, or else the first failure. `None` if there is no attempt.
fn first_success<T>(attempts: impl Iterator<Item = Result<T>>) -> Result<Option<T>> {
    let mut first_failure = None;
    for outcome in attempts {
        match outcome {
            Ok(value) => return Ok(Some(value)),
            Err(error) => first_failure = first_failure.or(Some(error)),
        }
    }
    match first_failure {
        Some(error) => Err(error),
        None => Ok(None),
    }
}
