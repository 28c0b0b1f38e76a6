//! Keeping a mount's ledger short, and making the view again from it in another process.

use std::fs::File;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::holds::Holds;
use super::ino::{Ino, InoTarget, TableKey};
use super::inodes::HeldNode;
use super::ledger::Ledger;
use super::namespace::{Access, View};
use super::node::ViewNode;
use super::record::{Record, encode_node};
use super::root::Root;
use super::root_option::node_at_top;
use super::top::Top;
use crate::error::Result;
use crate::object::{Entry, Name};
use crate::repo::Repo;
use crate::work::takeover::{self, HeldWork, NODES_PER_STEP};
use crate::work::{GivenOffsets, ListedName, NodeId, Work};

/// From now on, what the kernel holds is noted in these files.
pub(crate) fn start_ledger(view: &View, files: [File; 2]) {
    view.holds().ledger = Ledger::new(files);
    shorten_ledger(view);
}

/// Notes all that counts again, if the ledger has much else. Requests go on meanwhile.
pub(crate) fn shorten_ledger(view: &View) {
    let mut holds = view.holds();
    if !holds.ledger.is_long() {
        return holds.flush();
    }
    holds.ledger.begin_rewriting();
    note_top(view, &mut holds);
    let open =
        holds.open_files.by_handle.iter().map(|(handle, node)| Record::Open(*handle, Some(*node)));
    let stores = holds.held_stores.iter().map(|node| Record::Stores(*node, true));
    for record in
        Vec::from_iter(open.chain(stores).chain(holds.stale.iter().cloned().map(Record::Stale)))
    {
        holds.note(record);
    }
    let mut counted = Vec::from_iter(holds.counts.keys().copied());
    counted.push(Ino::of_work(NodeId::ROOT));
    let keys = Vec::from_iter(holds.table.iter().map(|(key, _)| key));
    drop(holds);

    for keys in keys.chunks(NODES_PER_STEP) {
        let Holds { table, ledger, .. } = &mut *view.holds();
        for held in
            keys.iter().filter(|key| **key != TableKey::ROOT).filter_map(|key| table.get(*key))
        {
            ledger.note(|out| _ = encode_node(out, held));
        }
    }
    for inodes in counted.chunks(NODES_PER_STEP) {
        note_counted(view, inodes);
    }
    view.holds().ledger.finish_rewriting();
}

pub(super) fn note_top(view: &View, holds: &mut Holds) {
    let entry = holds.table.get(TableKey::ROOT).and_then(|top| top.as_stored()).cloned();
    holds.note(Record::Top(view.scope.top.clone(), entry));
}

fn note_counted(view: &View, inodes: &[Ino]) {
    let mut holds = view.holds();
    let mut nodes = Vec::new();
    for ino in inodes {
        let count = holds.counts.get(ino).copied();
        if let Some(count) = count {
            holds.note(Record::Count(*ino, count));
        }
        if let InoTarget::Work(node) = ino.target() {
            nodes.push(node);
        }
    }
    drop(holds);
    takeover::describe_held(view.work(), &nodes, &mut |node, HeldWork { place, offsets, .. }| {
        let mut holds = view.holds();
        if let Some((dir, name)) = place {
            holds.note(Record::Place { node, dir, name });
        }
        if offsets.last > 0 {
            holds.note(Record::LastOffset(node, offsets.last));
        }
        for listed in offsets.names {
            holds.note(Record::Listed(node, listed));
        }
    });
}

