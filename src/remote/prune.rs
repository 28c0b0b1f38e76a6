//! Removing from a remote what the repository has forgotten.
//!
//! What is still wanted goes into new packs before any old one is deleted. A pack that another
//! device writes meanwhile may need a deleted one. Nobody trusts it then, and that device's next
//! sync sends it all again.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use super::catalog::Catalog;
use super::lazy::is_lazy;
use super::pack::Pack;
use super::send::Outgoing;
use super::session::Session;
use super::walk::{Reachable, walk};
use crate::error::{Error, Result};
use crate::object::{CommitId, Part};
use crate::progress::Unit;

/// Smaller packs are merged, unless a larger one that stays needs them.
const SMALL_PACK: u64 = 8 << 20;

pub(crate) struct Pruned {
    pub packs_removed: usize,
    pub bytes_removed: u64,
    pub bytes_sent: u64,
}

impl Session<'_> {
    pub fn prune(&self, is_dry_run: bool, force: bool) -> Result<Pruned> {
        self.require_existing()?;
        if is_lazy(self.branches.store.dir()) || self.identity.is_blank {
            return Err(Error::failed("an empty repository or a lazy clone cannot prune a remote")
                .with_hint("prune from a repository that has all of its own data"));
        }
        let holdings = self.holdings(force)?;
        if !force {
            self.require_complete(&holdings, "--force deletes what is unusable")?;
        }
        let all = &holdings.catalog;
        self.require_synced(all)?;
        let kept = self.packs_to_keep(all)?;
        let kept_paths: FxHashSet<&str> = kept.iter().map(|pack| &pack.path[..]).collect();
        let mut doomed: Vec<&Arc<Pack>> = all.packs.iter().chain(&all.waiting).collect();
        doomed.retain(|pack| !kept_paths.contains(&pack.path[..]));
        // Newest first, so that an interruption leaves no pack without those that it needs.
        doomed.sort_by_key(|pack| std::cmp::Reverse(pack.listing.sequence));
        let doomed: Vec<&String> =
            holdings.unreadable.iter().chain(doomed.iter().map(|p| &p.path)).collect();
        let volume = &self.location.volume;
        if !is_dry_run {
            self.publish(|| self.upload(&Catalog::new(kept.clone()), all.next_sequence()))?;
            self.progress.stage("Deleting packs", Unit::Items, Some(doomed.len() as u64));
            doomed.iter().try_for_each(|path| volume.delete(path).and(self.progress.advance(1)))?;
        }
        let all_bytes: u64 = self.collection.packs().map(|file| file.size).sum();
        Ok(Pruned {
            packs_removed: doomed.len(),
            bytes_removed: all_bytes - kept.iter().map(|pack| pack.size).sum::<u64>(),
            bytes_sent: volume.traffic().sent(),
        })
    }

    fn require_synced(&self, catalog: &Catalog) -> Result<()> {
        for commit in catalog.commits() {
            if self.branches.history.number_of(commit.id)?.is_none() {
                return Err(Error::failed(
                    "the remote has revisions that this repository has never had",
                )
                .with_hint("run `revfs sync` first"));
            }
        }
        Ok(())
    }

    fn packs_to_keep(&self, catalog: &Catalog) -> Result<Vec<Arc<Pack>>> {
        let (live, forgotten) = self.live_objects()?;
        self.progress.stage("Checking packs", Unit::Items, Some(catalog.packs.len() as u64));
        let (mut clean, mut names) = (Vec::new(), FxHashSet::default());
        for pack in &catalog.packs {
            let mut commits = pack.listing.commits.iter();
            if pack.listing.needs.iter().all(|needed| names.contains(needed))
                && commits.all(|commit| commit.is_bare || !forgotten.contains(&commit.id))
                && holds_only(pack, &live)?
            {
                names.insert(pack.name);
                clean.push(pack.clone());
            }
            self.progress.advance(1)?;
        }
        let (mut kept, mut needed) = (Vec::new(), FxHashSet::default());
        for pack in clean.iter().rev() {
            if pack.size >= SMALL_PACK || needed.contains(&pack.name) {
                needed.extend(pack.listing.needs.iter().copied());
                kept.push(pack.clone());
            }
        }
        let is_worth_merging = clean.len() - kept.len() > 1 || clean.len() < catalog.packs.len();
        Ok(if is_worth_merging { kept } else { clean })
    }

    /// All that a sync to an empty remote would send, and the commits that it would send bare.
    fn live_objects(&self) -> Result<(Reachable, FxHashSet<CommitId>)> {
        let (history, mut live) = (&self.branches.history, Reachable::default());
        let (commits, mut forgotten) = (Outgoing::all(history)?, FxHashSet::default());
        self.progress.stage("Walking revisions", Unit::Items, Some(commits.len() as u64));
        for Outgoing { revision, is_bare } in commits {
            live.0.insert(revision.id.0);
            if is_bare {
                forgotten.insert(revision.id);
            } else {
                forgotten.remove(&revision.id);
                walk(
                    &*self.branches.store,
                    Part::dir(history.commit(&revision)?.tree),
                    &[],
                    &mut live,
                )?;
            }
            self.progress.advance(1)?;
        }
        Ok((live, forgotten))
    }
}

fn holds_only(pack: &Pack, live: &Reachable) -> Result<bool> {
    const BLOCKS_PER_READ: usize = 256;
    for first in (0..pack.block_count()).step_by(BLOCKS_PER_READ) {
        let blocks = pack.blocks(first..pack.block_count().min(first + BLOCKS_PER_READ))?;
        if !blocks.iter().flat_map(|block| block.ids()).all(|id| live.0.contains(&id)) {
            return Ok(false);
        }
    }
    Ok(true)
}
