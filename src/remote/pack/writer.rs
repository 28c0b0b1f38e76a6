//! Writing a pack from front to back, so that it can go down a pipe.

use std::io::Write;

use rayon::prelude::*;

use super::group::Group;
use super::index::{BLOCK_ENTRIES, Block, Filter, Slot};
use super::table::{Listing, MAX_TABLE, PackName, Table, Trailer};
use crate::error::{Error, Result};
use crate::object::{Encode, Id, Object, ObjectKind};
use crate::remote::cipher::{Key, KeyId, Seal};

/// A group is closed at these sizes, which bound what a lazy reader fetches for one object.
const DATA_GROUP_BYTES: usize = 256 << 10;
const PAGE_GROUP_BYTES: usize = 48 << 10;
/// This many groups are compressed at once, on all cores.
const BATCH_GROUPS: usize = 16;

pub(crate) struct PackWriter<W> {
    out: W,
    name: PackName,
    key: KeyId,
    seal: Seal,
    written: u64,
    data: OpenGroup,
    pages: OpenGroup,
    /// Closed, and waiting to be compressed.
    batch: Vec<Group>,
    groups: Vec<u32>,
    index: Vec<(Id, Slot)>,
}

#[derive(Default)]
struct OpenGroup {
    objects: Vec<(Id, Object)>,
    bytes: usize,
}

impl<W: Write> PackWriter<W> {
    /// No other pack may ever have this name.
    pub fn new(out: W, name: PackName, key: &Key) -> Result<Self> {
        let (data, pages, batch, groups, index) = Default::default();
        let (seal, key) = (key.seal(&name.0)?, key.id());
        Ok(Self { out, name, key, seal, written: 0, data, pages, batch, groups, index })
    }

    pub fn name(&self) -> PackName {
        self.name
    }

    /// The bytes that have gone out so far.
    pub fn written(&self) -> u64 {
        self.written
    }

    pub fn add(&mut self, id: Id, mut object: Object) -> Result<()> {
        let (open, limit) = match object.kind {
            ObjectKind::Chunk => (&mut self.data, DATA_GROUP_BYTES),
            _ => (&mut self.pages, PAGE_GROUP_BYTES),
        };
        // A small payload would otherwise keep the whole of its stored group in memory.
        object.payload = object.payload.to_vec().into();
        open.bytes += object.payload.len() + 32;
        open.objects.push((id, object));
        if open.bytes >= limit {
            let full = std::mem::take(open);
            self.close(full);
        }
        if self.batch.len() >= BATCH_GROUPS { self.write_batch() } else { Ok(()) }
    }

    pub fn finish(mut self, listing: Listing) -> Result<W> {
        for open in [std::mem::take(&mut self.data), std::mem::take(&mut self.pages)] {
            self.close(open);
        }
        self.write_batch()?;
        let mut index = std::mem::take(&mut self.index);
        index.sort_unstable();
        // A commit that was forgotten and then made again is added under both of its numbers.
        index.dedup_by_key(|entry| entry.0);
        let mut blocks = Vec::new();
        for entries in index.chunks(BLOCK_ENTRIES) {
            blocks.push((entries[0].0, self.write_section(Block(entries.to_vec()).to_bytes())?));
        }
        let filter = Filter::of(index.iter().map(|entry| entry.0));
        let table = Table { listing, groups: std::mem::take(&mut self.groups), blocks, filter };
        let table_bytes = self.write_section(table.to_bytes())?;
        if table_bytes as usize > MAX_TABLE {
            return Err(Error::failed("there are too many objects for one pack"));
        }
        self.out.write_all(&Trailer { name: self.name, key: self.key, table_bytes }.to_bytes())?;
        Ok(self.out)
    }

    fn close(&mut self, open: OpenGroup) {
        if open.objects.is_empty() {
            return;
        }
        let group = (self.groups.len() + self.batch.len()) as u32;
        let (ids, objects): (Vec<Id>, _) = open.objects.into_iter().unzip();
        self.index.extend(ids.into_iter().zip((0..).map(|member| Slot { group, member })));
        self.batch.push(Group(objects));
    }

    fn write_batch(&mut self) -> Result<()> {
        let frames: Vec<_> = self.batch.par_drain(..).map(|group| group.compress()).collect();
        for frame in frames {
            let length = self.write_section(frame?)?;
            self.groups.push(length);
        }
        Ok(())
    }

    fn write_section(&mut self, section: Vec<u8>) -> Result<u32> {
        let sealed = self.seal.close(self.written, section)?;
        self.out.write_all(&sealed)?;
        self.written += sealed.len() as u64;
        sealed.len().try_into().map_err(Error::failed)
    }
}
