//! The history of a file across renames.

use std::collections::BTreeMap;

use super::{
    FileChange, Follow, History, Impact, PathFilter, RevNo, Revision, file_changes, find_renames,
};
use crate::error::Result;
use crate::object::TreePath;
use crate::progress::Progress;

impl History {
    /// Each ancestor of `head` that changed the file now at `path`, and the path that it had then.
    pub fn follow(
        &self,
        path: &TreePath,
        head: RevNo,
        progress: &dyn Progress,
    ) -> Result<BTreeMap<RevNo, TreePath>> {
        let mut found = BTreeMap::new();
        let mut trails = vec![(head, path.clone())];
        while let Some((head, path)) = trails.pop() {
            let within = self.ancestry(head, Follow::AllParents)?;
            for version in self.versions(&path, Some(&within))? {
                if version.impact == Impact::Trivial || found.contains_key(&version.revision) {
                    continue;
                }
                found.insert(version.revision, path.clone());
                if version.impact == Impact::Presence && version.entry.is_some() {
                    trails.extend(self.origin(
                        &self.revision(version.revision)?,
                        &path,
                        progress,
                    )?);
                }
            }
        }
        Ok(found)
    }

    /// The parent and the former path, if `revision` made `path` by renaming a file.
    fn origin(
        &self,
        revision: &Revision,
        path: &TreePath,
        progress: &dyn Progress,
    ) -> Result<Option<(RevNo, TreePath)>> {
        let Some(&parent) = revision.parents.first() else { return Ok(None) };
        let roots = self.step(revision)?;
        let changes = file_changes(&*self.store, roots, &PathFilter::default(), progress)?;
        let changes = find_renames(&*self.store, changes, progress)?;
        Ok(changes.into_iter().find_map(|change| match change {
            FileChange::Renamed(old, new, _) if new.path == *path => Some((parent, old.path)),
            _ => None,
        }))
    }
}
