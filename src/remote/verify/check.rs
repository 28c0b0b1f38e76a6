//! Checking every file of a remote, and that each revision is complete. No cache is believed.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde_json::Value;

use super::packs::check_packs;
use crate::error::Result;
use crate::object::{CommitId, Source, Time};
use crate::progress::Unit;
use crate::remote::catalog::cache::CatalogPlace;
use crate::remote::decsync::collection::{MARKER, MARKER_FILE};
use crate::remote::decsync::entries::{MAX_ENTRY_FILE_BYTES, SEQUENCES_FILE};
use crate::remote::decsync::state::{DeviceState, MAX_STATE_BYTES, ReadState};
use crate::remote::flaw::Flaw;
use crate::remote::index::Standing;
use crate::remote::open::OpenRemote;
use crate::remote::refs::DeviceRefs;
use crate::remote::survey::overview::{Overview, read_small};
use crate::remote::survey::whole::{OnBrokenPack, Survey, Surveyor};
use crate::remote::sync::completeness::Completeness;

const MAX_MARKER_BYTES: u64 = 1 << 20;

#[derive(Default)]
pub(crate) struct RemoteFindings {
    pub revisions: usize,
    pub pack_files: usize,
    /// Those that were read in full, and are sound.
    pub pack_files_read: usize,
    /// One for each file.
    pub flaws: Vec<Flaw>,
    /// The revisions that lack contents, each with its date if that can be read.
    pub incomplete: Vec<(CommitId, Option<Time>)>,
    /// Sentences on all else that is wrong.
    pub others: Vec<String>,
}

impl RemoteFindings {
    pub fn count(&self) -> usize {
        self.flaws.len() + self.incomplete.len() + self.others.len()
    }
}

/// A check, and what a repair needs of it.
pub(super) struct Checked {
    pub found: RemoteFindings,
    pub survey: Survey,
    /// What each small file that is wrong should hold, by its path.
    pub corrections: BTreeMap<String, Bytes>,
}

pub(in crate::remote) fn verify(
    remote: &OpenRemote,
    overview: Overview,
    share: f64,
) -> Result<RemoteFindings> {
    Ok(check(remote, overview, share, &mut BTreeSet::new())?.found)
}

/// `read` has the paths of the packs that have been read in full and found sound.
pub(super) fn check(
    remote: &OpenRemote,
    overview: Overview,
    share: f64,
    read: &mut BTreeSet<String>,
) -> Result<Checked> {
    remote.require_existing(&overview)?;
    let place = CatalogPlace::temporary(remote.store().dir());
    let mut survey =
        Surveyor { place, ..remote.surveyor(OnBrokenPack::Salvage) }.survey(overview)?;
    let mut found = RemoteFindings::default();
    let corrections = check_small_files(remote, &survey.overview, &mut found)?;
    let collection = &survey.overview.collection;
    let mut flaws = survey.flaws.clone();
    flaws.extend(corrections.keys().map(|path| Flaw::of_file(collection, path.clone())));
    flaws.extend(remote.keyring.reread(remote.backend(), collection)?.flaws(collection));
    flaws.extend(check_packs(remote, &mut survey.packs.index, share, read)?);
    // The first word on a file is the most exact.
    let mut named = BTreeSet::new();
    found.flaws.extend(flaws);
    found.flaws.retain(|flaw| named.insert(flaw.path.clone()));
    found.flaws.sort();

    let counting = survey.index().packs.iter().filter(|pack| pack.standing != Standing::Gone);
    for file in counting.flat_map(|pack| &pack.files) {
        found.pack_files += 1;
        found.pack_files_read += usize::from(read.contains(&file.path));
    }
    check_revisions(remote, &survey, &mut found)?;
    found.others.extend(
        survey.gaps.iter().filter(|gap| !named.iter().any(|path| gap.starts_with(path))).cloned(),
    );
    found
        .others
        .extend(survey.locked.iter().map(|it| format!("the files of {it} need another password")));
    Ok(Checked { found, survey, corrections })
}

