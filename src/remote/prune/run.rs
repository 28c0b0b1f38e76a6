//! The steps of a prune, of which any may be the last.

use std::collections::{BTreeMap, BTreeSet};

use nix::errno::Errno;

use super::indexes::IndexPlan;
use super::marks::Mark;
use super::others::{Awaited, has_news_of_others};
use super::plan::{DoomedPack, Effort, Plan, is_in_flight};
use super::wanted::Wanted;
use crate::error::{Error, Result};
use crate::history::RevNo;
use crate::object::{CommitId, Object, Source};
use crate::progress::Unit;
use crate::remote::decsync::state::DeviceState;
use crate::remote::device::DeviceName;
use crate::remote::fetch::is_lost;
use crate::remote::index::{ObjectLocation, Standing};
use crate::remote::lazy::origin::LazyOrigin;
use crate::remote::local_file::PARTIAL_FILE;
use crate::remote::open::OpenRemote;
use crate::remote::pack::table::PackName;
use crate::remote::parallel::{PARALLEL_READS, map_ahead};
use crate::remote::survey::overview::Overview;
use crate::remote::survey::whole::{OnBrokenPack, Survey};
use crate::remote::sync::announce::{announce, prepare, write_entry_files};
use crate::remote::sync::publish::{Depth, publish};
use crate::remote::sync::upload::{PACK_BYTES, Uploaded, Uploader};

/// How often it plans anew because another device has come between, or room has run out.
const MAX_ROUNDS: usize = 20;
/// Each step may copy twice what the one before did, up to this. So a full remote gains room first.
const MAX_STEP_BYTES: u64 = 256 * PACK_BYTES;
/// On a remote that is full, this many packs go first. Each makes the state longer.
const MAX_FIRST_PACKS: usize = 8;

#[derive(Clone, Copy, Default)]
pub(crate) struct PruneOptions {
    pub is_dry_run: bool,
    /// Go on although the remote is damaged or incomplete.
    pub force: bool,
    /// Rewrite every pack that holds anything forgotten.
    pub scrubs: bool,
}

/// What a prune did, or in a dry run would do.
#[derive(Default)]
pub(crate) struct Pruned {
    pub packs_removed: usize,
    pub bytes_removed: u64,
    pub bytes_sent: u64,
    /// How many revisions that are forgotten here stay for each device.
    pub kept_for: BTreeMap<DeviceName, usize>,
    /// The devices that have to sync before `bytes_waiting` can be deleted.
    pub waiting_for: BTreeSet<DeviceName>,
    pub bytes_waiting: u64,
}

pub(in crate::remote) fn prune(
    remote: &OpenRemote,
    overview: Overview,
    options: PruneOptions,
) -> Result<Pruned> {
    remote.require_existing(&overview)?;
    let on_broken = if options.force { OnBrokenPack::Salvage } else { OnBrokenPack::Skip };
    let mut survey = remote.surveyor(on_broken).survey(overview)?;
    let owes_scrub = survey.overview.state_of(&remote.device.name).owes_scrub;
    let effort = if options.scrubs || owes_scrub { Effort::Scrub } else { Effort::Usual };
    let mut pruner = Pruner::new(remote, effort, on_broken);
    for _ in 0..MAX_ROUNDS {
        require_prunable(remote, &survey, options)?;
        let overview = survey.overview.clone();
        let outcome = if options.is_dry_run {
            pruner.forecast(&survey)
        } else {
            prune_once(&mut pruner, survey)
        };
        match outcome {
            // Another prune has deleted a pack since the survey.
            Err(error) if error.is(Errno::ENOENT) => {
                survey = remote.survey_again(&overview, on_broken)?
            }
            outcome => return outcome.map(|()| pruner.done),
        }
    }
    Err(keeps_being_overtaken())
}

