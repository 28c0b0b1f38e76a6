//! What `stat` says of a read-only node.

use super::node::{Folder, Freshness, Scope, ViewNode};
use crate::error::{ErrorKind, Result};
use crate::history::Revision;
use crate::object::{Content, Entry, Kind, Time};
use crate::work::{NodeId, Stat};

/// A node's attributes, and whether the kernel may keep them. `size` is that of a document which has
/// been made. One that has not reports 0, and the kernel asks again before it uses that.
pub(super) fn node_stat(scope: &Scope, node: &ViewNode, size: Option<u64>) -> Result<(Stat, bool)> {
    match node {
        ViewNode::Stored(entry) => Ok((entry.into(), true)),
        ViewNode::Work => Ok((scope.work.stat(NodeId::ROOT)?, true)),
        ViewNode::Revision(revision) => revision_stat(scope, revision),
        ViewNode::Folder(folder) => Ok(folder_stat(scope, &**folder)),
        ViewNode::Document(document) => {
            let bytes = size.unwrap_or(0);
            let stat = generated(Kind::File, 0o644, document.mtime());
            Ok((Stat { size: bytes, allocated: bytes, ..stat }, size.is_some()))
        }
    }
}

fn revision_stat(scope: &Scope, revision: &Revision) -> Result<(Stat, bool)> {
    let time = revision.time;
    match scope.history().root(revision) {
        Ok(root) => Ok((Stat { atime: time, mtime: time, ctime: time, ..Stat::from(&root) }, true)),
        // A damaged revision is still listed; looking inside it fails.
        Err(error) if error.kind() == ErrorKind::Damage => {
            Ok((generated(Kind::Dir, 0o700, time), false))
        }
        Err(error) => Err(error),
    }
}

fn folder_stat(scope: &Scope, folder: &dyn Folder) -> (Stat, bool) {
    let freshness = folder.freshness();
    let mtime = match freshness {
        Freshness::Fixed(mtime) => mtime,
        // The kernel lists a directory afresh when its mtime has changed.
        _ => scope.history().changed(),
    };
    let mode = if folder.is_private() { 0o700 } else { 0o755 };
    let keep = matches!(freshness, Freshness::Fixed(_) | Freshness::Notified);
    (generated(Kind::Dir, mode, mtime), keep)
}

/// The owner should have write bits, so that changes reach the daemon and fail with `EROFS`.
fn generated(kind: Kind, mode: u16, mtime: Time) -> Stat {
    // A FIFO stands in as an entry with no size and no content.
    Stat { kind, nlink: 1, ..Stat::from(&Entry::new(Content::Fifo, mode, mtime)) }
}
