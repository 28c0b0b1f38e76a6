//! The packs of a remote or a bundle, as one place to find objects and commits.
//!
//! That an object is there says nothing of what it refers to: any pack may have been lost or pruned.

use std::cmp::Reverse;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::backend::contract::ListedFile;
use super::catalog::cache::{Catalog, CatalogPlace};
use super::catalog::run::Entry;
use super::crypto::key::Key;
use super::pack::record::{GroupRecord, PackInfo, PackRecord};
use super::pack::table::{CommitState, PackClass, PackedCommit};
use crate::error::Result;
use crate::object::{CommitId, Id, ObjectKind, Part};

/// How far a pack can be counted on. The best comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Sound,
    /// A file of it is missing, cut or damaged. What can be read of it is still right.
    Flawed,
    /// A prune has announced that it goes, so it may be deleted at any moment.
    Gone,
}

pub(super) struct RemotePack {
    pub info: Arc<PackInfo>,
    /// Those that are there.
    pub files: Vec<ListedFile>,
    pub key: Key,
    pub standing: Standing,
    /// The sync that wrote it has finished, and so its live commits were complete.
    pub is_confirmed: bool,
    /// Its writer may have left out parents of its commits, without saying which.
    pub may_lack_parents: bool,
    /// If a check has found damage in it: the offsets of the groups that are whole.
    pub sound_groups: Option<FxHashSet<u64>>,
}

impl RemotePack {
    /// One that is confirmed, and of which nothing else is known.
    pub fn new(info: Arc<PackInfo>, files: Vec<ListedFile>, key: Key, standing: Standing) -> Self {
        Self {
            info,
            files,
            key,
            standing,
            is_confirmed: true,
            may_lack_parents: true,
            sound_groups: None,
        }
    }
}

/// One copy of an object. These sort by pack, and then in the order of its bytes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ObjectLocation {
    /// A position in [`RemoteIndex::packs`].
    pub pack: u32,
    /// Of its group, in bytes.
    pub offset: u64,
    pub len: u32,
    pub member: u16,
    neighbours: u16,
    pub id: Id,
    /// Tells it from all other copies of all objects, and is below [`RemoteIndex::copy_count`].
    pub number: u64,
}

impl ObjectLocation {
    /// Where its group ends.
    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }

    /// Its part of its group's bytes, if all members had the same.
    pub fn weight(&self) -> u64 {
        u64::from(self.len).div_ceil(u64::from(self.neighbours) + 1)
    }
}

/// What the remote says of a commit, from the listing that counts.
#[derive(Clone, Copy)]
pub(super) struct ListedCommit {
    pub commit: PackedCommit,
    /// A position in [`RemoteIndex::packs`].
    pub pack: u32,
}

/// Threads may share it.
pub(super) struct RemoteIndex {
    /// Oldest first.
    pub packs: Vec<RemotePack>,
    catalog: Catalog,
    runs: Vec<RunView>,
    commits: FxHashMap<CommitId, ListedCommit>,
}

struct RunView {
    /// The `number` of its first entry.
    first_number: u64,
    /// For each of its packs, the position in `packs` if that record is the one in use.
    packs: Vec<Option<u32>>,
}

impl RemoteIndex {
    /// `packs` are those of the catalog that count, with its own `info`.
    pub fn new(catalog: Catalog, mut packs: Vec<RemotePack>) -> Self {
        packs.sort_by_key(|pack| (pack.info.history.sequence, pack.info.name));
        let positions: FxHashMap<_, u32> =
            packs.iter().map(|pack| Arc::as_ptr(&pack.info)).zip(0..).collect();
        let mut runs = Vec::new();
        let mut first_number = 0;
        for run in catalog.runs() {
            let packs = run.packs.iter().map(|info| positions.get(&Arc::as_ptr(info)).copied());
            runs.push(RunView { first_number, packs: packs.collect() });
            first_number += run.len;
        }
        Self { commits: list_commits(&packs), packs, catalog, runs }
    }

    /// Of one pack, which lies in `file`.
    pub fn of_one(
        place: CatalogPlace,
        record: PackRecord,
        file: ListedFile,
        key: Key,
    ) -> Result<Self> {
        let mut catalog = Catalog::empty(place);
        catalog.add_pack(record)?;
        catalog.save()?;
        let describe =
            |info| RemotePack::new(info, vec![file.clone()], key.clone(), Standing::Sound);
        let packs = catalog.packs().into_values().map(describe).collect();
        Ok(Self::new(catalog, packs))
    }

    pub fn pack(&self, position: u32) -> &RemotePack {
        &self.packs[position as usize]
    }

    /// The highest of any pack.
    pub fn last_sequence(&self) -> u64 {
        self.packs.last().map_or(0, |pack| pack.info.history.sequence)
    }

    /// Each commit once, in the order in which they were first sent.
    pub fn commits(&self) -> Vec<ListedCommit> {
        let mut seen = FxHashSet::default();
        let all = self.packs.iter().flat_map(|pack| &pack.info.history.commits);
        all.filter(|commit| seen.insert(commit.id)).filter_map(|it| self.commit(it.id)).collect()
    }

    pub fn commit(&self, id: CommitId) -> Option<ListedCommit> {
        self.commits.get(&id).copied()
    }

    /// Whether the listing can be relied on, and would survive the loss of a file.
    pub fn is_safe(&self, listed: ListedCommit) -> bool {
        is_safe(self.pack(listed.pack), listed.commit)
    }

