//! Putting old content back in `work/`, with no data copied.

use super::base::replace_tree;
use super::merging::Merging;
use super::rescue::Rescue;
use super::writers::IfOpen;
use crate::error::{Error, Result};
use crate::history::{Change, Impact, Revision, diff_trees, graft, recount_links};
use crate::object::{Entry, Scratch, Sink, Source, TreePath};
use crate::work::branch_lock::BranchLock;
use crate::work::snapshot::commit::stage;

/// Makes each of `paths` what it is in `from`, as a pending edit. Says whether anything changed.
///
/// If that would overwrite edits, they are first saved as a revision on no branch.
pub(crate) fn restore(
    lock: &BranchLock,
    from: &Revision,
    paths: &[TreePath],
    rescue: &mut Rescue,
) -> Result<bool> {
    let work = lock.work;
    let store = work.store();
    let merging = work.merging();
    let old_root = work.history.root(from)?;
    let restored_paths = with_conflict_copies(paths, merging.as_deref());

    rescue.run_update(lock, |rescue| {
        let staged = stage(lock, rescue.progress)?;
        for path in paths {
            if old_root.find(store, path)?.is_none() && staged.find(store, path)?.is_none() {
                return Err(no_such_path(path, from));
            }
        }

        // A trial in memory shows whether there is anything to do, and anything to save first.
        let scratch = Scratch::new(store);
        let trial = graft_paths(&scratch, &staged, &old_root, &restored_paths)?;
        if trial == staged {
            return Ok(false);
        }
        let unedited = match &merging {
            Some(merging) => merging.merged.clone(),
            None => work.committed(),
        };
        if overwrites_edits(&scratch, unedited, staged.clone(), &trial)? {
            rescue.set_aside(lock, &staged)?;
        }

        let writer = store.writer();
        let root = graft_paths(&writer, &staged, &old_root, &restored_paths)?;
        writer.flush()?;
        replace_tree(lock, &root, IfOpen::Warn, rescue.progress, |_| Ok(()))?;
        Ok(true)
    })
}

/// `paths`, and the copy that stands for each conflict in them: to take one side of a conflict is
/// to be done with that copy.
fn with_conflict_copies<'a>(
    paths: &'a [TreePath],
    merging: Option<&'a Merging>,
) -> Vec<&'a TreePath> {
    let mut all: Vec<&TreePath> = paths.iter().collect();
    let Some(merging) = merging else { return all };
    for conflict in &merging.conflicts {
        if let Some(copy) = &conflict.copy
            && paths.iter().any(|path| conflict.path.starts_with(path))
        {
            all.push(copy);
        }
    }
    all
}

/// `root` with whatever `old_root` has, or lacks, at each of `paths`.
fn graft_paths(
    sink: &dyn Sink,
    root: &Entry,
    old_root: &Entry,
    paths: &[&TreePath],
) -> Result<Entry> {
    if paths.iter().any(|path| path.is_root()) {
        return Ok(old_root.clone());
    }
    let mut entries = Vec::with_capacity(paths.len());
    for &path in paths {
        entries.push((path.clone(), old_root.find(sink, path)?));
    }
    let grafted = graft(sink, root, entries, old_root)?;
    recount_links(sink, root, &grafted)
}

/// Whether `restored` lacks any change from `unedited` to `edited`.
fn overwrites_edits(
    source: &dyn Source,
    unedited: Entry,
    edited: Entry,
    restored: &Entry,
) -> Result<bool> {
    let mut overwrites = false;
    // The visitor says whether to look inside a directory.
    diff_trees(source, &TreePath::root(), Some(unedited), Some(edited), &mut |edit| {
        let restored_entry = restored.find(source, &edit.path)?;
        if overwrites || restored_entry == edit.new {
            return Ok(false);
        }
        overwrites = loses_edit(edit, restored_entry.as_ref());
        Ok(!overwrites)
    })?;
    Ok(overwrites)
}

/// Whether `restored`, which differs from what `edit` made, undoes the edit of that very path. A
/// directory's times do not count, nor does what it holds.
fn loses_edit(edit: &Change, restored: Option<&Entry>) -> bool {
    let edited = edit.new.as_ref();
    let is_dir = |entry: Option<&Entry>| entry.and_then(Entry::as_dir).is_some();
    if !is_dir(edited) || !is_dir(restored) {
        return true;
    }
    let differs = |other| Impact::between(other, edited) != Impact::Trivial;
    differs(edit.old.as_ref()) && differs(restored)
}

fn no_such_path(path: &TreePath, from: &Revision) -> Error {
    Error::not_found(format!("revision {} has no {path}", from.number))
        .with_hint(format!("`revfs log -- {path}` lists the revisions that changed it"))
}
