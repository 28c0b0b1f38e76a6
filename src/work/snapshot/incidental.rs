//! Mtimes that nobody has asked for, which are no edit. The next commit takes them along all the same.
//!
//! One is a directory's, when a name that was ignored or short-lived has moved it. A change of names
//! gives a directory one time as both mtime and ctime, and nothing else does. The other is a *stamp*,
//! the time that `--touch` has given to files, and each of those has a row.

use crate::error::Result;
use crate::history::{Change, Impact, diff_trees};
use crate::object::{Entry, Source, Time, TreePath};
use crate::store::{Batch, Durability, Store, Table};
use crate::work::layer::Work;

const STAMP_PREFIX: &[u8] = b"stamp ";

/// Whether `root`, which `work` has just shown, differs from `base` by more than such mtimes.
pub(crate) fn has_edits(
    work: &Work,
    source: &dyn Source,
    base: &Entry,
    root: &Entry,
) -> Result<bool> {
    let mut is_edited = false;
    diff_trees(source, &TreePath::root(), Some(base.clone()), Some(root.clone()), &mut |change| {
        is_edited = is_edited || !is_incidental(work, change)?;
        Ok(!is_edited)
    })?;
    Ok(is_edited)
}

/// Whether that very path has no edit, whatever it holds.
pub(crate) fn is_incidental(work: &Work, change: &Change) -> Result<bool> {
    let (Some(old), Some(new)) = (&change.old, &change.new) else { return Ok(false) };
    if Impact::between(Some(old), Some(new)) != Impact::Trivial || old.link != new.link {
        return Ok(false);
    }
    let mtime = new.attrs.mtime;
    if mtime == old.attrs.mtime || work.store().get_raw(Table::State, &stamp_key(mtime))?.is_some()
    {
        return Ok(true);
    }
    if new.as_dir().is_none() {
        return Ok(false);
    }
    let tree = &mut work.state.lock().tree;
    // If it has gone since, that is a later snapshot's edit.
    let Some(dir) = tree.find(work.store(), &change.path)? else { return Ok(true) };
    let stat = tree.stat(dir)?;
    Ok(stat.mtime == stat.ctime)
}

/// Whether the file at `path` has got another size or mtime since the head, other than a stamp.
pub(crate) fn is_edited(work: &Work, path: &TreePath) -> Result<bool> {
    let Some(committed) = work.committed().find(work.store(), path)? else { return Ok(true) };
    let stat = {
        let tree = &mut work.state.lock().tree;
        tree.find(work.store(), path)?.map(|node| tree.stat(node)).transpose()?
    };
    let Some(stat) = stat.filter(|stat| stat.size == committed.content.size()) else {
        return Ok(true);
    };
    Ok(stat.mtime != committed.attrs.mtime
        && work.store().get_raw(Table::State, &stamp_key(stat.mtime))?.is_none())
}

/// Makes a time a stamp. A power cut may undo that, which costs a needless revision.
pub(in crate::work) fn record_stamp(store: &Store, time: Time) -> Result<()> {
    let mut batch = Batch::default();
    batch.put(Table::State, &stamp_key(time), &[]);
    store.write(batch, Durability::Kill)
}

fn stamp_key(time: Time) -> Vec<u8> {
    [STAMP_PREFIX, &time.as_nanos().to_be_bytes()].concat()
}
