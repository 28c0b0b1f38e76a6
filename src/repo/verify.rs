//! Checking a whole repository: objects, tables and pending edits. Nothing is written.

use std::collections::BTreeMap;

use super::open::Repo;
use crate::error::{ErrorKind, Result};
use crate::history::{Damage, DamageSurvey, check_indexes, check_references, readable_revisions};
use crate::object::Id;
use crate::progress::Progress;
use crate::remote::origin_flaws;
use crate::store::{self, Incident, MaintenanceLock};
use crate::work::{Branches, DamagedEdit, damaged_copies, damaged_files, objects_in_use};

/// One object can be at any number of paths. `verify` names this many in each tree.
const MAX_PATHS: usize = 100;

/// All that a check found.
#[derive(Default)]
pub(crate) struct Findings {
    pub objects: usize,
    pub revisions: usize,
    /// The objects that are damaged or missing. Putting one again repairs it. What lies below a
    /// damaged page is not known until that page has been repaired.
    pub damaged: BTreeMap<Id, Damage>,
    /// Files whose uncommitted data is damaged.
    pub pending: Vec<DamagedEdit>,
    /// What is wrong with files of which there is another copy.
    pub files: Vec<String>,
    /// What is wrong with the indexes, which can be rebuilt.
    pub indexes: Vec<String>,
    /// What is wrong with the other tables.
    pub tables: Vec<String>,
    pub incidents: Vec<Incident>,
}

impl Findings {
    pub fn count(&self) -> usize {
        let Self { damaged, pending, files, indexes, tables, incidents, .. } = self;
        damaged.len() + pending.len() + files.len() + indexes.len() + tables.len() + incidents.len()
    }
}

/// Checks everything, carrying on past damage. Nothing is fetched from a fallback.
pub(crate) fn verify(repo: &Repo, progress: &dyn Progress) -> Result<Findings> {
    let maintenance = repo.store.lock_maintenance(progress)?;
    check(&repo.branches, &maintenance, MAX_PATHS, progress)
}

pub(super) fn check(
    branches: &Branches,
    maintenance: &MaintenanceLock,
    max_paths: usize,
    progress: &dyn Progress,
) -> Result<Findings> {
    let history = &branches.history;
    let mut found = Findings::default();
    // References are read first, so that all that they need is in the inventory.
    match branches.all_work_even_if_damaged() {
        Err(error) if error.kind() == ErrorKind::Damage => found.tables.push(error.to_string()),
        opened => _ = opened?,
    }
    let layers = branches.open_work();
    let uses: Vec<_> = layers.iter().map(|work| (work.branch(), objects_in_use(work))).collect();
    let revisions = readable_revisions(history, &mut found.tables);
    let mut audit = store::audit(maintenance, progress)?;
    found.files = std::mem::take(&mut audit.files);
    found.files.extend(origin_flaws(branches.store.dir()));

    let mut survey = DamageSurvey::new(&branches.store, &audit, max_paths, progress);
    survey.revisions(&revisions)?;
    for (branch, objects) in &uses {
        for object in objects {
            if let Some(path) = &object.path {
                survey.work(branch, path, object.id)?;
            }
        }
    }
    found.damaged = survey.damaged;
    for work in &layers {
        let unusable =
            work.require_usable().err().filter(|error| error.kind() == ErrorKind::Damage);
        found.tables.extend(unusable.map(|error| error.to_string()));
        found.pending.extend(damaged_files(work, progress)?);
        found.files.extend(damaged_copies(work));
    }
    found.indexes.extend(audit.index.iter().map(ToString::to_string));
    found.indexes.extend(check_indexes(history, &revisions, progress)?);
    found.tables.extend(check_references(history, &revisions));
    found.incidents = incidents(branches);
    found.objects = audit.inventory.count();
    found.revisions = revisions.len();
    Ok(found)
}

/// The losses that nobody has acknowledged, as far as the layers that are open tell.
pub(crate) fn incidents(branches: &Branches) -> Vec<Incident> {
    // In this order, one that is saved meanwhile comes twice, and never not at all.
    let unsaved: Vec<_> = branches.open_work().iter().flat_map(|work| work.incidents()).collect();
    // A row that cannot be read is reported with the index.
    let mut all: Vec<_> = Incident::stored(&branches.store).flatten().collect();
    all.extend(unsaved.into_iter().filter(|incident| !all.contains(incident)).collect::<Vec<_>>());
    all
}

/// Reminds the user of them, so that no loss has to wait for `verify` to be noticed.
pub(crate) fn warn_of_incidents(repo: &Repo, progress: &dyn Progress) {
    let incidents = incidents(&repo.branches);
    for incident in &incidents {
        progress.warn(&incident.description);
    }
    if !incidents.is_empty() {
        progress.warn("`revfs repair` lists what is lost, and ends these warnings");
    }
}

/// Clears these incidents, once the user has been shown them.
pub(crate) fn acknowledge(repo: &Repo, incidents: &[Incident]) -> Result<()> {
    if incidents.is_empty() {
        return Ok(());
    }
    for work in repo.branches.open_work() {
        work.save_incidents()?;
    }
    Incident::acknowledge(&repo.store, incidents)
}
