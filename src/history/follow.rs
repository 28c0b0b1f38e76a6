//! The history of a file across renames.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{
    Ancestry, FileChange, Follow, History, Impact, PathFilter, RevNo, Revision, file_changes,
    find_renames,
};
use crate::error::Result;
use crate::history::paths::{path_versions, revisions_touching};
use crate::object::TreePath;
use crate::progress::Progress;

/// Each ancestor of `head` that changed the file now at `path`, and the path that it had then.
pub(crate) fn follow_renames(
    history: &History,
    path: &TreePath,
    head: RevNo,
    progress: &dyn Progress,
) -> Result<BTreeMap<RevNo, TreePath>> {
    let mut found = BTreeMap::new();
    let mut trails = vec![(head, path.clone())];
    while let Some((head, path)) = trails.pop() {
        let within = history.ancestry(head, Follow::AllParents)?;
        let versions = path_versions(history, &path, Some(&within))?.into_iter();
        let arrivals = versions.filter(|v| v.impact == Impact::Presence && v.entry.is_some());
        let arrivals: BTreeSet<RevNo> = arrivals.map(|version| version.revision).collect();
        // Before a rename, whatever had this name was another file.
        let mut before_renames = Vec::<Arc<Ancestry>>::new();
        for number in revisions_touching(history, &path, Some(&within))?.into_iter().rev() {
            if found.contains_key(&number)
                || before_renames.iter().any(|past| past.contains(number))
            {
                continue;
            }
            found.insert(number, path.clone());
            if arrivals.contains(&number)
                && let Some((parent, former)) =
                    origin(history, &history.revision(number)?, &path, progress)?
            {
                before_renames.push(history.ancestry(parent, Follow::AllParents)?);
                trails.push((parent, former));
            }
        }
    }
    Ok(found)
}

/// The parent and the former path, if `revision` made `path` by renaming a file.
fn origin(
    history: &History,
    revision: &Revision,
    path: &TreePath,
    progress: &dyn Progress,
) -> Result<Option<(RevNo, TreePath)>> {
    let Some(&parent) = revision.parents.first() else { return Ok(None) };
    let roots = history.roots_before_and_after(revision)?;
    let mut changes = file_changes(&*history.store, roots, &PathFilter::default(), progress)?;
    // With one added file to pair, even a large revision stays within the limits of the search.
    changes.retain(|change| change.after().is_none_or(|new| new.path == *path));
    let changes = find_renames(&*history.store, changes, progress)?;
    Ok(changes.into_iter().find_map(|change| match change {
        FileChange::Renamed(old, ..) => Some((parent, old.path)),
        _ => None,
    }))
}
