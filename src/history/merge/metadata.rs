//! Merging modes, owners, xattrs and times. Times and hard links are never a conflict.

use super::three_way::pick;
use crate::object::{Attrs, Content, Entry, Time};

pub(super) struct MergedEntry {
    pub entry: Entry,
    /// The sides disagree about the mode, the owner or an xattr. The entry then has all of ours.
    pub is_disputed: bool,
}

/// The entry that holds `content`, which has been merged already.
pub(super) fn merge_metadata(
    base: Option<&Entry>,
    ours: &Entry,
    theirs: &Entry,
    content: Content,
    now: Time,
) -> MergedEntry {
    // The time goes with the content, so that `make` and `rsync` notice what has changed.
    let mtime = match (content == ours.content, content == theirs.content) {
        (true, false) => ours.attrs.mtime,
        (false, true) => theirs.attrs.mtime,
        (false, false) => now,
        (true, true) => {
            pick(base.map(|base| base.attrs.mtime), ours.attrs.mtime, theirs.attrs.mtime)
                .unwrap_or(ours.attrs.mtime.max(theirs.attrs.mtime))
        }
    };
    let link = pick(base.map(|base| base.link), ours.link, theirs.link).unwrap_or(ours.link);
    let merged = merge_attrs(base.map(|base| &base.attrs), &ours.attrs, &theirs.attrs);
    let is_disputed = merged.is_none();
    let attrs = Attrs { mtime, ..merged.unwrap_or_else(|| ours.attrs.clone()) };
    MergedEntry { entry: Entry { attrs, content, link }, is_disputed }
}

/// `None` if the sides disagree about any one thing, or their xattrs together are too large.
fn merge_attrs(base: Option<&Attrs>, ours: &Attrs, theirs: &Attrs) -> Option<Attrs> {
    let mut merged = ours.clone();
    merged.mode = pick(base.map(|base| base.mode), ours.mode, theirs.mode)?;
    merged.owner = match pick(base.map(|base| base.owner), ours.owner, theirs.owner) {
        Some(owner) => owner,
        // Having no owner is no opinion about the owner.
        None if ours.owner.is_none() || theirs.owner.is_none() => ours.owner.or(theirs.owner),
        None => return None,
    };
    for (name, _) in ours.xattrs.iter().chain(theirs.xattrs.iter()) {
        // With no base at all, an xattr that only one side has counts as added by that side.
        let before = base.and_then(|base| base.xattrs.get(name));
        if let Some(value) = pick(Some(before), ours.xattrs.get(name), theirs.xattrs.get(name))? {
            if !merged.xattrs.set(name, value) {
                return None;
            }
        } else {
            merged.xattrs.remove(name);
        }
    }
    Some(merged)
}
