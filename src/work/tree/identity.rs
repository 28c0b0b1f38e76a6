//! What a disk keeps of a file and a commit does not: its number, its ctime and its atime.
//!
//! A pending node has these in the log. A clean one has a row, if it has come or changed since the
//! branch was first mounted. For any other they are derived from its place and its entry, so a tree
//! of any size costs nothing until it changes. Rows are written with the checkpoint.

use std::collections::BTreeMap;
use std::sync::Arc;

use twox_hash::XxHash3_64;

use super::node::NodeId;
use crate::error::{Error, Result};
use crate::history::RefName;
use crate::object::{Decoder, Encode, Encoder, Entry, Kind, Name, Time};
use crate::store::{Batch, Store, Table};

/// Before the branch's name in the key of its [`Family`].
const FAMILY_PREFIX: &[u8] = b"inodes ";
/// The start of 2020, in Unix microseconds.
const CLOCK_START: i128 = 1_577_836_800_000_000;

#[derive(Clone, Copy)]
pub(in crate::work) struct Identity {
    pub id: NodeId,
    pub ctime: Time,
    pub atime: Time,
    /// When a directory arrived whole. That is the ctime of all below it that has no row.
    pub since: Option<Time>,
}

impl Identity {
    /// For a name that has no row, in a directory that has this `since`.
    pub fn derived(dir: NodeId, name: &Name, entry: &Entry, since: Option<Time>) -> Self {
        let content = digest(entry);
        let hash = match entry.link {
            Some(_) => content,
            None => XxHash3_64::oneshot_with_seed(dir.0 ^ content, name.as_bytes()),
        };
        let mtime = entry.attrs.mtime;
        Self { id: NodeId::derived(hash), ctime: since.unwrap_or(mtime), atime: mtime, since }
    }
}

/// What a branch has said of its layer. It follows the layer through a switch.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::work) struct Family {
    /// It is random, and starts the key of each of the layer's rows.
    pub number: u64,
    /// No id from this one on has been counted out.
    pub next_id: u64,
    /// The root's ctime and atime.
    pub root_times: Option<(Time, Time)>,
}

impl Family {
    pub fn of(store: &Store, branch: &RefName) -> Result<Option<Self>> {
        store.get(Table::State, &family_key(branch))
    }

    /// The branch whose family has this number.
    pub fn branch_with(store: &Store, number: u64) -> Result<Option<RefName>> {
        for row in store.scan(Table::State, FAMILY_PREFIX) {
            let (key, value) = row?;
            if Self::from_bytes(value)?.number == number {
                return RefName::from_key(&key[FAMILY_PREFIX.len()..]).map(Some);
            }
        }
        Ok(None)
    }

    /// Takes the family from a branch, and leaves its rows for another.
    pub fn leave(batch: &mut Batch, branch: &RefName) {
        batch.delete(Table::State, &family_key(branch));
    }

    /// Deletes a branch's family with all its rows.
    pub fn delete(store: &Store, batch: &mut Batch, branch: &RefName) -> Result<()> {
        let Some(family) = Self::of(store, branch)? else { return Ok(()) };
        for row in store.scan(Table::Inodes, &family.number.to_be_bytes()) {
            batch.delete(Table::Inodes, &row?.0);
        }
        Self::leave(batch, branch);
        Ok(())
    }
}

/// How far the rows below a directory go with it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::work) enum Removal {
    /// It was emptied first, so the directories that its rows name may live on elsewhere.
    Emptied,
    WholeTree,
}

/// One layer's rows, with the changes that no checkpoint has yet.
pub(in crate::work) struct Identities {
    store: Arc<Store>,
    pub family: Family,
    /// Until a branch is mounted, nobody can have seen a number, and no row is written.
    pub is_kept: bool,
    /// By key. `None` deletes the row.
    unsaved: BTreeMap<Vec<u8>, Option<Row>>,
    removed_dirs: Vec<(NodeId, Removal)>,
}

#[derive(Clone, Copy)]
struct Row {
    identity: Identity,
    /// Of the entry that it was written for. A row counts for no other.
    digest: u64,
}

impl Identities {
    /// `saved` is what the branch has said, if anything.
    pub fn new(store: &Arc<Store>, saved: Option<Family>) -> Result<Self> {
        let number = getrandom::u64().map_err(Error::failed)?;
        let mut family = saved.unwrap_or(Family { number, next_id: 0, root_times: None });
        // So not even an id that a power cut took from the log is given again.
        let now = (Time::now().as_nanos() / 1000 - CLOCK_START).clamp(2, 1 << 59);
        family.next_id = family.next_id.max(now as u64);
        Ok(Self {
            store: store.clone(),
            family,
            is_kept: saved.is_some(),
            unsaved: BTreeMap::new(),
            removed_dirs: Vec::new(),
        })
    }

