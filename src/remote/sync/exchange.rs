//! `sync` and `clone`, step by step.

use nix::errno::Errno;

use super::publish::{Depth, publish};
use super::receive::{IfIncomplete, IncomingCommits, Trees};
use super::reconcile::{RefUpdate, adopt_current_branch, reconcile};
use crate::error::{Error, Result};
use crate::history::{KnownPeers, RefKind, RevNo};
use crate::remote::lazy::dir::{self, fetched_bytes};
use crate::remote::lazy::evict::evict_confirmed;
use crate::remote::lazy::fallback::attach_lazy_remote;
use crate::remote::lazy::origin::LazyOrigin;
use crate::remote::lazy::prefetch::prefetch_essentials;
use crate::remote::open::{OpenRemote, require_unknown};
use crate::remote::refs::DeviceRefs;
use crate::remote::survey::overview::Overview;
use crate::remote::survey::whole::{OnBrokenPack, Survey};
use crate::store::{Purpose, set_has_losses};

/// How often receiving starts again because a prune has deleted a pack under it.
const MAX_RESTARTS: usize = 3;

/// What a sync, a clone or a bundle did.
#[derive(Default)]
pub(crate) struct SyncReport {
    pub revisions_received: usize,
    pub revisions_sent: usize,
    pub bytes_received: u64,
    pub bytes_sent: u64,
    pub updates: Vec<RefUpdate>,
    /// Describes what is damaged or has not fully arrived.
    pub waiting: Vec<String>,
    /// It has taken what there was, and that was not all.
    pub has_lost_any: bool,
    /// The revisions that were sent without some contents, which are lost here too.
    pub sent_with_holes: Vec<RevNo>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct SyncOptions {
    /// Make this the remote that is read lazily.
    pub is_lazy: bool,
    /// Take revisions although some of their contents cannot be had.
    pub is_partial: bool,
    /// Start the remote although one has been at its address before.
    pub creates: bool,
    /// Whether to take nothing from this remote, from now on. `None` leaves that as it is.
    pub is_send_only: Option<bool>,
}

/// Whether it is an error if some of the remote cannot be had.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Demand {
    Everything,
    WhatIsThere,
}

/// Receives and then sends.
pub(in crate::remote) fn sync(
    remote: &OpenRemote,
    mut overview: Overview,
    options: SyncOptions,
) -> Result<SyncReport> {
    if overview.collection.is_empty() && !options.creates {
        require_unknown(remote.store(), remote.address())?;
    }
    let is_lazy = options.is_lazy || remote.is_origin()?;
    // To a lazy clone, an empty origin is most likely a disk that is away.
    if is_lazy && dir::is_lazy(remote.store().dir()) && !options.creates {
        remote.require_existing(&overview)?;
    }
    if is_lazy && options.is_send_only == Some(true) {
        return Err(Error::usage("a lazy clone holds no other device's files, and must receive")
            .with_hint("leave out --send-only"));
    }
    if options.is_lazy && !options.is_partial {
        overview = fill_new_origin(remote, overview)?;
    }
    let options = SyncOptions { is_lazy, ..options };
    if let Some(is_send_only) = options.is_send_only {
        KnownPeers(remote.store()).set_send_only(&remote.address().fingerprint(), is_send_only)?;
    }
    let (survey, mut report) = if remote.is_send_only()? && !options.is_lazy {
        survey_only(remote, overview)?
    } else {
        survey_and_receive(remote, overview, options, Demand::WhatIsThere)?
    };
    let overview = survey.overview.clone();
    let mut published = publish(remote, survey, Depth::Usual)?;
    report.revisions_sent = published.sent.len();
    if is_lazy && evict_confirmed(remote, &overview)? {
        let survey = remote.survey_again(&overview, OnBrokenPack::Skip)?;
        report.waiting.extend(survey.complaints());
        published = publish(remote, survey, Depth::Thorough)?;
    }
    report.sent_with_holes = published.with_holes;
    add_traffic(remote, &mut report);
    Ok(report)
}

