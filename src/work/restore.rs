//! Putting old content back in `work/`, with no data copied.

use super::{BranchLock, Rescue};
use crate::error::{Error, Result};
use crate::history::{Impact, Revision, diff_trees, graft, recount_links};
use crate::object::{Entry, Scratch, Sink, Source, TreePath};
use crate::work::rebase::replace_tree;
use crate::work::snapshot::stage;

/// Makes each of `paths` what it is in `from`, as a pending edit. Says whether anything changed.
pub(crate) fn restore(
    lock: &BranchLock,
    from: &Revision,
    paths: &[TreePath],
    rescue: &mut Rescue,
) -> Result<bool> {
    let (work, store, merging) = (lock.work, lock.work.store(), lock.work.merging());
    let old = work.history.root(from)?;
    // To take one side of a conflict is to be done with the copy that stands for it.
    let conflicts = merging.iter().flat_map(|merging| &merging.conflicts);
    let settled = conflicts.filter(|c| paths.iter().any(|path| c.path.starts_with(path)));
    let wanted: Vec<_> = paths.iter().chain(settled.filter_map(|c| c.copy.as_ref())).collect();

    rescue.guard(lock, |rescue| {
        let staged = stage(lock, rescue.progress)?;
        for path in paths {
            if old.find(store, path)?.is_none() && staged.find(store, path)?.is_none() {
                return Err(no_such_path(path, from));
            }
        }
        let scratch = Scratch::new(store);
        let target = with_paths_of(&scratch, &staged, &old, &wanted)?;
        if target == staged {
            return Ok(false);
        }
        let unedited = merging.as_ref().map_or_else(|| work.committed(), |m| m.merged.clone());
        match (overwrites_edits(&scratch, unedited, staged.clone(), &target)?, &merging) {
            (false, _) => {}
            (true, None) => rescue.commit(lock)?,
            (true, Some(_)) => rescue.set_aside(lock, &staged)?,
        }
        let (writer, staged) = (store.writer(), work.state.lock().staged.clone());
        let target = with_paths_of(&writer, &staged, &old, &wanted)?;
        writer.flush()?;
        replace_tree(lock, &target, |_| Ok(true))
    })
}

/// `root` with whatever `old` has, or lacks, at each of `paths`.
fn with_paths_of(sink: &dyn Sink, root: &Entry, old: &Entry, paths: &[&TreePath]) -> Result<Entry> {
    if paths.iter().any(|path| path.is_root()) {
        return Ok(old.clone());
    }
    let entries = paths.iter().map(|&path| Ok((path.clone(), old.find(sink, path)?)));
    recount_links(sink, root, &graft(sink, root, entries.collect::<Result<Vec<_>>>()?, old)?)
}

/// Whether `target` lacks any change from `unedited` to `edited`. Directories' times do not count.
fn overwrites_edits(
    source: &dyn Source,
    unedited: Entry,
    edited: Entry,
    target: &Entry,
) -> Result<bool> {
    let mut overwrites = false;
    diff_trees(source, &TreePath::root(), Some(unedited), Some(edited), &mut |edit| {
        let restored = target.find(source, &edit.path)?;
        if overwrites || restored == edit.new {
            return Ok(false);
        }
        let differs = |other: &Option<Entry>| {
            Impact::between(other.as_ref(), edit.new.as_ref()) != Impact::Trivial
        };
        let is_dir = |entry: &Option<Entry>| entry.as_ref().and_then(Entry::as_dir).is_some();
        let stays_dir = is_dir(&edit.new) && is_dir(&restored);
        overwrites = !stays_dir || (differs(&edit.old) && differs(&restored));
        Ok(!overwrites)
    })?;
    Ok(overwrites)
}

fn no_such_path(path: &TreePath, from: &Revision) -> Error {
    Error::not_found(format!("revision {} has no {path}", from.number))
        .with_hint(format!("`revfs log -- {path}` lists the revisions that changed it"))
}
