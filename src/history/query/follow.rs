//! The history of a file across renames.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::paths::{path_versions, revisions_touching};
use crate::error::Result;
use crate::history::index::ancestry::{Ancestry, Follow};
use crate::history::revision::{RevNo, Revision};
use crate::history::tables::History;
use crate::history::tree::changes::{FileChange, Impact, PathFilter, file_changes};
use crate::history::tree::renames::find_renames;
use crate::object::TreePath;
use crate::progress::Progress;

/// The path that the file has in one revision.
struct Whereabouts {
    revision: RevNo,
    path: TreePath,
}

/// Each ancestor of `head` that changed the file now at `path`, and the path that it had then.
pub(crate) fn follow_renames(
    history: &History,
    path: &TreePath,
    head: RevNo,
    progress: &dyn Progress,
) -> Result<BTreeMap<RevNo, TreePath>> {
    let mut found = BTreeMap::new();
    let mut to_follow = vec![Whereabouts { revision: head, path: path.clone() }];
    while let Some(Whereabouts { revision, path }) = to_follow.pop() {
        let within = history.ancestry(revision, Follow::AllParents)?;
        let additions = revisions_adding(history, &path, &within)?;
        // Before a rename, whatever had this name was another file.
        let mut before_renames = Vec::<Arc<Ancestry>>::new();
        for number in revisions_touching(history, &path, Some(&within))?.into_iter().rev() {
            let is_other_file = before_renames.iter().any(|past| past.contains(number));
            if is_other_file || found.contains_key(&number) {
                continue;
            }
            found.insert(number, path.clone());
            if additions.contains(&number)
                && let Some(former) = renamed_from(history, number, &path, progress)?
            {
                before_renames.push(history.ancestry(former.revision, Follow::AllParents)?);
                to_follow.push(former);
            }
        }
    }
    Ok(found)
}

/// The revisions of `within` that have `path` where no parent does.
fn revisions_adding(
    history: &History,
    path: &TreePath,
    within: &Ancestry,
) -> Result<BTreeSet<RevNo>> {
    let additions = path_versions(history, path, Some(within))?
        .into_iter()
        .filter(|version| version.impact == Impact::Presence && version.entry.is_some());
    Ok(additions.map(|version| version.revision).collect())
}

/// Where the file was in the first parent, if the revision `number` made `path` by renaming one.
fn renamed_from(
    history: &History,
    number: RevNo,
    path: &TreePath,
    progress: &dyn Progress,
) -> Result<Option<Whereabouts>> {
    let revision = history.revision(number)?;
    let Some(&parent) = revision.parents.first() else { return Ok(None) };
    let former = renamed_between(history, parent, &revision, path, progress)?;
    Ok(former.map(|path| Whereabouts { revision: parent, path }))
}

/// The path in `parent` of the file that `child` has renamed to `path`.
pub(super) fn renamed_between(
    history: &History,
    parent: RevNo,
    child: &Revision,
    path: &TreePath,
    progress: &dyn Progress,
) -> Result<Option<TreePath>> {
    let roots = (Some(history.root(&history.revision(parent)?)?), history.root(child)?);
    let mut changes = file_changes(&*history.store, roots, &PathFilter::default(), progress)?;
    // With one added file to pair, even a large revision stays within the limits of the search.
    changes.retain(|change| change.after().is_none_or(|new| new.path == *path));
    for change in find_renames(&*history.store, changes, progress)? {
        if let FileChange::Renamed(old, ..) = change {
            return Ok(Some(old.path));
        }
    }
    Ok(None)
}
