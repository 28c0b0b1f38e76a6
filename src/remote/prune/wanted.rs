//! The commits that keep their trees.

use std::collections::{BTreeMap, BTreeSet};

use crate::error::Result;
use crate::history::{History, RefKind, RevNo};
use crate::object::{CommitId, Id};
use crate::remote::device::DeviceName;
use crate::remote::lazy::dir::is_lazy;
use crate::remote::open::OpenRemote;
use crate::remote::refs::{DeviceRefs, SharedRef};
use crate::remote::survey::whole::Survey;
use crate::work::objects_of_edits;

#[derive(Default)]
pub(super) struct Wanted {
    /// In an order in which neighbours tend to be alike.
    pub commits: Vec<CommitId>,
    /// Files and directories that the pending edits of lazy clones refer to.
    pub objects: Vec<Id>,
    /// Those of `commits` that have been forgotten here, by the device that still has them.
    pub kept_for: BTreeMap<DeviceName, BTreeSet<CommitId>>,
    /// Those that a purge has replaced, and that are not wanted.
    pub purged: BTreeSet<CommitId>,
}

impl Wanted {
    /// All that the remote lists as live.
    pub fn everything(survey: &Survey) -> Self {
        let mut wanted = Self::default();
        let listed = survey.index().commits().into_iter().map(|listed| listed.commit);
        wanted.commits.extend(listed.filter(|commit| !commit.is_bare()).map(|commit| commit.id));
        for holdings in survey.overview.active().filter_map(|(_, state)| state.holdings.as_ref()) {
            wanted.objects.extend(holdings.objects.iter().filter_map(|id| id.parse::<Id>().ok()));
        }
        wanted
    }

    /// All but what has been forgotten here, and is named or held by no device.
    pub fn of(remote: &OpenRemote, survey: &Survey) -> Result<Self> {
        let history = &*remote.branches.history;
        let mut wanted = Self::everything(survey);
        if is_lazy(remote.store().dir()) {
            // Before the revisions, since a snapshot moves objects from these to those.
            wanted.objects.extend(objects_of_edits(remote.branches)?);
        }
        let listed = std::mem::take(&mut wanted.commits);
        for revision in history.revisions_from(RevNo(1)) {
            wanted.commits.push(revision?.id);
        }
        let own = BTreeSet::from_iter(wanted.commits.iter().copied());
        let mut forgotten = BTreeSet::new();
        for revision in history.forgotten() {
            let revision = revision?;
            // It may have been made again, or have been forgotten since the scan above.
            if !own.contains(&revision.id) {
                forgotten.insert(revision.id);
                wanted.purged.extend(history.replacement(revision.number)?.map(|_| revision.id));
            }
        }
        wanted
            .commits
            .extend(listed.iter().filter(|id| !own.contains(id) && !forgotten.contains(id)));

        for (device, id) in claims(remote, survey, &wanted.purged)? {
            if forgotten.contains(&id) {
                wanted.kept_for.entry(device).or_default().insert(id);
            }
        }
        let claimed: BTreeSet<CommitId> = wanted.kept_for.values().flatten().copied().collect();
        wanted.purged.retain(|id| !claimed.contains(id));
        wanted.commits.extend(claimed);
        Ok(wanted)
    }
}

/// Each commit that an active device has published a name for, or has as a lazy clone.
fn claims(
    remote: &OpenRemote,
    survey: &Survey,
    purged: &BTreeSet<CommitId>,
) -> Result<Vec<(DeviceName, CommitId)>> {
    let mut claims = Vec::new();
    for DeviceRefs { device, refs } in survey.overview.refs() {
        for shared in refs.all {
            // A purge has moved that name here, to a revision with all but the purged path.
            if !(purged.contains(&shared.target) && has_name(&remote.branches.history, &shared)?) {
                claims.push((device.clone(), shared.target));
            }
        }
    }
    for (device, state) in survey.overview.active().filter(|it| *it.0 != remote.device.name) {
        let held = state.holdings.iter().flat_map(|holdings| &holdings.commits);
        claims.extend(held.filter_map(|id| Some((device.clone(), CommitId(id.parse().ok()?)))));
    }
    Ok(claims)
}

fn has_name(history: &History, shared: &SharedRef) -> Result<bool> {
    Ok(match shared.kind {
        RefKind::Branch => history.head(&shared.name)?.is_some(),
        RefKind::Tag => history.tag(&shared.name)?.is_some(),
    })
}
