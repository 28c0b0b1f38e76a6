//! Checking a whole repository, and repairing it: objects, tables and pending edits.

use std::collections::{BTreeMap, BTreeSet};

use super::open::Repo;
use crate::error::Result;
use crate::history::{
    self, Damage, DamageSurvey, RefName, check_indexes, check_references, readable_revisions,
};
use crate::object::{Id, TreePath};
use crate::progress::Progress;
use crate::remote::{RepairSource, Session};
use crate::store::{self, Incident};
use crate::work::{damaged_files, objects_in_use};

/// All that a check found.
#[derive(Default)]
pub(crate) struct Findings {
    pub objects: usize,
    pub revisions: usize,
    /// The objects that are damaged or missing. Putting one again repairs it. What lies below a
    /// damaged page is not known until that page has been repaired.
    pub damaged: BTreeMap<Id, Damage>,
    /// Files whose uncommitted data is damaged, with the reason.
    pub pending: Vec<(RefName, TreePath, String)>,
    /// What is wrong with the indexes, which can be rebuilt.
    pub indexes: Vec<String>,
    /// What is wrong with the other tables.
    pub tables: Vec<String>,
    pub incidents: Vec<Incident>,
}

impl Findings {
    pub fn count(&self) -> usize {
        let Self { damaged, pending, indexes, tables, incidents, .. } = self;
        damaged.len() + pending.len() + indexes.len() + tables.len() + incidents.len()
    }
}

/// Checks everything, carrying on past damage. Nothing is fetched from a fallback.
pub(crate) fn verify(repo: &Repo, progress: &dyn Progress) -> Result<Findings> {
    let maintenance = repo.store.lock_maintenance(progress)?;
    let mut found = Findings::default();
    // References are read first, so that all that they need is in the inventory.
    let layers = repo.branches.readable_work(&mut found.tables);
    let uses: Vec<_> = layers.iter().map(|work| (work.branch(), objects_in_use(work))).collect();
    let revisions = readable_revisions(&repo.history, &mut found.tables);
    let audit = store::audit(&maintenance, progress)?;

    let mut survey = DamageSurvey::new(&repo.store, &audit, progress);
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
        found.pending.extend(damaged_files(work, progress)?);
    }
    if let Some(error) = &audit.inventory.flaw {
        found.indexes.push(format!("the object index cannot be read: {error}"));
    }
    found.indexes.extend(check_indexes(&repo.history, &revisions, progress)?);
    if let Err(error) = repo.store.check_tables() {
        found.tables.push(format!("the tables cannot be read: {error}"));
    }
    found.tables.extend(check_references(&repo.history, &revisions));
    // A row that cannot be read has just been reported with the tables.
    found.incidents = repo.store.incidents().flatten().collect();
    found.objects = audit.inventory.count();
    found.revisions = revisions.len();
    Ok(found)
}

/// Rebuilds the object index from the groups, and the other indexes from the commits.
pub(crate) fn rebuild_indexes(repo: &Repo, progress: &dyn Progress) -> Result<()> {
    let maintenance = repo.store.lock_maintenance(progress)?;
    store::rebuild_index(&maintenance, progress)?;
    history::rebuild_indexes(&repo.history, progress)
}

/// Verifies, and replaces damaged objects with a remote's copies until no more can be done.
/// Returns what is left, and how many objects were replaced.
pub(crate) fn repair(
    repo: &Repo,
    remote: &Session,
    progress: &dyn Progress,
) -> Result<(Findings, usize)> {
    let source = RepairSource::open(remote)?;
    let mut tried = BTreeSet::new();
    let mut repaired = 0;
    // A page that is readable again may lead to more damage.
    loop {
        let found = verify(repo, progress)?;
        let untried: Vec<Id> =
            found.damaged.keys().copied().filter(|id| tried.insert(*id)).collect();
        match source.replace(&untried)? {
            0 => return Ok((found, repaired)),
            count => repaired += count,
        }
    }
}
