//! Which revisions changed a path, found in the path index without looking at the others.
//!
//! A directory that came or went has one event for all that it held (see `index/paths.rs`). So a
//! query reads the events of the path itself and those of the directories above it.
//!
//! `within` limits a query to some revisions. `None` means all of them.

use std::collections::BTreeSet;

use crate::error::Result;
use crate::history::index::ancestry::Ancestry;
use crate::history::index::paths::{
    PathEvent, key_after_name, name_in, path_of, prefix_of, prefix_of_children, rows_below,
};
use crate::history::revision::RevNo;
use crate::history::tables::History;
use crate::history::tree::changes::Impact;
use crate::history::tree::diff::walk_tree;
use crate::object::{DirRef, Encode, Entry, Name, TreePath, malformed};
use crate::store::Table;

/// What a path held from one revision on.
#[derive(Clone, Debug)]
pub(crate) struct PathVersion {
    pub revision: RevNo,
    /// `None` if the revision removed it.
    pub entry: Option<Entry>,
    /// How much it differs from the parent that it is most like.
    pub impact: Impact,
}

impl PathVersion {
    fn of_event(revision: RevNo, event: PathEvent) -> Self {
        Self { revision, entry: event.entry, impact: event.impact }
    }
}

/// Each revision of `within` that changed the entry at `path`, oldest first. For a directory,
/// changes to what it holds do not count.
///
/// Objects are read only for the revisions in which a directory above came or went.
pub(crate) fn path_versions(
    history: &History,
    path: &TreePath,
    within: Option<&Ancestry>,
) -> Result<Vec<PathVersion>> {
    let mut versions = versions_from_above(history, path, within)?;
    for (revision, event) in events_at(history, path, within)? {
        versions.push(PathVersion::of_event(revision, event));
    }
    versions.sort_by_key(|version| version.revision);
    Ok(versions)
}

/// Each revision of `within` that changed `path` or anything below it, other than trivially.
pub(crate) fn revisions_touching(
    history: &History,
    path: &TreePath,
    within: Option<&Ancestry>,
) -> Result<BTreeSet<RevNo>> {
    let mut numbers = BTreeSet::new();
    for version in path_versions(history, path, within)? {
        if is_significant(history, path, &version)? {
            numbers.insert(version.revision);
        }
    }
    for row in rows_below(&history.store, path) {
        let (key, value) = row?;
        let number = RevNo::from_key(&key)?;
        if !is_within(within, number) || numbers.contains(&number) {
            continue;
        }
        let version = PathVersion::of_event(number, PathEvent::from_bytes(value)?);
        if is_significant(history, &path_of(&key)?, &version)? {
            numbers.insert(number);
        }
    }
    Ok(numbers)
}

/// Whether any revision of `within` has `path`.
pub(crate) fn ever_had(
    history: &History,
    path: &TreePath,
    within: Option<&Ancestry>,
) -> Result<bool> {
    for row in history.store.scan(Table::Paths, &prefix_of(path)) {
        let (key, _) = row?;
        // Even its removal shows that a parent had it.
        if is_within(within, RevNo::from_key(&key)?) {
            return Ok(true);
        }
    }
    Ok(!versions_from_above(history, path, within)?.is_empty())
}

/// Every name that the directory `dir` held in any revision of `within`.
pub(crate) fn names_ever_in(
    history: &History,
    dir: &TreePath,
    within: Option<&Ancestry>,
) -> Result<BTreeSet<Name>> {
    let mut names = BTreeSet::new();

    // Names that came with the directory have no rows. Comparing each of its versions with the
    // last finds them, and skips the pages that the two share.
    let mut previous = DirRef::empty();
    for version in path_versions(history, dir, within)? {
        let Some(current) = version.entry.as_ref().and_then(Entry::as_dir) else { continue };
        for step in previous.compare(current, &*history.store) {
            let (name, _, _) = step?;
            names.insert(name.detached());
        }
        previous = current;
    }

    let prefix = prefix_of_children(dir);
    let mut scan = history.store.scan(Table::Paths, &prefix);
    while let Some((key, _)) = scan.next().transpose()? {
        let name = name_in(&key, &prefix);
        let number = RevNo::from_key(&key)?;
        if !name.is_empty() && is_within(within, number) {
            names.insert(Name::new(name).map_err(|_| malformed("a name in the path index"))?);
            // One row is enough, however many versions the name has.
            scan.seek(&key_after_name(&prefix, name));
        }
    }
    Ok(names)
}

pub(super) fn is_within(within: Option<&Ancestry>, number: RevNo) -> bool {
    within.is_none_or(|ancestry| ancestry.contains(number))
}

/// The impact of `entry` being at `path` in a revision, unless a parent has the very same. It
/// reads the parents' trees, for a path that has no event of its own.
pub(super) fn impact_at(
    history: &History,
    number: RevNo,
    path: &TreePath,
    entry: Option<&Entry>,
) -> Result<Option<Impact>> {
    let parents = history.revision(number)?.parents;
    if parents.is_empty() && entry.is_none() {
        return Ok(None);
    }
    let mut impact = Impact::Presence;
    for parent in parents {
        let root = history.root(&history.revision(parent)?)?;
        let theirs = root.find(&*history.store, path)?;
        if theirs.as_ref() == entry {
            return Ok(None);
        }
        impact = impact.min(Impact::between(theirs.as_ref(), entry));
    }
    Ok(Some(impact))
}

/// The events of `path` itself, oldest first.
fn events_at(
    history: &History,
    path: &TreePath,
    within: Option<&Ancestry>,
) -> Result<Vec<(RevNo, PathEvent)>> {
    let mut events = Vec::new();
    for row in history.store.scan(Table::Paths, &prefix_of(path)) {
        let (key, value) = row?;
        let number = RevNo::from_key(&key)?;
        if is_within(within, number) {
            events.push((number, PathEvent::from_bytes(value)?));
        }
    }
    Ok(events)
}

/// The versions of `path` that came or went with a directory above it, in no order.
fn versions_from_above(
    history: &History,
    path: &TreePath,
    within: Option<&Ancestry>,
) -> Result<Vec<PathVersion>> {
    let mut versions = Vec::new();
    let mut above = path.clone();
    while !above.is_root() {
        above.pop();
        let rest = path.strip_prefix(&above).unwrap_or_default();
        for (revision, event) in events_at(history, &above, within)? {
            if !event.covers_subtree {
                continue;
            }
            let entry = match event.entry {
                Some(top) => top.find(&*history.store, &rest)?,
                None => None,
            };
            if let Some(impact) = impact_at(history, revision, path, entry.as_ref())? {
                versions.push(PathVersion { revision, entry, impact });
            }
        }
    }
    Ok(versions)
}

/// Whether a version, or anything in it, differs from every parent more than trivially.
fn is_significant(history: &History, path: &TreePath, version: &PathVersion) -> Result<bool> {
    if version.impact > Impact::Trivial {
        return Ok(true);
    }
    // A directory that a merge brings in has one event, and may have been edited on the way.
    let Some(dir) = version.entry.as_ref().filter(|entry| entry.as_dir().is_some()) else {
        return Ok(false);
    };
    let mut was_edited = false;
    walk_tree(&*history.store, path, dir.clone(), &mut |path, entry| {
        let Some(impact) = impact_at(history, version.revision, path, Some(entry))? else {
            return Ok(false);
        };
        was_edited |= impact > Impact::Trivial;
        Ok(!was_edited)
    })?;
    Ok(was_edited)
}
