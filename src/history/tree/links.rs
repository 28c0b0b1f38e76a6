//! Keeping the counts of hard links true in a tree that was pieced together.
//!
//! Each name of a file stores how many names the file has, so adding or removing one name makes
//! all the others wrong.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::diff::diff_trees;
use super::graft::graft;
use crate::error::Result;
use crate::object::{Entry, Link, LinkId, Name, Sink, Source, TreePath, with_stack};

/// `root`, which was pieced together from `before` and other trees, with the right number of names
/// on each hard link that this touched.
pub(crate) fn recount_links(sink: &dyn Sink, before: &Entry, root: &Entry) -> Result<Entry> {
    let touched = changed_links(sink, before, root)?;

    // Names that share an id may come from two versions of the file, and are then two files.
    let mut files = FxHashMap::<(LinkId, Entry), Vec<(TreePath, Link)>>::default();
    find_links(sink, &TreePath::root(), root, &touched, &mut |path, entry, link| {
        let file = Entry { link: None, ..entry.clone() };
        files.entry((link.id, file)).or_default().push((path.clone(), link));
    })?;

    let mut corrections = Vec::new();
    for ((id, file), names) in files {
        let link = (names.len() > 1).then_some(Link { id, count: names.len() as u32 });
        for (path, stored) in names {
            if Some(stored) != link {
                corrections.push((path, Some(Entry { link, ..file.clone() })));
            }
        }
    }
    graft(sink, root, corrections, root)
}

/// The links that have a name whose entry differs between the two roots.
fn changed_links(source: &dyn Source, old: &Entry, new: &Entry) -> Result<BTreeSet<LinkId>> {
    let mut ids = BTreeSet::new();
    diff_trees(source, &TreePath::root(), Some(old.clone()), Some(new.clone()), &mut |change| {
        let mut holds_links = false;
        for entry in change.old.iter().chain(&change.new) {
            if let Some(link) = entry.link {
                ids.insert(link.id);
            }
            holds_links |= entry.links().is_some();
        }
        Ok(holds_links)
    })?;
    Ok(ids)
}

/// Shows `found` each name at or below `entry` whose link is among `ids`.
fn find_links(
    source: &dyn Source,
    path: &TreePath,
    entry: &Entry,
    ids: &BTreeSet<LinkId>,
    found: &mut dyn FnMut(&TreePath, &Entry, Link),
) -> Result<()> {
    let Some(range) = entry.links() else { return Ok(()) };
    let mut candidates = ids.range(range.first..=range.last);
    let Some(first) = candidates.next() else { return Ok(()) };
    let Some(dir) = entry.as_dir() else {
        if let Some(link) = entry.link {
            found(path, entry, link);
        }
        return Ok(());
    };
    let mut search = |name: Name, child: Entry| {
        with_stack(|| find_links(source, &path.join(&name), &child, ids, found))
    };
    if candidates.next().is_none() {
        // For a single id, the pages of a large directory that cannot hold it are not read.
        for (name, child) in dir.entries_linking(source, *first)? {
            search(name, child)?;
        }
    } else {
        for row in dir.entries(source) {
            let (name, child) = row?;
            search(name, child)?;
        }
    }
    Ok(())
}
