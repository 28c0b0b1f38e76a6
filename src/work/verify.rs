//! Checking a whole repository: its objects, its tables and each branch's pending edits.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::extents::Origin;
use super::layer::State;
use super::{Repo, Work};
use crate::error::Result;
use crate::history::{Damage, RefName, Survey};
use crate::object::{Id, TreePath};
use crate::progress::{Progress, Unit};
use crate::store::{Incident, Table};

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

impl Repo {
    /// Checks everything, carrying on past damage. Nothing is fetched from a fallback.
    pub fn verify(&self, progress: &dyn Progress) -> Result<Findings> {
        let upkeep = self.store.upkeep(progress)?;
        let mut found = Findings::default();
        // References are read first, so that all that they need is in the inventory.
        let layers = self.readable_layers(&mut found.tables);
        let uses: Vec<_> =
            layers.iter().map(|work| (work.branch(), work.state.lock().objects())).collect();
        let revisions = self.history.readable_revisions(&mut found.tables);
        let audit = upkeep.audit(progress)?;

        let mut survey = Survey::new(&self.store, &audit, progress);
        survey.revisions(&revisions)?;
        for (branch, objects) in &uses {
            for (path, id) in objects {
                path.iter().try_for_each(|path| survey.work(branch, path, *id))?;
            }
        }
        for work in &layers {
            found.pending.extend(work.damaged_files(progress)?);
        }
        let unreadable = audit.inventory.flaw.as_ref();
        found
            .indexes
            .extend(unreadable.map(|error| format!("the object index cannot be read: {error}")));
        found.indexes.extend(self.history.check_indexes(&revisions, progress)?);
        let unreadable = self.store.check_tables().err();
        found.tables.extend(unreadable.map(|error| format!("the tables cannot be read: {error}")));
        found.tables.extend(self.history.check_references(&revisions));
        found.incidents = self.store.incidents().flatten().collect();
        let (objects, revisions) = (audit.inventory.count(), revisions.len());
        Ok(Findings { objects, revisions, damaged: survey.damaged, ..found })
    }

    /// Rebuilds the object index from the groups, and the other indexes from the commits.
    pub fn rebuild_indexes(&self, progress: &dyn Progress) -> Result<()> {
        let upkeep = self.store.upkeep(progress)?;
        upkeep.rebuild_index(progress)?;
        self.history.rebuild_indexes(progress)
    }

    /// As `all_work`, but a layer that cannot be opened does not hide the others.
    fn readable_layers(&self, flaws: &mut Vec<String>) -> Vec<Arc<Work>> {
        for row in self.store.scan(Table::Checkpoints, &[]) {
            let opened = row.and_then(|(key, _)| self.work(&RefName::from_key(&key)?));
            flaws.extend(opened.err().map(|error| error.to_string()));
        }
        self.layers.lock().values().cloned().collect()
    }
}

impl Work {
    /// Reads all the data in the log that a file still shows.
    fn damaged_files(&self, progress: &dyn Progress) -> Result<Vec<(RefName, TreePath, String)>> {
        let nodes: Vec<_> = {
            let tree = &self.state.lock().tree;
            let named = |id: &_| Some((tree.path(*id)?, tree.slot(*id).ok()?.node.clone()));
            tree.pending.iter().filter_map(named).collect()
        };
        let mut files: Vec<_> =
            nodes.iter().filter_map(|(path, node)| Some((path, node.as_file()?))).collect();
        files.sort_by_key(|(path, _)| *path);
        let total = files.iter().map(|(_, file)| file.written()).sum();
        progress.stage("Checking pending edits", Unit::Bytes, Some(total));
        let mut damaged = Vec::new();
        for (path, file) in files {
            for extent in file.extents(0..file.size) {
                let Some(block) = extent.block() else { continue };
                progress.advance(extent.len)?;
                if let Err(error) = block.read() {
                    damaged.push((self.branch(), path.clone(), error.to_string()));
                    break;
                }
            }
        }
        Ok(damaged)
    }
}

impl State {
    /// Every stored object that the layer refers to, with its path unless it has been unlinked.
    pub(super) fn objects(&self) -> Vec<(Option<TreePath>, Id)> {
        let roots = self.merging.iter().map(|merging| &merging.merged).chain([&self.staged]);
        let mut objects = Vec::from_iter(roots.filter_map(|root| Some((None, root.object()?))));
        for (node, slot) in &self.tree.slots {
            let extents = slot.node.as_file().into_iter().flat_map(|file| file.overlay_from(0));
            let shared = extents.filter_map(|(_, extent)| match extent.origin {
                Origin::Stored(file) => Some(file.id.0),
                _ => None,
            });
            let ids = slot.node.base_entry().object().into_iter().chain(shared);
            objects.extend(ids.map(|id| (self.tree.path(*node), id)));
        }
        objects
    }
}
