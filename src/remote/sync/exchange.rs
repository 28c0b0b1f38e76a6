//! `sync` and `clone`, step by step.

use super::publish::publish;
use super::receive::IncomingCommits;
use super::reconcile::{RefUpdate, adopt_current_branch, reconcile};
use super::state::{OnDamagedPack, RemoteState};
use crate::error::Result;
use crate::history::RefKind;
use crate::remote::lazy::dir::fetched_bytes;
use crate::remote::lazy::fallback::attach_lazy_remote;
use crate::remote::lazy::origin::LazyOrigin;
use crate::remote::lazy::prefetch::prefetch_essentials;
use crate::remote::open::OpenRemote;

/// What a sync, a clone or a bundle did.
#[derive(Default)]
pub(crate) struct SyncReport {
    pub revisions_received: usize,
    pub revisions_sent: usize,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub updates: Vec<RefUpdate>,
    /// Describes what has not fully arrived, and was left for later.
    pub waiting: Vec<String>,
}

#[derive(Clone, Copy)]
pub(crate) struct CloneOptions {
    pub is_lazy: bool,
    /// Take what is there, although some has not arrived.
    pub allow_partial: bool,
}

/// Receives and then sends. With `make_origin`, this becomes the remote that is read lazily.
pub(in crate::remote) fn sync(remote: &OpenRemote, make_origin: bool) -> Result<SyncReport> {
    let is_lazy = make_origin || is_origin(remote)?;
    if is_lazy {
        remote.require_existing()?;
    }
    let state = RemoteState::read(remote, OnDamagedPack::Fail)?;
    let mut report = receive(remote, &state, is_lazy)?;
    report.revisions_sent = publish(remote, &state.index, state.index.next_sequence())?;
    add_traffic(remote, &mut report);
    Ok(report)
}

/// Fills a new repository. Nothing is written to the remote.
pub(in crate::remote) fn clone(remote: &OpenRemote, options: CloneOptions) -> Result<SyncReport> {
    remote.require_existing()?;
    let on_damage = if options.allow_partial { OnDamagedPack::Skip } else { OnDamagedPack::Fail };
    let mut state = RemoteState::read(remote, on_damage)?;
    if !state.index.packs.is_empty() && !has_any_branch(&state) {
        state.waiting.push("no branch has arrived".to_owned());
    }
    if !options.allow_partial {
        state.require_complete(remote.address(), "--partial takes what is there")?;
    }
    let mut report = receive(remote, &state, options.is_lazy)?;
    add_traffic(remote, &mut report);
    Ok(report)
}

/// Takes in revisions, and then branches and tags. With `is_lazy`, contents stay on the remote.
fn receive(remote: &OpenRemote, state: &RemoteState, is_lazy: bool) -> Result<SyncReport> {
    let history = &*remote.branches.history;
    let store = &*remote.branches.store;
    // `forget` waits for live writers. So it cannot take the new revisions in the time between
    // their getting numbers and their getting branches and tags.
    let _holds_off_forget = store.writer();
    let fetched_before = fetched_bytes(store.dir());

    let incoming = IncomingCommits::fetch(history, &state.index, remote.progress)?;
    // Either way, a revision's contents can be reached before it gets its number.
    if is_lazy {
        let keys = remote.keyring.all().to_vec();
        LazyOrigin { address: remote.address().clone(), keys }.save(store.dir())?;
        attach_lazy_remote(store);
    } else {
        incoming.fetch_trees()?;
    }
    // Only an empty repository may take another id, so that comes before its first revision. After
    // a crash between the two, the next sync finds an empty replica and goes on.
    remote.identity.adopt(store, remote.collection.repository)?;
    let revisions_received = incoming.add_to_history()?;

    let updates = reconcile(remote.branches, &state.devices, remote.progress)?;
    if remote.identity.is_empty {
        adopt_current_branch(history, &state.devices)?;
    }
    if let Some(head) = history.head(&history.current_branch()?)?
        && is_lazy
    {
        prefetch_essentials(history, &head)?;
    }
    Ok(SyncReport {
        revisions_received,
        updates,
        // A lazy clone's own reads go through another backend, which the session does not count.
        bytes_received: fetched_bytes(store.dir()).saturating_sub(fetched_before),
        waiting: state.waiting.clone(),
        ..SyncReport::default()
    })
}

/// Whether the repository is a lazy clone of this very remote.
fn is_origin(remote: &OpenRemote) -> Result<bool> {
    let origin = LazyOrigin::load(remote.branches.store.dir())?;
    Ok(origin.is_some_and(|origin| origin.address.fingerprint() == remote.address().fingerprint()))
}

fn has_any_branch(state: &RemoteState) -> bool {
    let mut refs = state.devices.iter().flat_map(|device| &device.refs.all);
    refs.any(|shared| shared.kind == RefKind::Branch)
}

fn add_traffic(remote: &OpenRemote, report: &mut SyncReport) {
    let traffic = remote.backend().traffic();
    report.bytes_received += traffic.received();
    report.bytes_sent += traffic.sent();
}
