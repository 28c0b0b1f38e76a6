//! Sending what the remote lacks, and then the device's state. It may be cut off at any point.
//!
//! A prune may run meanwhile, and there is no lock. So each side first writes what it has done, and
//! then looks for what the other has: either the prune sees the new revisions and keeps what they
//! need, or this sees the prune's announcement and sends that again.

use std::collections::{BTreeMap, BTreeSet};

use nix::errno::Errno;

use super::announce::{announce, has_stale_files, prepare, write_entry_files};
use super::completeness::Completeness;
use super::reconcile::mark_own_refs_seen;
use super::send::{ObjectReceiver, OutgoingCommit, TreeSender};
use super::upload::{Uploaded, Uploader};
use crate::error::{Error, Result};
use crate::history::{KnownPeers, RevNo};
use crate::object::{CommitId, Id, Object, ObjectKind, Part, Source};
use crate::progress::Unit;
use crate::remote::decsync::state::{DeviceState, Holdings};
use crate::remote::fetch::is_lost;
use crate::remote::index::{RemoteIndex, RemotePack, Standing};
use crate::remote::lazy::dir;
use crate::remote::lazy::origin::LazyOrigin;
use crate::remote::open::OpenRemote;
use crate::remote::pack::table::{CommitState, PackClass, PackedCommit};
use crate::remote::refs::SharedRefs;
use crate::remote::survey::overview::Overview;
use crate::remote::survey::whole::{OnBrokenPack, Survey};
use crate::store::StatRows;
use crate::work::objects_of_edits;

/// How often it starts again because a prune has come between.
const MAX_ROUNDS: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Depth {
    /// Take the revisions that the remote lists to be complete, unless there is a sign against it.
    Usual,
    /// Look up every object of every revision.
    Thorough,
}

#[derive(Default)]
pub(crate) struct Published {
    /// The revisions that the remote lacked, or lacked contents of.
    pub sent: BTreeSet<CommitId>,
    /// The revisions that first have contents which are lost, here and there.
    pub with_holes: Vec<RevNo>,
}

pub(in crate::remote) fn publish(
    remote: &OpenRemote,
    mut survey: Survey,
    mut depth: Depth,
) -> Result<Published> {
    let history = &*remote.branches.history;
    let had_holdings = survey.overview.state_of(&remote.device.name).holdings.is_some();
    // Its origin may be reached by another address.
    let is_lazy = remote.is_origin()? || (had_holdings && dir::is_lazy(remote.store().dir()));
    prepare(remote, &mut survey)?;
    KnownPeers(remote.store()).add_remote(&remote.address().fingerprint())?;
    if survey.is_degraded() || has_unseen_prune(remote, &survey) {
        depth = Depth::Thorough;
    }
    let mut published = Published::default();
    for _ in 0..MAX_ROUNDS {
        // The references are read before the revisions, so each names one that is among those. A
        // snapshot that is made meanwhile may be sent unnamed, but not named unsent.
        let refs = SharedRefs::local(history)?;
        let edits = if is_lazy { Some(objects_of_edits(remote.branches)?) } else { None };
        let commits = OutgoingCommit::all(history)?;
        let uploaded = match send_commits(remote, &survey, &commits, depth, &mut published) {
            // A prune has deleted a pack since the survey.
            Err(error)
                if error.is(Errno::ENOENT)
                    && survey.overview.has_missed_a_prune(
                        remote.backend(),
                        &remote.keyring.keys,
                        &remote.device.name,
                    )? =>
            {
                survey = remote.survey_again(&survey.overview, OnBrokenPack::Skip)?;
                depth = Depth::Thorough;
                continue;
            }
            sent => sent?,
        };
        if is_lazy {
            LazyOrigin::outdate_readers();
        }
        if !published.with_holes.is_empty() {
            // A source that still has those contents then brings them back.
            StatRows::delete_all(remote.store())?;
        }
        let is_overtaken = |survey: &Survey| {
            survey.overview.has_missed_a_prune(
                remote.backend(),
                &remote.keyring.keys,
                &remote.device.name,
            )
        };
        // This look is for the new commits, which the state would confirm.
        if !(uploaded.has_written && is_overtaken(&survey)?) {
            // Marked before any device can see them, so none can come back as news, even after a crash.
            mark_own_refs_seen(history, &refs)?;
            let mut state = survey.overview.state_of(&remote.device.name);
            state.entries.update(&refs.to_entries());
            state.has_holes = !published.with_holes.is_empty();
            state.holdings = edits.map(|edits| holdings_of(&commits, &edits));
            // And this one for the references and holdings.
            if !confirm(remote, &mut survey, state, uploaded)? || !is_overtaken(&survey)? {
                return Ok(published);
            }
        }
        survey = remote.survey_again(&survey.overview, OnBrokenPack::Skip)?;
        depth = Depth::Thorough;
    }
    Err(Error::failed("another device keeps pruning the remote")
        .with_hint("sync again when it has finished"))
}