/// Before a lazy clone takes another origin, sends that what it lacks, from the old one if need be.
fn fill_new_origin(remote: &OpenRemote, overview: Overview) -> Result<Overview> {
    // If the old origin cannot be told, this very command is the way out.
    let is_other = dir::is_lazy(remote.store().dir()) && matches!(remote.is_origin(), Ok(false));
    if !is_other || remote.identity.is_empty {
        return Ok(overview);
    }
    let survey = remote.surveyor(OnBrokenPack::Skip).survey(overview.clone())?;
    publish(remote, survey, Depth::Usual).map_err(|error| match error.is_out_of_room() {
        true => error,
        false => {
            error.with_hint("it keeps its old remote; if that is lost for good, add --partial")
        }
    })?;
    overview.read_again(remote.backend(), &remote.keyring.keys)
}

/// Fills a new repository. Nothing is written to the remote.
pub(in crate::remote) fn clone(
    remote: &OpenRemote,
    overview: Overview,
    options: SyncOptions,
) -> Result<SyncReport> {
    remote.require_existing(&overview)?;
    let demand = if options.is_partial { Demand::WhatIsThere } else { Demand::Everything };
    let (_, mut report) = survey_and_receive(remote, overview, options, demand)?;
    KnownPeers(remote.store()).add_remote(&remote.address().fingerprint())?;
    add_traffic(remote, &mut report);
    Ok(report)
}

/// In place of receiving, for a repository that only sends.
fn survey_only(remote: &OpenRemote, overview: Overview) -> Result<(Survey, SyncReport)> {
    let survey = remote.surveyor(OnBrokenPack::Skip).survey(overview)?;
    remote.identity.adopt(remote.store(), survey.overview.collection.repository)?;
    let history = &remote.branches.history;
    for DeviceRefs { device, refs } in survey.overview.refs() {
        for shared in refs.all.iter().filter(|it| it.kind == RefKind::Branch) {
            if history.head(&shared.name)?.is_some() && history.number_of(shared.target)?.is_none()
            {
                remote.progress.warn(&format!(
                    "{device} has a branch {} too, so a clone shows one of them under its device's name; give \
                     each host its own --branch, or run `revfs device retire` if that one is gone",
                    shared.name
                ));
            }
        }
    }
    let mut waiting = survey.complaints();
    waiting
        .extend(remote.keyring.flaws(&survey.overview.collection).iter().map(|it| it.to_string()));
    Ok((survey, SyncReport { waiting, ..SyncReport::default() }))
}

fn survey_and_receive(
    remote: &OpenRemote,
    overview: Overview,
    options: SyncOptions,
    demand: Demand,
) -> Result<(Survey, SyncReport)> {
    let on_broken = if options.is_partial { OnBrokenPack::Salvage } else { OnBrokenPack::Skip };
    let mut survey = remote.surveyor(on_broken).survey(overview)?;
    let mut restarts = 0;
    loop {
        match receive(remote, &survey, options, demand) {
            Err(error) if error.is(Errno::ENOENT) && restarts < MAX_RESTARTS => restarts += 1,
            report => return Ok((survey, report?)),
        }
        survey = remote.survey_again(&survey.overview, on_broken)?;
    }
}