fn prune_once(pruner: &mut Pruner, mut survey: Survey) -> Result<()> {
    let Pruner { remote, on_broken, .. } = *pruner;
    // What has not been sent may need the room, and this device's old names go only once it has.
    if has_unsent(remote, &survey)? {
        survey = pruner.remove_packs(survey, Copying::Never)?;
    }
    let overview = survey.overview.clone();
    match publish(remote, survey, Depth::Usual) {
        Err(error) if error.is_out_of_room() => {
            remote.progress.warn(&format!("some revisions or names are not sent yet: {error}"));
        }
        published => _ = published?,
    }
    survey = pruner.remove_packs(remote.survey_again(&overview, on_broken)?, Copying::AsNeeded)?;
    pruner.replace_indexes(survey)?;
    pruner.done.bytes_sent = remote.backend().traffic().sent();
    Ok(())
}

fn keeps_being_overtaken() -> Error {
    Error::failed("other devices keep writing to the remote")
        .with_hint("nothing is harmed; prune again when they have finished")
}

/// Replaces the packs and index files that the survey has found flawed, and drops no revision.
pub(in crate::remote) fn replace_flawed(remote: &OpenRemote, survey: Survey) -> Result<()> {
    let mut pruner = Pruner::new(remote, Effort::Mend, OnBrokenPack::Salvage);
    let survey = pruner.remove_packs(survey, Copying::AsNeeded)?;
    pruner.replace_indexes(survey)
}

fn require_prunable(remote: &OpenRemote, survey: &Survey, options: PruneOptions) -> Result<()> {
    if remote.identity.is_empty {
        return Err(Error::failed("an empty repository cannot prune a remote")
            .with_hint("run `revfs sync` first"));
    }
    // A file that is still being copied may be what names some data as wanted.
    if let Some(first) =
        survey.complaints().first().filter(|_| !options.force || !survey.locked.is_empty())
    {
        return Err(Error::failed(format!("the remote {} is incomplete: {first}", remote.address()))
            .with_hint("if it is still being copied, try again later; `verify --remote --repair` mends it, and --force prunes all the same"));
    }
    // It never has the others' revisions. They are kept, like any that have not been forgotten here.
    if remote.is_send_only()? {
        return Ok(());
    }
    let index = survey.index();
    for listed in index.commits().into_iter().filter(|listed| !listed.commit.is_bare()) {
        if index.pack(listed.pack).is_confirmed
            && remote.branches.history.number_of(listed.commit.id)?.is_none()
        {
            return Err(Error::failed(
                "the remote has revisions that this repository has never had",
            )
            .with_hint("run `revfs sync` first"));
        }
    }
    Ok(())
}

fn has_unsent(remote: &OpenRemote, survey: &Survey) -> Result<bool> {
    for revision in remote.branches.history.revisions_from(RevNo(1)) {
        if survey.index().commit(revision?.id).is_none_or(|listed| listed.commit.is_bare()) {
            return Ok(true);
        }
    }
    Ok(false)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Copying {
    Never,
    AsNeeded,
}

/// How a step has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Done,
    /// The plan is out of date.
    Overtaken,
}

struct Pruner<'a> {
    remote: &'a OpenRemote<'a>,
    effort: Effort,
    on_broken: OnBrokenPack,
    done: Pruned,
    /// Whether the survey that was planned on shows the remote no more.
    has_written: bool,
}

/// Packs.
impl<'a> Pruner<'a> {
    fn new(remote: &'a OpenRemote<'a>, effort: Effort, on_broken: OnBrokenPack) -> Self {
        Self { remote, effort, on_broken, done: Pruned::default(), has_written: false }
    }

    fn plan(&mut self, survey: &Survey) -> Result<Plan> {
        let wanted = match self.effort {
            Effort::Mend => Wanted::everything(survey),
            Effort::Usual | Effort::Scrub => Wanted::of(self.remote, survey)?,
        };
        self.done.kept_for =
            wanted.kept_for.iter().map(|(name, ids)| (name.clone(), ids.len())).collect();
        let passes_damage = self.on_broken == OnBrokenPack::Salvage;
        let plan = Plan::of(self.remote, survey, &wanted, self.effort, passes_damage)?;
        self.effort = plan.effort;
        Ok(plan)
    }