fn has_unseen_prune(remote: &OpenRemote, survey: &Survey) -> bool {
    let own = survey.overview.state_of(&remote.device.name);
    let mut others =
        survey.overview.devices.iter().filter(|(name, _)| **name != remote.device.name);
    others.any(|(name, view)| view.state.pruned > own.seen_of(name))
}

fn holdings_of(commits: &[OutgoingCommit], edits: &[Id]) -> Holdings {
    let live = commits.iter().filter(|commit| !commit.is_bare);
    Holdings {
        commits: live.map(|commit| commit.revision.id.to_string()).collect(),
        objects: edits.iter().map(Id::to_string).collect(),
    }
}

/// Completes `state` and announces it, unless it has no news. Says whether it had.
fn confirm(
    remote: &OpenRemote,
    survey: &mut Survey,
    mut state: DeviceState,
    uploaded: Uploaded,
) -> Result<bool> {
    let name = &remote.device.name;
    let old = survey.overview.state_of(name);
    let own_packs = survey.index().packs.iter().filter(|pack| pack.info.device == *name);
    if uploaded.has_written || own_packs.clone().any(|pack| !pack.is_confirmed) {
        state.confirmed = uploaded.sequence;
    }
    state.indexes = uploaded.last_indexes;
    state.copy = remote.copy_stamp()?;
    let present = survey.overview.collection.packs();
    keep_saying_gone(&mut state, &survey.overview);
    state.damaged.retain(|name| present.contains_key(name));
    for (other, view) in &survey.overview.devices {
        // That is this repository under another label.
        if other != name && other.digits() == name.digits() {
            state.retired.insert(other.to_string(), view.state.sequence);
        }
    }
    // A sync that was cut off may have written one file of two, whose objects have been sent again.
    let indexed = survey.indexed_packs();
    let is_torn = |pack: &&RemotePack| {
        !pack.is_confirmed
            && pack.standing == Standing::Flawed
            && !indexed.contains(&pack.info.name)
    };
    for pack in own_packs.filter(is_torn) {
        state.gone.entry(pack.info.name).or_insert(u64::MAX);
    }
    let is_sound = survey.overview.devices.get(name).is_some_and(|view| view.flaws.is_empty());
    let has_news =
        state != old || has_unseen_prune(remote, survey) || survey.overview.is_retired(name);
    // With new entries, nearly all is written anyway. That spares a sync with news a request.
    let is_stale = !is_sound
        || old.sequence == 0
        || (state.entries == old.entries && has_stale_files(remote, &survey.overview)?);
    if !has_news && !is_stale {
        return Ok(false);
    }
    let others = survey
        .overview
        .devices
        .iter()
        .filter(|(other, view)| *other != name && view.stored.is_some());
    let seen: BTreeMap<_, _> =
        others.map(|(other, view)| (other.to_string(), view.state.sequence)).collect();
    announce(remote, &mut survey.overview, |next| {
        *next = DeviceState { sequence: next.sequence, time: next.time, seen, ..state };
    })?;
    write_entry_files(remote, &survey.overview, Some(&old.entries).filter(|_| !is_stale))?;
    Ok(true)
}

/// A device that prunes wait for may hear that a prune is over before the deletions reach it, and
/// must not come to count on those files again. So it repeats their names until they have gone here.
fn keep_saying_gone(state: &mut DeviceState, overview: &Overview) {
    let is_awaited =
        state.holdings.is_some() || overview.active().any(|(_, other)| other.copy != state.copy);
    let announcements = overview.devices.values().flat_map(|view| &view.state.gone);
    let announced = announcements.filter(|(_, since)| is_awaited && **since < u64::MAX);
    let announced = BTreeSet::from_iter(announced.map(|(name, _)| *name));
    let packs = overview.collection.packs();
    let indexes = overview.collection.indexes();
    let is_present = |name| packs.contains_key(&name) || indexes.contains_key(&name);
    state
        .gone
        .retain(|name, since| *since < u64::MAX || is_present(*name) || announced.contains(name));
    for name in announced {
        state.gone.entry(name).or_insert(u64::MAX);
    }
}