    /// Each copy of the object that any pack lists, readable or not. The best comes first.
    pub fn copies(&self, id: Id) -> Result<Vec<ObjectLocation>> {
        let mut copies = Vec::new();
        self.catalog.find(id, |run, at, entry| copies.extend(self.location(run, at, entry)))?;
        copies.sort_by_key(|copy| {
            let pack = self.pack(copy.pack);
            let is_single = pack.info.class != PackClass::Metadata;
            (pack.standing, !self.is_readable(copy), is_single, Reverse(copy.pack))
        });
        Ok(copies)
    }

    /// The best copy whose bytes are there. It is not read.
    pub fn locate(&self, id: Id) -> Result<Option<ObjectLocation>> {
        Ok(self.copies(id)?.into_iter().find(|copy| self.is_readable(copy)))
    }

    /// Whether a sender need not send it: it is in a sound pack, and twice if it is metadata.
    pub fn holds_safely(&self, part: Part) -> Result<bool> {
        Ok(self.copies(part.id)?.first().map(|best| self.pack(best.pack)).is_some_and(|pack| {
            pack.standing == Standing::Sound
                && (part.kind == ObjectKind::Chunk || pack.info.class == PackClass::Metadata)
        }))
    }

    pub fn is_readable(&self, location: &ObjectLocation) -> bool {
        let pack = self.pack(location.pack);
        pack.files.iter().any(|file| file.size >= location.end())
            && pack.sound_groups.as_ref().is_none_or(|sound| sound.contains(&location.offset))
    }

    pub fn copy_count(&self) -> u64 {
        self.catalog.runs().map(|run| run.len).sum()
    }

    /// Gives `visit` every copy of every object.
    pub fn scan(&self, mut visit: impl FnMut(ObjectLocation)) -> Result<()> {
        self.catalog.scan(|run, at, entry| {
            if let Some(location) = self.location(run, at, entry) {
                visit(location);
            }
        })
    }

    /// The records of the packs at these positions. It takes one scan, and memory for their objects.
    pub fn records(&self, positions: &[u32]) -> Result<Vec<PackRecord>> {
        let wanted: FxHashSet<u32> = positions.iter().copied().collect();
        let mut locations = Vec::new();
        self.scan(|location| {
            locations.extend(wanted.contains(&location.pack).then_some(location))
        })?;
        locations.sort_unstable();
        let group = |members: &[ObjectLocation]| GroupRecord {
            offset: members[0].offset,
            len: members[0].len,
            members: members.iter().map(|it| (it.id, it.member)).collect(),
        };
        let record = |position: &u32| {
            let start = locations.partition_point(|it| it.pack < *position);
            let end = locations.partition_point(|it| it.pack <= *position);
            let groups = locations[start..end].chunk_by(|a, b| a.offset == b.offset).map(group);
            PackRecord { info: (*self.pack(*position).info).clone(), groups: groups.collect() }
        };
        Ok(positions.iter().map(record).collect())
    }

    fn location(&self, run: usize, position: u64, entry: Entry) -> Option<ObjectLocation> {
        let Entry { id, pack, offset, len, member, neighbours } = entry;
        let view = &self.runs[run];
        let pack = (*view.packs.get(pack as usize)?)?;
        let number = view.first_number + position;
        Some(ObjectLocation { pack, offset, len, member, neighbours, id, number })
    }
}

fn is_safe(pack: &RemotePack, commit: PackedCommit) -> bool {
    pack.standing == Standing::Sound
        && pack.info.class == PackClass::Metadata
        && (pack.is_confirmed || commit.is_bare())
}

/// A commit is live if any pack says so, unless one with a higher sequence has dropped it.
fn list_commits(packs: &[RemotePack]) -> FxHashMap<CommitId, ListedCommit> {
    let rank = |listed: &ListedCommit| {
        let pack = &packs[listed.pack as usize];
        (pack.is_confirmed, is_safe(pack, listed.commit), pack.standing == Standing::Sound)
    };
    let sequence = |listed: &ListedCommit| packs[listed.pack as usize].info.history.sequence;
    let mut commits = FxHashMap::<CommitId, ListedCommit>::default();
    for (position, pack) in (0..).zip(packs).filter(|(_, pack)| pack.standing != Standing::Gone) {
        for commit in &pack.info.history.commits {
            let lacks_parents = commit.lacks_parents || pack.may_lack_parents;
            let new =
                ListedCommit { commit: PackedCommit { lacks_parents, ..*commit }, pack: position };
            let old = commits.entry(commit.id).or_insert(new);
            let replaces = match (old.commit.state, new.commit.state) {
                (CommitState::Live, CommitState::Dropped) => sequence(old) < sequence(&new),
                (CommitState::Live | CommitState::Dropped, CommitState::Bare) => false,
                (CommitState::Bare, CommitState::Dropped) => true,
                (CommitState::Bare | CommitState::Dropped, CommitState::Live) => true,
                // A pack that drops it may have to outrank one that has not arrived yet.
                (CommitState::Dropped, CommitState::Dropped) => true,
                (CommitState::Live, CommitState::Live) | (CommitState::Bare, CommitState::Bare) => {
                    rank(old) <= rank(&new)
                }
            };
            if replaces {
                *old = new;
            }
        }
    }
    commits
}
