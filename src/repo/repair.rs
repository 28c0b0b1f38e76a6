//! `repair`: making a repository whole again from what is left, and saying what is not.
//!
//! Each step leaves the repository no worse than it was, so a repair can be stopped and run again.

use std::collections::{BTreeMap, BTreeSet};

use nix::errno::Errno;

use super::open::Repo;
use super::verify::{Findings, check, incidents};
use crate::error::Result;
use crate::history::{Affected, MovedBranch, adopt_orphans, move_off_lost_heads, rebuild_indexes};
use crate::object::{CommitId, Id, TreePath};
use crate::progress::Progress;
use crate::remote::{RepairSource, Session, attach_lazy_remote, mend_origin};
use crate::store::{self, Format, Incident, MaintenanceLock, RepairMode, set_has_losses};
use crate::work::{Branches, LostEdit, repair_layers, set_aside_stray_logs};

/// One object can be at any number of paths. This many in each tree are named.
const MAX_PATHS: usize = 100_000;

pub(crate) struct RepairRequest<'a> {
    pub mode: RepairMode,
    /// Where to take what is missing from.
    pub remote: Option<&'a Session<'a>>,
    /// Rebuild the indexes even if nothing is wrong with them.
    pub forces_rebuild: bool,
    /// Give up what cannot be had, so that all else works again: take back the edits that cannot be
    /// read, move branches off heads that are lost, and let `compact` pass over what is missing.
    pub gives_up_losses: bool,
}

/// What a repair did, or would do.
#[derive(Default)]
pub(crate) struct Repaired {
    /// What was wrong, beside the losses.
    pub mended: Vec<String>,
    /// How many groups got a new copy.
    pub copied_groups: usize,
    /// How many objects were taken from the remote.
    pub fetched: usize,
    pub branches: Vec<MovedBranch>,
    pub lost_edits: Vec<LostEdit>,
    /// The check at the end.
    pub remaining: Findings,
}

impl Repaired {
    /// Each path that cannot be read in full, with where.
    pub fn lost_paths(&self) -> LostPaths {
        paths_in(&self.remaining)
    }

    /// Those that the report tells of, to be acknowledged once it has been shown.
    pub fn incidents(&self) -> Vec<Incident> {
        let of_edits = self.lost_edits.iter().filter_map(|edit| edit.incident.as_ref());
        self.remaining.incidents.iter().chain(of_edits).cloned().collect()
    }

    pub fn has_lost_any(&self) -> bool {
        self.remaining.count() > 0 || !self.lost_edits.is_empty()
    }
}

pub(crate) type LostPaths = BTreeMap<TreePath, Affected>;

/// Checks the repository, for each path that cannot be read in full.
pub(crate) fn lost_paths(repo: &Repo, progress: &dyn Progress) -> Result<LostPaths> {
    let maintenance = repo.store.lock_maintenance(progress)?;
    Ok(paths_in(&check(&repo.branches, &maintenance, MAX_PATHS, progress)?))
}

fn paths_in(found: &Findings) -> LostPaths {
    let mut lost = LostPaths::new();
    for (path, affected) in found.damaged.values().flat_map(|damage| &damage.paths) {
        lost.entry(path.clone()).or_default().merge(affected);
    }
    lost
}

/// It works on a repository whose tables did not open, and beside mounts and snapshots.
pub(crate) fn repair(
    repo: &Repo,
    request: &RepairRequest,
    progress: &dyn Progress,
) -> Result<Repaired> {
    run_repair(repo, request, progress).map_err(|error| {
        if error.is(Errno::EROFS) {
            return error
                .with_hint("copy the repository to a disk that takes writes, and repair the copy");
        }
        // The index has about 50 bytes for an object, and the mirror may have to be written again.
        let stored = repo.store.dir().stored_bytes().unwrap_or(0);
        repo.store.room().explain(error, stored / 20)
    })
}