fn send_commits(
    remote: &OpenRemote,
    survey: &Survey,
    commits: &[OutgoingCommit],
    depth: Depth,
    published: &mut Published,
) -> Result<Uploaded> {
    let history = &*remote.branches.history;
    let index = survey.index();
    let source = remote.source(&survey.packs)?;
    let has = |id| source.has(id);
    let mut completeness = Completeness::new(&source, &has, remote.progress);
    let mut uploader = Uploader::new(remote, survey, Uploaded::nothing(remote, survey));
    uploader.reindex(index, &unindexed_packs(remote, survey))?;
    let receiver = RemoteReceiver { index, uploader, added_chunks: 0, misses: 0 };
    let mut sender = TreeSender::new(history, &source, receiver, remote.progress);
    let mut left_out = BTreeSet::new();
    published.with_holes.clear();

    remote.progress.stage("Sending", Unit::Bytes, None);
    let live: BTreeSet<CommitId> =
        commits.iter().filter(|it| !it.is_bare).map(|it| it.revision.id).collect();
    for commit in commits {
        let revision = &commit.revision;
        let listed = index.commit(revision.id);
        let is_live_there = listed.is_some_and(|listed| !listed.commit.is_bare());
        let is_safe = listed.is_some_and(|listed| index.is_safe(listed));
        let state = if commit.is_bare {
            // A commit may have been forgotten, and then made again under a later number.
            if live.contains(&revision.id) {
                None
            } else {
                state_of_forgotten(remote, index, revision.id)
            }
        } else if is_live_there && is_safe && depth == Depth::Usual {
            None
        } else if listed.is_some() && !is_live_there && !completeness.is_whole(revision.id)? {
            let number = revision.number;
            remote.progress.warn(&format!(
                "revision {number} has been pruned from the remote, and cannot be read in full; \
                 `revfs forget {number}` drops it here too"
            ));
            left_out.insert(number);
            None
        } else {
            let RemoteReceiver { added_chunks, misses, .. } = sender.receiver;
            let base = history.first_parent(revision)?.filter(|it| !left_out.contains(&it.number));
            sender.send_tree(revision, base.as_ref())?;
            let was_there =
                is_live_there && listed.is_some_and(|it| index.pack(it.pack).is_confirmed);
            if !was_there || sender.receiver.added_chunks > added_chunks {
                published.sent.insert(revision.id);
            }
            published
                .with_holes
                .extend((sender.receiver.misses > misses).then_some(revision.number));
            (!is_live_there || !is_safe).then_some(CommitState::Live)
        };
        if let Some(state) = state {
            let packed = PackedCommit { state, ..commit.as_packed(history)? };
            sender.receiver.uploader.list(packed, source.object(revision.id.0)?)?;
        }
    }
    sender.receiver.uploader.finish()
}

/// How a commit that has been forgotten here is to be listed, if it is to be.
fn state_of_forgotten(
    remote: &OpenRemote,
    index: &RemoteIndex,
    id: CommitId,
) -> Option<CommitState> {
    let Some(listed) = index.commit(id) else { return Some(CommitState::Bare) };
    let pack = index.pack(listed.pack);
    if listed.commit.is_bare() {
        return (!index.is_safe(listed)).then_some(listed.commit.state);
    }
    // A sync of its own was cut off before it knew the commit to be complete.
    (!pack.is_confirmed && pack.info.device == remote.device.name).then_some(CommitState::Dropped)
}

/// The packs that are this device's to index: its own that a cut-off sync left, and those of format 1.
fn unindexed_packs(remote: &OpenRemote, survey: &Survey) -> Vec<u32> {
    let indexed = survey.indexed_packs();
    let all = (0..).zip(&survey.index().packs);
    let chosen = all.filter(|(_, pack)| {
        let is_its_task =
            pack.info.device == remote.device.name || pack.info.class == PackClass::Mixed;
        is_its_task && pack.standing == Standing::Sound && !indexed.contains(&pack.info.name)
    });
    chosen.map(|(position, _)| position).collect()
}

struct RemoteReceiver<'a> {
    index: &'a RemoteIndex,
    uploader: Uploader,
    added_chunks: u64,
    misses: u64,
}

impl ObjectReceiver for RemoteReceiver<'_> {
    fn has(&self, part: Part) -> Result<bool> {
        Ok(part.is_implicit() || self.uploader.has(part.id)? || self.index.holds_safely(part)?)
    }

    fn add(&mut self, id: Id, object: Object) -> Result<()> {
        self.added_chunks += u64::from(object.kind == ObjectKind::Chunk);
        self.uploader.add(id, object)
    }

    /// One lost file must not keep all later revisions from being backed up.
    fn miss(&mut self, error: Error) -> Result<()> {
        self.misses += 1;
        if is_lost(&error) { Ok(()) } else { Err(error) }
    }
}
