//! Choosing the packs that go. The choice decides how much room is won, and never what survives.

use std::collections::BTreeSet;

use super::marks::{Mark, Marks};
use super::wanted::Wanted;
use crate::error::Result;
use crate::object::{CommitId, Source};
use crate::remote::fetch::StoreOrPacks;
use crate::remote::index::{RemotePack, Standing};
use crate::remote::open::OpenRemote;
use crate::remote::pack::table::{CommitState, PackClass, PackedCommit};
use crate::remote::survey::whole::Survey;
use crate::remote::sync::completeness::Completeness;

/// A pack is rewritten once one part in this many of it is not wanted.
const GARBAGE_SHARE: u64 = 5;
/// Packs below this size are merged, once there are [`MANY`] of a class.
const SMALL_PACK_BYTES: u64 = 4 << 20;
pub(super) const MANY: usize = 8;

/// How much is worth rewriting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    /// Packs that are damaged, and no others.
    Mend,
    Usual,
    /// Every pack that has anything forgotten.
    Scrub,
}

/// A pack that goes.
#[derive(Clone, Copy)]
pub(super) struct DoomedPack {
    /// In the index.
    pub position: u32,
    /// An estimate of what has to be copied out of it.
    pub kept_bytes: u64,
}

pub(super) struct Plan {
    pub effort: Effort,
    /// The commits whose state changes.
    pub listings: Vec<PackedCommit>,
    /// Those that give the most for what they cost come first.
    pub doomed: Vec<DoomedPack>,
    pub marks: Marks,
}

#[derive(Clone, Copy, Default)]
struct Usage {
    kept: u64,
    spare: u64,
    garbage: u64,
}

impl Plan {
    pub fn of(
        remote: &OpenRemote,
        survey: &Survey,
        wanted: &Wanted,
        mut effort: Effort,
        passes_damage: bool,
    ) -> Result<Self> {
        let index = survey.index();
        let source = remote.source(&survey.packs)?;
        let mut marks = Marks::of(source, wanted, passes_damage, remote.progress)?;
        let listings = changed_listings(remote, survey, wanted)?;
        let changed: BTreeSet<CommitId> = listings.iter().map(|commit| commit.id).collect();
        for listed in index.commits() {
            marks.keep_listing(index, listed, !changed.contains(&listed.commit.id))?;
        }
        if effort == Effort::Usual && has_purged_data(source, wanted, &changed)? {
            effort = Effort::Scrub;
        }

        let mut usages = vec![Usage::default(); index.packs.len()];
        index.scan(|copy| {
            let usage = &mut usages[copy.pack as usize];
            match marks.of_copy(&copy) {
                Mark::Kept => usage.kept += copy.weight(),
                Mark::Spare => usage.spare += copy.weight(),
                Mark::Garbage => usage.garbage += copy.weight(),
            }
        })?;
        let mut doomed = choose(remote, survey, &usages, effort);
        doomed.sort_by_key(|pack| {
            u128::from(pack.kept_bytes) * 1000 / u128::from(index.pack(pack.position).info.size + 1)
        });
        Ok(Self { effort, listings, doomed, marks })
    }
}

/// Drops each live commit that is not wanted, and brings back a dropped one that a device still has.
fn changed_listings(
    remote: &OpenRemote,
    survey: &Survey,
    wanted: &Wanted,
) -> Result<Vec<PackedCommit>> {
    let index = survey.index();
    let has = |id| Ok(index.locate(id)?.is_some());
    let mut completeness = Completeness::new(&survey.packs, &has, remote.progress);
    let staying: BTreeSet<&CommitId> = wanted.commits.iter().collect();
    let claimed: BTreeSet<&CommitId> = wanted.kept_for.values().flatten().collect();
    let mut listings = Vec::new();
    for commit in index.commits().into_iter().map(|listed| listed.commit) {
        if !commit.is_bare() && !staying.contains(&commit.id) {
            listings.push(PackedCommit { state: CommitState::Dropped, ..commit });
        } else if commit.is_bare()
            && claimed.contains(&commit.id)
            && completeness.is_whole(commit.id)?
        {
            listings.push(PackedCommit { state: CommitState::Live, ..commit });
        }
    }
    Ok(listings)
}

/// A purge is to leave no copy, however little room that frees.
fn has_purged_data(
    source: StoreOrPacks,
    wanted: &Wanted,
    changed: &BTreeSet<CommitId>,
) -> Result<bool> {
    let index = &source.packs.index;
    for id in wanted.purged.iter().filter(|id| index.commit(**id).is_some()) {
        if changed.contains(id) || !index.copies(source.commit(*id)?.tree.id.0)?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn choose(
    remote: &OpenRemote,
    survey: &Survey,
    usages: &[Usage],
    effort: Effort,
) -> Vec<DoomedPack> {
    let mut doomed = Vec::new();
    let mut small_data = Vec::new();
    let mut small_metadata = Vec::new();
    for ((position, pack), usage) in (0..).zip(&survey.index().packs).zip(usages) {
        let Usage { kept, spare, garbage } = *usage;
        let is_wasteful = (spare + garbage) * GARBAGE_SHARE >= kept + spare + garbage;
        let goes = match effort {
            Effort::Mend => pack.standing == Standing::Flawed,
            Effort::Usual => pack.standing != Standing::Sound || is_wasteful,
            Effort::Scrub => pack.standing != Standing::Sound || is_wasteful || garbage > 0,
        };
        let candidate = DoomedPack { position, kept_bytes: kept };
        if is_in_flight(remote, survey, pack) {
            continue;
        } else if goes {
            doomed.push(candidate);
        } else if pack.info.size < SMALL_PACK_BYTES && effort != Effort::Mend {
            let is_metadata = pack.info.class == PackClass::Metadata;
            if is_metadata { small_metadata.push(candidate) } else { small_data.push(candidate) }
        }
    }
    for small in [small_data, small_metadata].into_iter().filter(|small| small.len() >= MANY) {
        doomed.extend(small);
    }
    doomed
}

/// Whether a sync that has not finished, or a lazy clone's backup, may yet come to need the pack.
pub(super) fn is_in_flight(remote: &OpenRemote, survey: &Survey, pack: &RemotePack) -> bool {
    let device = &pack.info.device;
    let is_at_rest = *device == remote.device.name || survey.overview.is_retired(device);
    // To copy such a commit's listing would confirm it.
    let has_live_commit = pack.info.history.commits.iter().any(|commit| !commit.is_bare());
    !pack.is_confirmed && pack.standing != Standing::Gone && (!is_at_rest || has_live_commit)
}