    fn forecast(&mut self, survey: &Survey) -> Result<()> {
        for doomed in self.plan(survey)?.doomed {
            let files = &survey.index().pack(doomed.position).files;
            self.done.packs_removed += 1;
            self.done.bytes_removed += files.iter().map(|file| file.size).sum::<u64>();
            self.done.bytes_sent += doomed.kept_bytes * files.len() as u64;
        }
        Ok(())
    }

    /// Returns a survey of the remote as that leaves it.
    fn remove_packs(&mut self, mut survey: Survey, copying: Copying) -> Result<Survey> {
        let leftover = survey
            .overview
            .collection
            .path(&self.remote.device.name, &format!("packs/{PARTIAL_FILE}"));
        if survey.overview.collection.size(&leftover).is_some() {
            self.remote.backend().delete(&leftover)?;
        }
        for _ in 0..MAX_ROUNDS {
            let plan = self.plan(&survey)?;
            self.has_written = false;
            let removed_before = self.done.packs_removed;
            let step = match self.carry_out(&mut survey, &plan, copying) {
                // What has gone since the last try may be enough for the next.
                Err(error)
                    if error.is_out_of_room() && self.done.packs_removed > removed_before =>
                {
                    Step::Overtaken
                }
                Err(error) if error.is_out_of_room() => match self.make_room(&mut survey, &plan)? {
                    Step::Done if copying == Copying::AsNeeded => {
                        return Err(self.lacks_room(error));
                    }
                    step => step,
                },
                step => step?,
            };
            if self.has_written || step == Step::Overtaken {
                survey = self.remote.survey_again(&survey.overview, self.on_broken)?;
                LazyOrigin::outdate_readers();
            }
            if step == Step::Done {
                return Ok(survey);
            }
        }
        Err(keeps_being_overtaken())
    }

    fn carry_out(&mut self, survey: &mut Survey, plan: &Plan, copying: Copying) -> Result<Step> {
        self.done.bytes_waiting = 0;
        self.done.waiting_for.clear();
        let (empty, mut rest): (Vec<DoomedPack>, Vec<_>) =
            plan.doomed.iter().partition(|it| it.kept_bytes == 0);
        if copying == Copying::Never {
            rest.clear();
        }
        if plan.listings.is_empty() && empty.is_empty() && rest.is_empty() {
            return Ok(Step::Done);
        }
        self.has_written = true;
        prepare(self.remote, survey)?;
        let mut uploader =
            Uploader::new(self.remote, survey, Uploaded::nothing(self.remote, survey));
        let source = self.remote.source(&survey.packs)?;
        for commit in &plan.listings {
            uploader.list(*commit, source.object(commit.id.0)?)?;
        }
        let mut emptied: Vec<u32> = empty.iter().map(|pack| pack.position).collect();
        let mut remaining = &rest[..];
        let mut step_bytes = PACK_BYTES;
        loop {
            let uploaded = uploader.finish()?;
            if self.announce_and_delete(survey, &uploaded, &emptied)? == Step::Overtaken {
                return Ok(Step::Overtaken);
            }
            if remaining.is_empty() {
                return Ok(Step::Done);
            }
            let mut bytes = 0;
            let fits = |pack: &&DoomedPack| {
                bytes += pack.kept_bytes;
                bytes <= step_bytes
            };
            let (some, later) =
                remaining.split_at(remaining.iter().take_while(fits).count().max(1));
            uploader = Uploader::new(self.remote, survey, uploaded);
            emptied = self.copy_out(survey, plan, some, &mut uploader)?;
            remaining = later;
            step_bytes = MAX_STEP_BYTES.min(2 * step_bytes);
        }
    }

