//! Giving the names of one source file one entry, with a link id that lasts and a true count.

use rustc_hash::{FxHashMap, FxHashSet};

use super::built::Built;
use super::scan::{ScannedDir, ScannedEntry};
use super::stat::{InodeId, StatFingerprint};
use crate::object::{Entry, Link, LinkId, Time};

pub(super) struct SourceHardLinks {
    /// How many names of each file are in the tree and have not failed.
    name_counts: FxHashMap<InodeId, u32>,
    /// The first name to be stored speaks for the rest, so they agree even if the file changes.
    first_names: FxHashMap<InodeId, FirstStoredName>,
    taken_ids: FxHashSet<LinkId>,
    /// New ids follow the clock, like those made in `work/`, and then the order of the walk.
    next_id: u64,
}

struct FirstStoredName {
    /// What the scan saw under that name.
    fingerprint: StatFingerprint,
    built: Built<Entry>,
}

impl SourceHardLinks {
    pub fn new(dirs: &[ScannedDir]) -> Self {
        let mut name_counts = FxHashMap::default();
        for inode in dirs.iter().flat_map(|dir| &dir.entries).filter_map(ScannedEntry::hard_link) {
            *name_counts.entry(inode).or_default() += 1;
        }
        Self {
            name_counts,
            first_names: FxHashMap::default(),
            taken_ids: FxHashSet::default(),
            next_id: Time::now().as_nanos() as u64,
        }
    }

    /// What another name of this file was stored as, if one has been.
    pub fn already_built(&self, scanned: &ScannedEntry) -> Option<Built<Entry>> {
        let first = self.first_names.get(&scanned.hard_link()?)?;
        // If the scan saw two states under the two names, the entry is not known to be this one's.
        let is_cacheable = first.built.is_cacheable && first.fingerprint == scanned.fingerprint;
        Some(Built { stored: first.built.stored.clone(), is_cacheable })
    }

    /// Notes that a name could not be read, and so is not in the tree.
    pub fn note_failed(&mut self, scanned: &ScannedEntry) {
        if let Some(inode) = scanned.hard_link()
            && let Some(count) = self.name_counts.get_mut(&inode)
        {
            *count -= 1;
        }
    }

    /// Makes `built` a hard link, if the file has more names in the tree. `old` is the head's entry
    /// at the same path.
    ///
    /// The count is final: names fail only before the first is stored, as later ones are not read.
    pub fn link_first_name(
        &mut self,
        scanned: &ScannedEntry,
        built: &mut Built<Entry>,
        old: Option<&Entry>,
    ) {
        let Some(inode) = scanned.hard_link() else { return };
        let Some(&count @ 2..) = self.name_counts.get(&inode) else { return };
        let id = self.take_id(old.and_then(|old| old.link).map(|link| link.id));
        built.stored.link = Some(Link { id, count });
        let first = FirstStoredName { fingerprint: scanned.fingerprint, built: built.clone() };
        self.first_names.insert(inode, first);
    }

    /// The `old` id if no other file has taken it, so that an unchanged link is an unchanged entry.
    fn take_id(&mut self, old: Option<LinkId>) -> LinkId {
        let mut id = old.unwrap_or(LinkId(self.next_id));
        while !self.taken_ids.insert(id) {
            self.next_id = self.next_id.wrapping_add(1);
            id = LinkId(self.next_id);
        }
        id
    }
}
