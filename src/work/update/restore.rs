//! Putting old content back in `work/`, with no data copied.

use super::base::replace_tree;
use super::merging::Merging;
use super::rescue::Rescue;
use super::writers::IfOpen;
use crate::error::{Error, Result};
use crate::history::{
    Change, Follow, Impact, Revision, diff_trees, graft, path_versions, recount_links,
};
use crate::object::{Entry, Scratch, Sink, Source, TreePath};
use crate::text::shell_words;
use crate::work::branch_lock::BranchLock;
use crate::work::layer::Work;
use crate::work::snapshot::commit::stage;
use crate::work::snapshot::incidental::{has_edits, is_incidental};

/// What a restore has done.
#[derive(Default)]
pub(crate) struct Restored {
    pub is_changed: bool,
    /// Those of its paths that the revision lacks.
    pub removed: Vec<TreePath>,
}

/// Makes each of `paths` what it is in `from`, as a pending edit.
///
/// If that would overwrite edits, they are first saved as a revision on no branch.
pub(crate) fn restore(
    lock: &BranchLock,
    from: &Revision,
    paths: &[TreePath],
    rescue: &mut Rescue,
) -> Result<Restored> {
    let work = lock.work;
    let store = work.store();
    let merging = work.merging();
    let old_root = work.history.root(from)?;
    let restored_paths = with_conflict_copies(paths, merging.as_deref());

    rescue.run_update(lock, |rescue| {
        let staged = stage(lock, rescue.progress)?;
        let mut removed = Vec::new();
        for path in paths {
            if old_root.find(store, path)?.is_some() {
                continue;
            }
            if staged.find(store, path)?.is_none() {
                return Err(no_such_path(lock, path, from)?);
            }
            removed.push(path.clone());
        }

        // A trial in memory shows whether there is anything to do, and anything to save first.
        let scratch = Scratch::new(store);
        let trial = graft_paths(&scratch, &staged, &old_root, &restored_paths)?;
        // Mtimes that an earlier `--touch` gave are no difference to another.
        if trial == staged || (rescue.touches && !has_edits(work, &scratch, &trial, &staged)?) {
            return Ok(Restored::default());
        }
        save_overwritten(lock, &scratch, &staged, &trial, rescue)?;

        let writer = store.writer();
        let mut root = graft_paths(&writer, &staged, &old_root, &restored_paths)?;
        if root != old_root {
            root = without_idle_mtimes(lock, &writer, root)?;
        }
        writer.flush()?;
        replace_tree(lock, &root, IfOpen::Warn, rescue.progress, |_| Ok(()))?;
        Ok(Restored { is_changed: true, removed })
    })
}

/// Empties `work/` of a branch that has no revision, after saving it. Says whether it had anything.
pub(crate) fn discard_edits(lock: &BranchLock, rescue: &mut Rescue) -> Result<bool> {
    rescue.run_update(lock, |rescue| {
        let staged = stage(lock, rescue.progress)?;
        let committed = lock.work.committed();
        if !has_edits(lock.work, lock.work.store(), &committed, &staged)? {
            return Ok(false);
        }
        rescue.set_aside(lock, &staged)?;
        replace_tree(lock, &committed, IfOpen::Warn, rescue.progress, |_| Ok(true))
    })
}

/// The head's root, if `root` differs from it only in the mtimes of directories. So a name that was
/// removed and is brought back leaves no edit behind.
pub(super) fn without_idle_mtimes(
    lock: &BranchLock,
    source: &dyn Source,
    root: Entry,
) -> Result<Entry> {
    let committed = lock.work.committed();
    let mut is_idle = true;
    diff_trees(
        source,
        &TreePath::root(),
        Some(committed.clone()),
        Some(root.clone()),
        &mut |change| {
            is_idle &= change.new.as_ref().is_some_and(|new| new.as_dir().is_some())
                && Impact::between(change.old.as_ref(), change.new.as_ref()) == Impact::Trivial;
            Ok(is_idle)
        },
    )?;
    Ok(if is_idle { committed } else { root })
}

/// Sets all of `staged` aside, if `next` lacks any of its edits. What an unfinished merge has written counts.
pub(super) fn save_overwritten(
    lock: &BranchLock,
    source: &dyn Source,
    staged: &Entry,
    next: &Entry,
    rescue: &mut Rescue,
) -> Result<()> {
    let work = lock.work;
    if overwrites_edits(work, source, work.committed(), staged.clone(), next)? {
        rescue.set_aside(lock, staged)?;
    }
    Ok(())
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
    work: &Work,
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
        overwrites = loses_edit(edit, restored_entry.as_ref()) && !is_incidental(work, edit)?;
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

fn no_such_path(lock: &BranchLock, path: &TreePath, from: &Revision) -> Result<Error> {
    let history = &lock.work.history;
    let line =
        lock.head()?.map(|head| history.ancestry(head.number, Follow::AllParents)).transpose()?;
    let mut hint = "no revision has had it; `revfs find` searches by name".to_owned();
    for within in [None, line.as_deref()] {
        let versions = path_versions(history, path, within)?;
        if let Some(last) = versions.iter().rfind(|version| version.entry.is_some()) {
            // A directory's last version is in the revision before the one that removed it.
            let removal = versions.iter().find(|version| version.revision > last.revision);
            let before = removal.map(|it| history.revision(it.revision)).transpose()?;
            let before =
                before.and_then(|it| it.parents.first().copied()).filter(|it| *it >= last.revision);
            let has_it =
                |number| history.root(&history.revision(number)?)?.find(&*history.store, path);
            let number = match before {
                Some(number) if has_it(number)?.is_some() => number,
                _ => last.revision,
            };
            hint = format!(
                "`revfs restore {number} {}` brings back its last version",
                shell_words([path.as_bytes()])
            );
        }
    }
    Ok(Error::not_found(format!("revision {} has no {path}", from.number)).with_hint(hint))
}
