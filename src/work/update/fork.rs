//! Starting a branch whose `work/` is a copy of another's.
//!
//! All that the source shows is stored, ignored files too, and becomes the base of both layers. So no data
//! is copied, and only what has been written since the last fork is hashed.

use super::base::replace_tree;
use super::rescue::Rescue;
use super::writers::IfOpen;
use crate::error::{ErrorKind, Result};
use crate::history::{Change, RefName};
use crate::object::TreePath;
use crate::work::branch_lock::BranchLock;
use crate::work::branches::Branches;
use crate::work::snapshot::commit::{stage, stage_with_ignored};
use crate::work::snapshot::incidental::{is_incidental, record_stamp};

/// The caller holds the lock of the mounts, and so may hold the locks of both branches.
pub(crate) fn fork(
    branches: &Branches,
    source: &BranchLock,
    name: &RefName,
    rescue: &mut Rescue,
) -> Result<()> {
    let progress = rescue.progress;
    source.require_no_merge(ErrorKind::Conflicts)?;
    let head = match source.head()? {
        Some(head) => head,
        // A branch needs a revision to start at.
        None => rescue.set_aside(source, &stage(source, progress)?)?,
    };
    let root = stage_with_ignored(source, progress)?;

    // The new root gets a new ctime, after which nothing else would show that its mtime is no edit.
    let committed = source.work.committed();
    let has_moved = committed.attrs.mtime != root.attrs.mtime;
    let change = Change { path: TreePath::root(), old: Some(committed), new: Some(root.clone()) };
    if has_moved && is_incidental(source.work, &change)? {
        record_stamp(&branches.store, root.attrs.mtime)?;
    }

    let work = branches.work(name)?;
    replace_tree(&BranchLock::take(&work), &root, IfOpen::Refuse, progress, |transaction| {
        branches.require_head(name, None)?;
        transaction.set_head(name, head.number)
    })
}