/// The marker, the copies of the states, and the entry files.
fn check_small_files(
    remote: &OpenRemote,
    overview: &Overview,
    found: &mut RemoteFindings,
) -> Result<BTreeMap<String, Bytes>> {
    let backend = remote.backend();
    let collection = &overview.collection;
    let mut corrections = BTreeMap::new();
    let marker = read_small(backend, MARKER_FILE, MAX_MARKER_BYTES)?;
    // Other programs that use the directory may write it in their own way.
    if marker.as_deref().and_then(json).is_none_or(|info| info["version"] != 2) {
        let mut flaw = Flaw::of_file(collection, MARKER_FILE.to_owned());
        if marker.is_some() {
            flaw.kind = crate::remote::flaw::FlawKind::Damaged;
        }
        found.flaws.push(flaw);
        corrections.insert(MARKER_FILE.to_owned(), Bytes::from(MARKER));
    }
    for (name, view) in overview.devices.iter().filter(|(_, view)| !view.is_locked) {
        let sequences = collection.path(name, SEQUENCES_FILE);
        let Some((key, bytes)) = &view.stored else {
            let has_entries = !view.state.entries.values().is_empty();
            if has_entries
                && read_small(backend, &sequences, MAX_MARKER_BYTES)?
                    .as_deref()
                    .and_then(json)
                    .is_none()
            {
                found.flaws.push(Flaw::of_file(collection, sequences));
            }
            continue;
        };
        let mut has_moved_on = false;
        let mut wrong = Vec::new();
        for path in collection.state_paths(name) {
            let read = read_small(backend, &path, MAX_STATE_BYTES)?.unwrap_or_default();
            match DeviceState::unseal(name, &remote.keyring.keys, &read) {
                ReadState::Sound(state, _) => has_moved_on |= state.sequence > view.state.sequence,
                ReadState::Locked | ReadState::Damaged => wrong.push((path, bytes.clone())),
            }
        }
        for (file, text) in view.state.entries.files(name, key)? {
            let path = collection.path(name, &file);
            if read_small(backend, &path, MAX_ENTRY_FILE_BYTES)?.is_none_or(|read| read != text) {
                wrong.push((path, text.into()));
            }
        }
        // The device has synced since its state was read, and has written these anew.
        if !has_moved_on {
            corrections.extend(wrong);
        }
    }
    Ok(corrections)
}

fn json(bytes: &[u8]) -> Option<Value> {
    serde_json::from_slice(bytes).ok()
}

fn check_revisions(remote: &OpenRemote, survey: &Survey, found: &mut RemoteFindings) -> Result<()> {
    let index = survey.index();
    let has = |id| Ok(index.locate(id)?.is_some());
    let mut completeness = Completeness::new(&survey.packs, &has, remote.progress);
    let mut commits = index.commits();
    let has_lost_state = |device| {
        let [path, _] = survey.overview.collection.state_paths(device);
        let has_none = survey.overview.state_of(device).sequence == 0;
        has_none && survey.flaws.iter().any(|flaw| flaw.path == path)
    };
    // The others are of syncs that have not finished.
    commits.retain(|listed| {
        let pack = index.pack(listed.pack);
        pack.is_confirmed || has_lost_state(&pack.info.device)
    });
    remote.progress.stage("Checking revisions", Unit::Items, Some(commits.len() as u64));
    for commit in commits.into_iter().map(|listed| listed.commit) {
        // If it cannot be read, that is the finding.
        let read = survey.packs.commit(commit.id).ok();
        let is_whole =
            if commit.is_bare() { read.is_some() } else { completeness.is_whole(commit.id)? };
        found.revisions += usize::from(!commit.is_bare());
        if !is_whole {
            found.incomplete.push((commit.id, read.as_ref().map(|read| read.time)));
        }
        let mut parents = read.iter().flat_map(|read| &read.parents);
        if let Some(parent) =
            parents.find(|id| !commit.lacks_parents && index.commit(**id).is_none())
        {
            found
                .others
                .push(format!("revision {parent}, a parent of {}, is in no pack", commit.id));
        }
        remote.progress.advance(1)?;
    }
    for DeviceRefs { device, refs } in survey.overview.refs() {
        for shared in refs.all.iter().filter(|shared| index.commit(shared.target).is_none()) {
            found
                .others
                .push(format!("{} of {device} names a revision that is in no pack", shared.name));
        }
    }
    Ok(())
}