    pub fn new_id(&mut self) -> NodeId {
        self.family.next_id += 1;
        NodeId(self.family.next_id - 1)
    }

    /// Keeps `id` from being counted out.
    pub fn skip_past(&mut self, id: NodeId) {
        if !id.is_derived() {
            self.family.next_id = self.family.next_id.max(id.0 + 1);
        }
    }

    /// The row for `entry`, which is `name` in `dir`.
    pub fn find(&self, dir: NodeId, name: &Name, entry: &Entry) -> Result<Option<Identity>> {
        if !self.is_kept {
            return Ok(None);
        }
        let key = self.key(dir, name.as_bytes());
        let row = match self.unsaved.get(&key) {
            Some(row) => *row,
            None => self.store.get::<Row>(Table::Inodes, &key)?,
        };
        Ok(row.filter(|row| row.digest == digest(entry)).map(|row| row.identity))
    }

    pub fn put(&mut self, dir: NodeId, name: &Name, entry: &Entry, identity: Identity) {
        self.set(dir, name, Some(Row { identity, digest: digest(entry) }));
    }

    pub fn remove(&mut self, dir: NodeId, name: &Name) {
        self.set(dir, name, None);
    }

    pub fn remove_dir(&mut self, dir: NodeId, removal: Removal) {
        self.removed_dirs.extend(self.is_kept.then_some((dir, removal)));
    }

    fn set(&mut self, dir: NodeId, name: &Name, row: Option<Row>) {
        if self.is_kept {
            self.unsaved.insert(self.key(dir, name.as_bytes()), row);
        }
    }

    /// Adds all that is unsaved to `batch`. Call `note_saved` once that has been written.
    pub fn add_to(&mut self, batch: &mut Batch, branch: &RefName) -> Result<()> {
        if !self.is_kept {
            return Ok(());
        }
        self.delete_rows_of_removed_dirs()?;
        for (key, row) in &self.unsaved {
            match row {
                Some(row) => batch.put(Table::Inodes, key, &row.to_bytes()),
                None => batch.delete(Table::Inodes, key),
            }
        }
        self.add_family_to(batch, branch);
        Ok(())
    }

    pub fn add_family_to(&self, batch: &mut Batch, branch: &RefName) {
        batch.put(Table::State, &family_key(branch), &self.family.to_bytes());
    }

    pub fn note_saved(&mut self) {
        self.unsaved.clear();
    }

    fn delete_rows_of_removed_dirs(&mut self) -> Result<()> {
        while let Some((dir, removal)) = self.removed_dirs.pop() {
            let prefix = self.key(dir, b"");
            let mut rows = BTreeMap::new();
            for row in self.store.scan(Table::Inodes, &prefix) {
                let (key, value) = row?;
                rows.insert(key, Some(Row::from_bytes(value)?));
            }
            let unsaved = self.unsaved.range(prefix.clone()..);
            let unsaved = unsaved.take_while(|(key, _)| key.starts_with(&prefix));
            rows.extend(unsaved.map(|(key, row)| (key.clone(), *row)));
            for (key, row) in rows {
                let below = row.filter(|row| row.digest == 0 && removal == Removal::WholeTree);
                self.removed_dirs.extend(below.map(|row| (row.identity.id, removal)));
                self.unsaved.insert(key, None);
            }
        }
        Ok(())
    }

    fn key(&self, dir: NodeId, name: &[u8]) -> Vec<u8> {
        [&self.family.number.to_be_bytes(), &dir.0.to_be_bytes(), name].concat()
    }
}

fn family_key(branch: &RefName) -> Vec<u8> {
    [FAMILY_PREFIX, branch.key()].concat()
}

/// It is 0 for a directory, which stays the same one whatever happens in it.
fn digest(entry: &Entry) -> u64 {
    if entry.content.kind() == Kind::Dir { 0 } else { XxHash3_64::oneshot(&entry.to_bytes()) }
}

impl Encode for Family {
    fn encode(&self, out: &mut Encoder) {
        out.uint(self.number).uint(self.next_id).put(&self.root_times);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let number = input.uint()?;
        Ok(Self { number, next_id: input.get::<NodeId>()?.0, root_times: input.get()? })
    }
}

impl Encode for Row {
    fn encode(&self, out: &mut Encoder) {
        let Identity { id, ctime, atime, since } = &self.identity;
        out.put(id).put(ctime).put(atime).put(since).uint(self.digest);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let identity = Identity {
            id: input.get()?,
            ctime: input.get()?,
            atime: input.get()?,
            since: input.get()?,
        };
        Ok(Self { identity, digest: input.uint()? })
    }
}
