//! Removing from a remote what the repository has forgotten.
//!
//! Every revision that this repository has is in a whole pack before any old pack is deleted, and
//! stays so wherever the deleting is cut off. That is all that is protected:
//!
//! - This repository's history alone decides what is wanted. The branches and tags of other devices
//!   are not consulted, and a lazy clone may still need a pack that is deleted.
//! - There is no lock. A pack that another device writes meanwhile may need a deleted one. It is
//!   then not whole, and its revisions are missing until that device has sent them again. Another
//!   `prune` may delete a pack that this one keeps.
//! - Only the index of a kept pack is read, so damage in its groups goes unnoticed.

use std::cmp::Reverse;
use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::index::RemoteIndex;
use super::lazy::dir::is_lazy;
use super::open::OpenRemote;
use super::pack::reader::Pack;
use super::sync::publish::publish;
use super::sync::send::OutgoingCommit;
use super::sync::state::{OnDamagedPack, RemoteState};
use super::sync::walk::{ReachableObjects, walk};
use crate::error::{Error, Result};
use crate::history::History;
use crate::object::{CommitId, Part};
use crate::progress::{Progress, Unit};

/// Smaller packs are merged, unless a larger one that stays needs them.
const SMALL_PACK_BYTES: u64 = 8 << 20;
const INDEX_BLOCKS_PER_READ: usize = 256;

#[derive(Clone, Copy)]
pub(crate) struct PruneOptions {
    pub is_dry_run: bool,
    /// Go on although the remote is damaged or incomplete, and delete what cannot be used.
    pub force: bool,
}

/// What a prune did, or in a dry run would remove.
pub(crate) struct Pruned {
    pub packs_removed: usize,
    pub bytes_removed: u64,
    pub bytes_sent: u64,
}

pub(super) fn prune(remote: &OpenRemote, options: PruneOptions) -> Result<Pruned> {
    let history = &*remote.branches.history;
    let progress = remote.progress;
    remote.require_existing()?;
    // What is still wanted is sent again from the store, so the store must have it.
    if is_lazy(history.store.dir()) || remote.identity.is_empty {
        return Err(Error::failed("an empty repository or a lazy clone cannot prune a remote")
            .with_hint("prune from a repository that has all of its own data"));
    }
    let on_damage = if options.force { OnDamagedPack::Skip } else { OnDamagedPack::Fail };
    let state = RemoteState::read(remote, on_damage)?;
    // A pack that is still being copied would look like garbage.
    if !options.force {
        state.require_complete(remote.address(), "--force deletes what is unusable")?;
    }
    require_synced(history, &state.index)?;

    let kept = packs_to_keep(history, &state.index, progress)?;
    let to_delete = paths_to_delete(&state, &kept);
    let kept_bytes: u64 = kept.iter().map(|pack| pack.size).sum();
    if !options.is_dry_run {
        // The new packs are made as if only the kept ones existed, so they need no other. They are
        // durable when this returns. A crash before that has deleted nothing.
        publish(remote, &RemoteIndex::for_sync(kept), state.index.next_sequence())?;
        progress.stage("Deleting packs", Unit::Items, Some(to_delete.len() as u64));
        // Only packs of the session's listing are deleted, and none that was written since.
        for path in &to_delete {
            remote.backend().delete(path)?;
            progress.advance(1)?;
        }
    }
    let listed_bytes: u64 = remote.collection.packs().map(|file| file.size).sum();
    Ok(Pruned {
        packs_removed: to_delete.len(),
        bytes_removed: listed_bytes - kept_bytes,
        bytes_sent: remote.backend().traffic().sent(),
    })
}

/// A revision that the repository has never had would be deleted like one that it has forgotten.
fn require_synced(history: &History, index: &RemoteIndex) -> Result<()> {
    for commit in index.commits() {
        if history.number_of(commit.id)?.is_none() {
            return Err(Error::failed(
                "the remote has revisions that this repository has never had",
            )
            .with_hint("run `revfs sync` first"));
        }
    }
    Ok(())
}