/// The view that an earlier daemon has noted in these files. `work` has been opened for a takeover.
pub(crate) fn resume_view(
    repo: Arc<Repo>,
    work: Arc<Work>,
    access: Access,
    files: [File; 2],
) -> Result<View> {
    let mut replay = Replay::new();
    let ledger = Ledger::resume(files, &mut |mut batch| {
        while !batch.is_empty() {
            replay.apply(batch.get()?);
        }
        Ok(())
    })?;
    let held_work = replay.take_held_work();
    let Replay { mut holds, top, top_entry, .. } = replay;
    let mut view = View::new(repo, work, access);
    let node = match top_entry {
        Some(entry) => ViewNode::Stored(entry),
        None => node_at_top(&view, &top)?,
    };
    if let Some(root) = holds.table.get_mut(TableKey::ROOT) {
        root.node = Some(node);
    }
    let is_folder =
        |(_, held): &(_, &HeldNode)| held.as_stored().is_none() && held.rendition.is_none();
    holds.listed_folders =
        holds.table.iter().filter(is_folder).map(|(_, held)| held.last_ino).collect();
    holds.inherited = holds.counts.clone();
    holds.ledger = ledger;
    view.replace(top, holds);
    takeover::inherit(view.work(), held_work);
    Ok(view)
}

/// Gives up the references that an earlier daemon counted to nodes with no name, where `is_held`
/// says that the kernel has none. Their room would otherwise stay in use.
pub(crate) fn release_miscounted(view: &View, is_held: &dyn Fn(Ino) -> bool) {
    if view.holds().inherited.is_empty() {
        return;
    }
    for ino in takeover::orphans(view.work()).into_iter().map(|node| view.ino_of_work(node)) {
        let inherited = view.holds().inherited.get(&ino).copied();
        if let Some(count) = inherited.filter(|_| !is_held(ino)) {
            view.holds().inherited.remove(&ino);
            view.forget(ino, count);
        }
    }
}

struct Replay {
    holds: Holds,
    top: Top,
    top_entry: Option<Entry>,
    places: FxHashMap<NodeId, (NodeId, Name)>,
    listings: FxHashMap<NodeId, ReplayedListing>,
}

#[derive(Default)]
struct ReplayedListing {
    last: u64,
    /// The offset of each name, and what it led to.
    names: FxHashMap<Name, (u64, NodeId)>,
}

impl Replay {
    fn new() -> Self {
        Self {
            holds: Holds::new(ViewNode::folder(Root)),
            top: Top::default(),
            top_entry: None,
            places: FxHashMap::default(),
            listings: FxHashMap::default(),
        }
    }

    fn apply(&mut self, record: Record) {
        match record {
            Record::Top(top, entry) => {
                self.top = top;
                self.top_entry = entry;
            }
            Record::Count(ino, count) => self.holds.set_count(ino, count),
            Record::Node(held) => self.holds.table.insert(held),
            Record::Place { node, dir, name } => _ = self.places.insert(node, (dir, name)),
            Record::Listed(dir, ListedName { offset, name, id }) => {
                let listing = self.listings.entry(dir).or_default();
                listing.last = listing.last.max(offset);
                listing.names.insert(name.clone(), (offset, id));
                self.places.insert(id, (dir, name));
            }
            Record::LastOffset(dir, offset) => {
                let listing = self.listings.entry(dir).or_default();
                listing.last = listing.last.max(offset);
            }
            Record::Open(handle, node) => self.holds.open_files.set(handle, node),
            Record::Stale(item) => self.holds.stale.push(item),
            Record::Fresh => self.holds.stale.clear(),
            Record::Stores(node, are_held) => self.holds.note_held_stores(node, are_held),
        }
    }

    fn take_held_work(&mut self) -> Vec<(NodeId, HeldWork)> {
        let mut counts = self.holds.counts.clone();
        counts.entry(Ino::of_work(NodeId::ROOT)).or_default();
        let mut all = Vec::new();
        for (ino, references) in counts {
            let InoTarget::Work(node) = ino.target() else { continue };
            let ReplayedListing { last, names } = self.listings.remove(&node).unwrap_or_default();
            let names = names.into_iter().filter(|(_, (offset, _))| *offset > 0);
            let names = names.map(|(name, (offset, id))| ListedName { offset, name, id }).collect();
            let offsets = GivenOffsets { last, names };
            all.push((node, HeldWork { references, place: self.places.remove(&node), offsets }));
        }
        all
    }
}