/// Takes in revisions, and then branches and tags.
fn receive(
    remote: &OpenRemote,
    survey: &Survey,
    options: SyncOptions,
    demand: Demand,
) -> Result<SyncReport> {
    let history = &*remote.branches.history;
    let store = remote.store();
    // `forget` waits for live writers. So it cannot take the new revisions in the time between
    // their getting numbers and their getting branches and tags.
    let _holds_off_forget = store.writer();
    let fetched_before = fetched_bytes(store.dir());

    // Either way, a revision's contents can be reached before it gets its number.
    if options.is_lazy {
        let keys = remote.keyring.keys.clone();
        let size = |path: &String| survey.overview.collection.size(path).unwrap_or(0);
        let short_files = survey.flaws.iter().map(|it| (it.path.clone(), size(&it.path))).collect();
        let origin = LazyOrigin { address: remote.address().clone(), keys, short_files };
        store.room().spend(Purpose::Upkeep, 0, || origin.save(store.dir()))?;
        attach_lazy_remote(store);
    }
    let if_incomplete = if options.is_partial { IfIncomplete::Take } else { IfIncomplete::Wait };
    let source = remote.source(&survey.packs)?;
    let mut incoming = IncomingCommits::fetch(history, source, if_incomplete, remote.progress)?;
    incoming.examine(match options.is_lazy {
        false => Trees::Fetch,
        true if survey.is_degraded() => Trees::Check,
        true => Trees::Trust,
    })?;
    let devices = survey.overview.refs();
    let lacking = describe_lacking(survey, &devices, &incoming)?;
    if demand == Demand::Everything && !(lacking.is_empty() && survey.locked.is_empty()) {
        let causes = survey.complaints().into_iter().take(1).chain(lacking.into_iter().take(1));
        let causes = Vec::from_iter(causes).join("; ");
        return Err(Error::failed(format!(
            "the remote {} is incomplete: {causes}",
            remote.address()
        ))
        .with_hint("if it is still being copied, try again later; --partial takes what is there"));
    }
    incoming.fetch_chunks()?;

    // Only an empty repository may take another id, so that comes before its first revision. After
    // a crash between the two, the next sync finds an empty replica and goes on.
    remote.identity.adopt(store, survey.overview.collection.repository)?;
    if options.is_lazy {
        LazyOrigin::outdate_readers();
    }
    let has_holes = incoming.has_holes;
    if has_holes {
        set_has_losses(store, true)?;
    }
    let revisions_received = incoming.add_to_history()?;
    let updates = reconcile(remote.branches, &devices, remote.progress)?;
    if remote.identity.is_empty {
        adopt_current_branch(history, &devices)?;
    }
    if options.is_lazy && !has_holes {
        prefetch_essentials(history)?;
    }

    let has_lost_any = options.is_partial && (has_holes || !lacking.is_empty());
    let mut waiting = Vec::new();
    let key_flaws =
        remote.keyring.flaws(&survey.overview.collection).into_iter().map(|it| it.to_string());
    for sentence in
        [survey.complaints(), survey.packs.damage_met(), key_flaws.collect(), lacking].concat()
    {
        waiting.extend((!waiting.contains(&sentence)).then_some(sentence));
    }
    Ok(SyncReport {
        revisions_received,
        updates,
        // A lazy clone's own reads go through another backend, which the session does not count.
        bytes_received: fetched_bytes(store.dir()).saturating_sub(fetched_before),
        waiting,
        has_lost_any,
        ..SyncReport::default()
    })
}

/// A sentence on each revision, branch or tag of the remote that the repository will not have.
fn describe_lacking(
    survey: &Survey,
    devices: &[DeviceRefs],
    incoming: &IncomingCommits,
) -> Result<Vec<String>> {
    let mut lacking = survey.gaps.clone();
    for DeviceRefs { device, refs } in
        devices.iter().filter(|it| !survey.locked.contains(&it.device))
    {
        let view = survey.overview.devices.get(device);
        let is_unread = view.is_some_and(|view| view.stored.is_none() && !view.flaws.is_empty());
        if refs.invalid_entries > 0 || is_unread {
            lacking.push(format!("some branches or tags of {device} cannot be read"));
        }
        for shared in &refs.all {
            if !incoming.will_have(shared.target)? {
                lacking.push(format!("{} of {device} needs packs that are not there", shared.name));
            }
        }
    }
    match incoming.unavailable()[..] {
        [] => {}
        [only] => lacking.push(format!("revision {only} needs packs that are not there")),
        ref many => lacking.push(format!("{} revisions need packs that are not there", many.len())),
    }
    let mut refs = devices.iter().flat_map(|device| &device.refs.all);
    let has_any_state = survey.overview.devices.values().any(|view| view.stored.is_some());
    if !has_any_state
        && !survey.index().packs.is_empty()
        && !refs.any(|it| it.kind == RefKind::Branch)
    {
        lacking.push("no branch has arrived".to_owned());
    }
    Ok(lacking)
}

fn add_traffic(remote: &OpenRemote, report: &mut SyncReport) {
    let traffic = remote.backend().traffic();
    report.bytes_received += traffic.received();
    report.bytes_sent += traffic.sent();
}