/// The packs that stay as they are. Every pack that one of them needs is among them.
fn packs_to_keep(
    history: &History,
    index: &RemoteIndex,
    progress: &dyn Progress,
) -> Result<Vec<Arc<Pack>>> {
    let wanted = WantedObjects::of(history, progress)?;
    let clean = clean_packs(index, &wanted, progress)?;
    let large = large_packs_and_their_needs(&clean);
    let small_count = clean.len() - large.len();
    let has_garbage = clean.len() < index.packs.len();
    // To rewrite one small pack and nothing else would change nothing.
    let is_worth_merging = small_count > 1 || has_garbage;
    Ok(if is_worth_merging { large } else { clean })
}

/// The whole packs that hold no garbage, and need no pack that does. They are oldest first.
fn clean_packs(
    index: &RemoteIndex,
    wanted: &WantedObjects,
    progress: &dyn Progress,
) -> Result<Vec<Arc<Pack>>> {
    progress.stage("Checking packs", Unit::Items, Some(index.packs.len() as u64));
    let mut clean = Vec::new();
    let mut clean_names = FxHashSet::default();
    // A pack comes after those that it needs, so they have been decided.
    for pack in &index.packs {
        let needs_only_clean = pack.history.needs.iter().all(|name| clean_names.contains(name));
        if needs_only_clean && wanted.covers(pack)? {
            clean_names.insert(pack.name);
            clean.push(pack.clone());
        }
        progress.advance(1)?;
    }
    Ok(clean)
}

/// `packs` are oldest first, so going backwards meets each after all those that may need it.
fn large_packs_and_their_needs(packs: &[Arc<Pack>]) -> Vec<Arc<Pack>> {
    let mut chosen = Vec::new();
    let mut needed = FxHashSet::default();
    for pack in packs.iter().rev() {
        if pack.size >= SMALL_PACK_BYTES || needed.contains(&pack.name) {
            needed.extend(pack.history.needs.iter().copied());
            chosen.push(pack.clone());
        }
    }
    chosen
}

/// Every listed pack that is not kept, in the order in which to delete them.
fn paths_to_delete<'a>(state: &'a RemoteState, kept: &[Arc<Pack>]) -> Vec<&'a str> {
    let kept_paths: FxHashSet<&str> = kept.iter().map(|pack| pack.path.as_str()).collect();
    let mut readable: Vec<&Arc<Pack>> = state.index.all_packs().collect();
    readable.retain(|pack| !kept_paths.contains(pack.path.as_str()));
    // Newest first, so that an interruption leaves no whole pack without those that it needs.
    readable.sort_by_key(|pack| Reverse(pack.history.sequence));
    let mut paths: Vec<&str> = state.unreadable_packs.iter().map(String::as_str).collect();
    paths.extend(readable.iter().map(|pack| pack.path.as_str()));
    paths
}

/// All that a sync to an empty remote would send.
struct WantedObjects {
    reachable: ReachableObjects,
    /// The commits that it would send bare.
    forgotten: FxHashSet<CommitId>,
}

impl WantedObjects {
    fn of(history: &History, progress: &dyn Progress) -> Result<Self> {
        let commits = OutgoingCommit::all(history)?;
        progress.stage("Walking revisions", Unit::Items, Some(commits.len() as u64));
        let mut reachable = ReachableObjects::default();
        let mut forgotten = FxHashSet::default();
        for OutgoingCommit { revision, is_bare } in commits {
            reachable.ids.insert(revision.id.0);
            if is_bare {
                forgotten.insert(revision.id);
            } else {
                // A commit may have been forgotten, and then made again under a later number.
                forgotten.remove(&revision.id);
                let tree = Part::dir(history.commit(&revision)?.tree);
                walk(&*history.store, tree, &[], &mut reachable)?;
            }
            progress.advance(1)?;
        }
        Ok(Self { reachable, forgotten })
    }

    /// Whether the pack holds nothing else. This reads all of its index.
    fn covers(&self, pack: &Pack) -> Result<bool> {
        for commit in &pack.history.commits {
            // Left there, it would give the forgotten revision to every new clone.
            if !commit.is_bare && self.forgotten.contains(&commit.id) {
                return Ok(false);
            }
        }
        for first in (0..pack.block_count()).step_by(INDEX_BLOCKS_PER_READ) {
            let end = pack.block_count().min(first + INDEX_BLOCKS_PER_READ);
            for block in pack.read_blocks(first..end)? {
                if !block.ids().all(|id| self.reachable.ids.contains(&id)) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
