//! Merging modes, owners, xattrs and times.

use super::pick;
use crate::object::{Attrs, Content, Entry, Time};

/// The entry that holds the merged `content`, and whether the sides disagree about its metadata.
/// Where they do, it has ours.
pub(super) fn merge_metadata(
    base: Option<&Entry>,
    [ours, theirs]: [&Entry; 2],
    content: Content,
    now: Time,
) -> (Entry, bool) {
    let mtime = match (content == ours.content, content == theirs.content) {
        (true, false) => ours.attrs.mtime,
        (false, true) => theirs.attrs.mtime,
        (false, false) => now,
        (true, true) => {
            let (ours, theirs) = (ours.attrs.mtime, theirs.attrs.mtime);
            pick(base.map(|base| base.attrs.mtime), ours, theirs).unwrap_or(ours.max(theirs))
        }
    };
    let link = pick(base.map(|base| base.link), ours.link, theirs.link).unwrap_or(ours.link);
    let merged = merge_attrs(base.map(|base| &base.attrs), &ours.attrs, &theirs.attrs);
    let is_disputed = merged.is_none();
    let attrs = Attrs { mtime, ..merged.unwrap_or_else(|| ours.attrs.clone()) };
    (Entry { attrs, content, link }, is_disputed)
}

fn merge_attrs(base: Option<&Attrs>, ours: &Attrs, theirs: &Attrs) -> Option<Attrs> {
    let mut merged = ours.clone();
    merged.mode = pick(base.map(|base| base.mode), ours.mode, theirs.mode)?;
    // Having no owner is no opinion about the owner.
    merged.owner = pick(base.map(|base| base.owner), ours.owner, theirs.owner)
        .or_else(|| ours.owner.xor(theirs.owner).map(Some))?;
    for (name, _) in ours.xattrs.iter().chain(theirs.xattrs.iter()) {
        let before = base.and_then(|base| base.xattrs.get(name));
        match pick(Some(before), ours.xattrs.get(name), theirs.xattrs.get(name))? {
            Some(value) => merged.xattrs.set(name, value).then_some(())?,
            None => _ = merged.xattrs.remove(name),
        }
    }
    Some(merged)
}