    /// Returns the positions of the packs that nothing wanted is left in.
    fn copy_out(
        &self,
        survey: &Survey,
        plan: &Plan,
        packs: &[DoomedPack],
        uploader: &mut Uploader,
    ) -> Result<Vec<u32>> {
        let index = survey.index();
        let progress = self.remote.progress;
        let mut emptied: BTreeSet<u32> = packs.iter().map(|pack| pack.position).collect();
        let mut kept = Vec::new();
        index.scan(|copy| {
            kept.extend(
                (emptied.contains(&copy.pack) && plan.marks.of_copy(&copy) == Mark::Kept)
                    .then_some(copy),
            );
        })?;
        kept.sort_unstable();
        progress.stage("Repacking", Unit::Items, Some(kept.len() as u64));
        for copies in kept.chunk_by(|a, b| a.pack == b.pack) {
            let position = copies[0].pack;
            let mut take = |id, object: Result<Object>| {
                match (object, index.commit(CommitId(id))) {
                    (Ok(object), Some(listed)) => uploader.list(listed.commit, object)?,
                    (Ok(object), None) => uploader.add(id, object)?,
                    (Err(error), _) if is_lost(&error) => {
                        if emptied.remove(&position) {
                            progress.warn(&format!(
                                "a pack stays, since some of it cannot be had: {error}"
                            ));
                        }
                    }
                    (Err(error), _) => return Err(error),
                }
                progress.advance(1)
            };
            let mut not_local = Vec::<ObjectLocation>::new();
            for copy in copies {
                match self.remote.store().local().object(copy.id) {
                    Ok(object) => take(copy.id, Ok(object))?,
                    // The remote's copy is as good.
                    Err(_) => not_local.push(*copy),
                }
            }
            survey.packs.fetch_all(not_local, &mut take)?;
        }
        Ok(emptied.into_iter().collect())
    }

    /// `emptied` are positions of packs, all that is wanted of which is durable elsewhere.
    fn announce_and_delete(
        &mut self,
        survey: &mut Survey,
        uploaded: &Uploaded,
        emptied: &[u32],
    ) -> Result<Step> {
        let names: Vec<PackName> =
            emptied.iter().map(|at| survey.index().pack(*at).info.name).collect();
        let state = survey.overview.state_of(&self.remote.device.name);
        let is_announced = |name| state.gone.get(name).is_some_and(|since| *since <= state.pruned);
        if uploaded.has_written || !names.iter().all(is_announced) {
            let owes_scrub = self.effort == Effort::Scrub;
            self.announce(survey, uploaded, &names, |state| {
                state.pruned = state.sequence;
                state.owes_scrub |= owes_scrub;
            })?;
        }
        if !names.is_empty() && has_news_of_others(self.remote, &survey.overview)? {
            return Ok(Step::Overtaken);
        }
        let state = survey.overview.state_of(&self.remote.device.name);
        let awaited = Awaited::of(self.remote, &survey.overview)?;
        let mut paths = Vec::new();
        let mut removed = Vec::new();
        for pack in emptied.iter().map(|position| survey.index().pack(*position)) {
            let since = state.gone.get(&pack.info.name).copied().unwrap_or(u64::MAX);
            let unaware = awaited.before(since);
            let bytes: u64 = pack.files.iter().map(|file| file.size).sum();
            if unaware.is_empty() {
                paths.extend(pack.files.iter().map(|file| file.path.clone()));
                removed.push(bytes);
            } else {
                self.done.bytes_waiting += bytes;
                self.done.waiting_for.extend(unaware);
            }
        }
        self.delete(&paths)?;
        self.done.packs_removed += removed.len();
        self.done.bytes_removed += removed.iter().sum::<u64>();
        Ok(Step::Done)
    }

    fn lacks_room(&self, error: Error) -> Error {
        error.with_hint(match self.done.waiting_for.first() {
            Some(device) => format!(
                "nothing can be deleted before {device} has synced; if it is lost, run `revfs device retire`"
            ),
            None => "nothing is harmed; to repack it needs 30 MiB free on the remote, or forget more".to_owned(),
        })
    }

    /// Frees a remote on which no pack can be written, before the commits are listed as dropped.
    /// `Done` means that there was nothing to delete.
    fn make_room(&mut self, survey: &mut Survey, plan: &Plan) -> Result<Step> {
        let index = survey.index();
        let empty = plan.doomed.iter().filter(|doomed| doomed.kept_bytes == 0);
        let mut packs: Vec<u32> = empty.map(|doomed| doomed.position).collect();
        packs.retain(|at| index.pack(*at).info.history.commits.is_empty());
        packs.sort_by_key(|at| std::cmp::Reverse(index.pack(*at).info.size));
        packs.truncate(MAX_FIRST_PACKS);
        if packs.is_empty() {
            return Ok(Step::Done);
        }
        let removed_before = self.done.packs_removed;
        let uploaded = Uploaded::nothing(self.remote, survey);
        let step = self.announce_and_delete(survey, &uploaded, &packs)?;
        Ok(if self.done.packs_removed > removed_before { Step::Overtaken } else { step })
    }
}