fn run_repair(repo: &Repo, request: &RepairRequest, progress: &dyn Progress) -> Result<Repaired> {
    let source = request.remote.map(RepairSource::open).transpose()?;
    let maintenance = repo.store.lock_maintenance(progress)?;
    let mut repairer = Repairer { request, source, progress, done: Repaired::default() };
    let first = match repo.store.failure() {
        Some(error) => {
            repairer.done.mended.push(error.to_string());
            None
        }
        None => Some(check(&repo.branches, &maintenance, MAX_PATHS, progress)?),
    };
    if let Some(found) = first {
        let Findings { files, indexes, .. } = &found;
        repairer.done.mended.extend(files.iter().chain(indexes).cloned());
        let is_store_sound = found.count() == found.pending.len() + found.incidents.len();
        if is_store_sound && !request.forces_rebuild {
            return repairer.finish(&repo.branches, &maintenance, found);
        }
    }

    let rebuilt = store::rebuild(&maintenance, request.mode, progress)?;
    repairer.done.copied_groups = rebuilt.copied_groups;
    attach_lazy_remote(&rebuilt.store);
    let draft = Branches::new(rebuilt.store.clone());
    repairer.complete_history(&draft, rebuilt.commits_to_check.as_deref())?;
    if request.mode == RepairMode::DryRun {
        let maintenance = rebuilt.lock_maintenance()?;
        let found = check(&draft, &maintenance, MAX_PATHS, progress)?;
        return repairer.finish(&draft, &maintenance, found);
    }
    drop(draft);
    mend_origin(repo.store.dir())?;
    let may_lack_checkpoints = rebuilt.commits_to_check.is_some();
    rebuilt.install()?;
    if may_lack_checkpoints {
        set_aside_stray_logs(&repo.branches)?;
    }
    let found = check(&repo.branches, &maintenance, MAX_PATHS, progress)?;
    repairer.finish(&repo.branches, &maintenance, found)
}

struct Repairer<'a> {
    request: &'a RepairRequest<'a>,
    source: Option<RepairSource<'a>>,
    progress: &'a dyn Progress,
    done: Repaired,
}

impl Repairer<'_> {
    /// Derives the indexes of history. If rows may have been lost, `commits` are all that there are.
    fn complete_history(&mut self, draft: &Branches, commits: Option<&[CommitId]>) -> Result<()> {
        let mut without_events = rebuild_indexes(&draft.history, self.progress)?;
        if let Some(commits) = commits {
            self.done.branches = adopt_orphans(&draft.history, commits, self.progress)?;
            without_events = rebuild_indexes(&draft.history, self.progress)?;
            let description = "the tables were damaged and no whole copy was left; every revision \
                               that could be found is back, but the newest tags, branches and \
                               revision numbers may be lost";
            Incident::new(description.to_owned()).save(&draft.store)?;
        }
        if let Some(first) = without_events.first() {
            let count = without_events.len();
            self.progress.warn(&format!(
                "the directories of {count} revisions from {first} on cannot all be read, so \
                 history/ and `log PATH` may pass over them"
            ));
        }
        Ok(())
    }

    /// All that follows the rebuilding. `found` is how things stand after that.
    fn finish(
        mut self,
        branches: &Branches,
        maintenance: &MaintenanceLock,
        mut found: Findings,
    ) -> Result<Repaired> {
        if self.request.mode == RepairMode::DryRun {
            return self.forecast(found);
        }
        let store = &*branches.store;
        let check = || check(branches, maintenance, MAX_PATHS, self.progress);
        if let Some(source) = &self.source {
            let mut tried = BTreeSet::new();
            // A page that is readable again may lead to more that is missing.
            loop {
                let untried: Vec<Id> =
                    found.damaged.keys().copied().filter(|id| tried.insert(*id)).collect();
                match source.replace(&untried)? {
                    0 => break,
                    count => self.done.fetched += count,
                }
                rebuild_indexes(&branches.history, self.progress)?;
                found = check()?;
            }
            source.confirm_id()?;
        }
        if self.request.gives_up_losses && found.count() > 0 {
            self.done.branches.extend(move_off_lost_heads(&branches.history)?);
            self.done.lost_edits = repair_layers(branches, self.progress)?;
            // This spares a large repository another pass when only file contents are lost.
            if found.count() > found.damaged.len() + found.incidents.len()
                || !self.done.branches.is_empty()
            {
                found = check()?;
            }
            found.incidents = incidents(branches);
            let edits = &self.done.lost_edits;
            found
                .incidents
                .retain(|it| edits.iter().all(|edit| edit.incident.as_ref() != Some(it)));
        }
        if self.request.gives_up_losses || found.damaged.is_empty() {
            set_has_losses(store, !found.damaged.is_empty())?;
        }
        if store.dir().marker().format == Format::Two {
            // One file of the journal may lack the last change, which looks just like a crash.
            store.sync()?;
        }
        Ok(Repaired { remaining: found, ..self.done })
    }

    fn forecast(mut self, mut found: Findings) -> Result<Repaired> {
        if let Some(source) = &self.source {
            let missing = found.damaged.len();
            found.damaged.retain(|id, _| !source.has(*id));
            self.done.fetched = missing - found.damaged.len();
        }
        let lost = std::mem::take(&mut found.pending).into_iter();
        self.done.lost_edits =
            lost.map(|edit| LostEdit { edit, kept_as: None, incident: None }).collect();
        found.files.clear();
        Ok(Repaired { remaining: found, ..self.done })
    }
}
