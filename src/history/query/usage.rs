//! What takes the space: by path, and by the revisions that alone hold it.

use std::collections::BTreeMap;

use crate::error::{Error, Result};
use crate::history::revision::{RevNo, Revision};
use crate::history::tables::History;
use crate::object::{DirRef, Id, TreePath};
use crate::progress::{Progress, Unit};
use crate::store::StoredSizes;

/// In bytes on the disk. What several paths share counts for the first that is met.
#[derive(Clone, Copy, Default)]
pub(crate) struct PathUsage {
    pub stored: u64,
    /// The part that no branch's head or tag has, and that forgetting could free.
    pub past: u64,
}

/// Which revisions lead to an object.
#[derive(Clone, Copy, PartialEq)]
enum Holders {
    None,
    One(RevNo),
    Several,
}

/// What `path` takes in one revision or in all: for each name in it, and last for the whole.
pub(crate) fn usage_by_path(
    history: &History,
    only: Option<&Revision>,
    path: &TreePath,
    progress: &dyn Progress,
) -> Result<Vec<(TreePath, PathUsage)>> {
    let (all, sizes) = measure(history, progress)?;
    let mut is_current = vec![false; sizes.count()];
    for number in history.referenced()?.into_keys() {
        let id = history.revision(number)?.id.0;
        sizes.walk(id, &mut |position| !std::mem::replace(&mut is_current[position], true))?;
    }
    let mut is_counted = vec![false; sizes.count()];
    let mut count = |id: Option<Id>, usage: &mut PathUsage| {
        let Some(id) = id else { return Ok(()) };
        sizes.walk(id, &mut |position| {
            let is_new = !std::mem::replace(&mut is_counted[position], true);
            if is_new {
                usage.stored += sizes.bytes(position);
                usage.past += if is_current[position] { 0 } else { sizes.bytes(position) };
            }
            is_new
        })
    };

    let revisions = only.map_or(&all[..], std::slice::from_ref);
    progress.stage("Adding up", Unit::Items, Some(revisions.len() as u64));
    let store = &*history.store;
    let mut by_name = BTreeMap::<TreePath, PathUsage>::new();
    let mut whole = PathUsage::default();
    let mut last_dir = DirRef::empty();
    let mut is_found = path.is_root();
    for revision in revisions.iter().rev() {
        progress.advance(1)?;
        let Some(entry) = history.root(revision)?.find(store, path)? else { continue };
        is_found = true;
        let dir = entry.as_dir().unwrap_or_else(DirRef::empty);
        for difference in last_dir.compare(dir, store) {
            if let (name, _, Some(child)) = difference? {
                count(child.object(), by_name.entry(path.join(&name)).or_default())?;
            }
        }
        last_dir = dir;
        // All that is left of a directory is its own pages.
        count(entry.object(), &mut whole)?;
    }
    if !is_found {
        let holder = only.map_or("history".to_owned(), |only| format!("revision {}", only.number));
        return Err(Error::not_found(format!("{holder} has no {path}")));
    }
    for usage in by_name.values() {
        whole.stored += usage.stored;
        whole.past += usage.past;
    }
    let mut usages = Vec::from_iter(by_name);
    usages.sort_by_key(|(_, usage)| usage.stored);
    usages.push((path.clone(), whole));
    Ok(usages)
}

/// Each revision, oldest first, with the bytes on the disk that no other one leads to.
pub(crate) fn usage_by_revision(
    history: &History,
    progress: &dyn Progress,
) -> Result<Vec<(Revision, u64)>> {
    let (all, sizes) = measure(history, progress)?;
    progress.stage("Adding up", Unit::Items, Some(all.len() as u64));
    let mut holders = vec![Holders::None; sizes.count()];
    for revision in &all {
        let own = Holders::One(revision.number);
        // An object changes its holders at most twice, and only then are its parts visited.
        sizes.walk(history.commit(revision)?.tree.id.0, &mut |position| {
            let old = holders[position];
            holders[position] =
                if old == Holders::None || old == own { own } else { Holders::Several };
            holders[position] != old
        })?;
        progress.advance(1)?;
    }
    let mut alone = BTreeMap::<RevNo, u64>::new();
    for (position, holders) in holders.into_iter().enumerate() {
        if let Holders::One(number) = holders {
            *alone.entry(number).or_default() += sizes.bytes(position);
        }
    }
    let with_bytes = |revision: Revision| {
        let bytes = alone.get(&revision.number).copied().unwrap_or(0);
        (revision, bytes)
    };
    Ok(all.into_iter().map(with_bytes).collect())
}

fn measure<'a>(
    history: &'a History,
    progress: &'a dyn Progress,
) -> Result<(Vec<Revision>, StoredSizes<'a>)> {
    let all: Vec<Revision> = history.revisions_from(RevNo(1)).collect::<Result<_>>()?;
    let commits = Vec::from_iter(all.iter().map(|revision| revision.id));
    Ok((all, StoredSizes::measure(&history.store, &commits, progress)?))
}