/// Index files, and the state.
impl Pruner<'_> {
    /// These can be rebuilt, so nobody is waited for.
    fn replace_indexes(&mut self, mut survey: Survey) -> Result<()> {
        let name = &self.remote.device.name;
        let plan = IndexPlan::of(self.remote, &survey, self.effort);
        let state = survey.overview.state_of(name);
        let stale_names = self.stale_names(&survey)?;
        let ends_scrub = state.owes_scrub && self.effort == Effort::Scrub;
        if !plan.going.is_empty() || !plan.packs.is_empty() || !stale_names.is_empty() || ends_scrub
        {
            prepare(self.remote, &mut survey)?;
            let last_indexes = survey.last_indexes(name, &plan.going);
            let earlier = Uploaded { last_indexes, ..Uploaded::nothing(self.remote, &survey) };
            let mut uploader = Uploader::new(self.remote, &survey, earlier);
            uploader.reindex(survey.index(), &plan.packs)?;
            let uploaded = uploader.finish()?;
            let going = Vec::from_iter(plan.going.iter().copied());
            self.announce(&mut survey, &uploaded, &going, |state| {
                state.gone.retain(|name, _| !stale_names.contains(name) || going.contains(name));
                state.owes_scrub &= !ends_scrub;
            })?;
        }
        let gone = survey.overview.gone();
        let files = survey
            .overview
            .collection
            .indexes()
            .into_iter()
            .filter(|(name, _)| gone.contains(name));
        self.delete(&Vec::from_iter(files.map(|(_, (_, file))| file.path)))
    }

    /// The files that the state need no longer call gone. None that counts names them, and no device
    /// is writing one that might.
    fn stale_names(&self, survey: &Survey) -> Result<BTreeSet<PackName>> {
        if survey.index().packs.iter().any(|pack| is_in_flight(self.remote, survey, pack)) {
            return Ok(BTreeSet::new());
        }
        let referred_to = survey.names_referred_to();
        let awaited = Awaited::of(self.remote, &survey.overview)?;
        let mut gone = survey.overview.state_of(&self.remote.device.name).gone;
        gone.retain(|name, since| !referred_to.contains(name) && awaited.before(*since).is_empty());
        Ok(gone.into_keys().collect())
    }

    fn announce(
        &self,
        survey: &mut Survey,
        uploaded: &Uploaded,
        going: &[PackName],
        change: impl FnOnce(&mut DeviceState),
    ) -> Result<()> {
        let name = &self.remote.device.name;
        // Only a sync knows whether what an earlier one has left is complete.
        let mut counting =
            survey.index().packs.iter().filter(|pack| pack.standing != Standing::Gone);
        let confirms = !counting.any(|pack| pack.info.device == *name && !pack.is_confirmed);
        let is_first = survey.overview.state_of(name).sequence == 0;
        announce(self.remote, &mut survey.overview, |state| {
            for name in going {
                let since = state.gone.entry(*name).or_insert(u64::MAX);
                *since = state.sequence.min(*since);
            }
            state.indexes = uploaded.last_indexes.clone();
            state.confirmed = if confirms { uploaded.sequence } else { state.confirmed };
            change(state);
        })?;
        if is_first { write_entry_files(self.remote, &survey.overview, None) } else { Ok(()) }
    }

    fn delete(&self, paths: &[String]) -> Result<()> {
        let progress = self.remote.progress;
        progress.stage("Deleting", Unit::Items, Some(paths.len() as u64));
        let backend = self.remote.backend();
        map_ahead(paths, PARALLEL_READS, |path| backend.delete(path), |()| progress.advance(1))
    }
}
