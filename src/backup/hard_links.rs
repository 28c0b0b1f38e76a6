//! Giving the names of one source file one entry, with an id that lasts and a true count.

use rustc_hash::{FxHashMap, FxHashSet};

use super::stat::{Fingerprint, Inode};
use super::survey::{Folder, Item};
use super::tree_builder::Built;
use crate::object::{Entry, Link, LinkId, Time};

pub(super) struct Links {
    /// How many names of each file are in the tree and have not failed.
    names: FxHashMap<Inode, u32>,
    /// The first name to be stored speaks for the rest, so they agree even if the file changes.
    built: FxHashMap<Inode, (Fingerprint, Built<Entry>)>,
    taken: FxHashSet<LinkId>,
    /// New ids follow the clock, like those made in `work/`, and then the order of the walk.
    next_id: u64,
}

impl Links {
    pub fn new(folders: &[Folder]) -> Self {
        let mut names = FxHashMap::default();
        for inode in folders.iter().flat_map(|folder| &folder.items).filter_map(Item::shared) {
            *names.entry(inode).or_default() += 1;
        }
        let (built, taken) = Default::default();
        Self { names, built, taken, next_id: Time::now().as_nanos() as u64 }
    }

    /// What another name of this file was stored as.
    pub fn built(&self, item: &Item) -> Option<Built<Entry>> {
        let (fingerprint, built) = self.built.get(&item.shared()?)?;
        let is_lasting = built.is_lasting && *fingerprint == item.fingerprint;
        Some(Built { stored: built.stored.clone(), is_lasting })
    }

    /// Takes what became of the first name that was tried. `old` is the head's entry there.
    pub fn join(
        &mut self,
        item: &Item,
        built: Option<Built<Entry>>,
        old: Option<&Entry>,
    ) -> Option<Built<Entry>> {
        let Some(inode) = item.shared() else { return built };
        let Some(mut built) = built else {
            self.names.entry(inode).and_modify(|count| *count -= 1);
            return None;
        };
        if let Some(&count @ 2..) = self.names.get(&inode) {
            let id = self.take_id(old.and_then(|old| old.link).map(|link| link.id));
            built.stored.link = Some(Link { id, count });
            self.built.insert(inode, (item.fingerprint, built.clone()));
        }
        Some(built)
    }

    fn take_id(&mut self, old: Option<LinkId>) -> LinkId {
        let mut id = old.unwrap_or(LinkId(self.next_id));
        while !self.taken.insert(id) {
            self.next_id = self.next_id.wrapping_add(1);
            id = LinkId(self.next_id);
        }
        id
    }
}
