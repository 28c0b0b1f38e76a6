//! The share of the disk that each object takes, worked out from the pages alone.
//!
//! Objects are compressed in groups. Each is given its group's bytes in proportion to its length.

use super::inventory::Inventory;
use super::open::Store;
use super::shared::INDEX_ROW_BYTES;
use crate::error::Result;
use crate::object::{CommitId, Id, Source, with_stack};
use crate::progress::{Progress, Unit};

/// The stored objects, each known by its position. One that only a remote has is not among them.
pub(crate) struct StoredSizes<'a> {
    store: &'a Store,
    progress: &'a dyn Progress,
    inventory: Inventory,
    bytes: Vec<u32>,
}

impl<'a> StoredSizes<'a> {
    /// Measures all that `commits` lead to.
    pub fn measure(
        store: &'a Store,
        commits: &[CommitId],
        progress: &'a dyn Progress,
    ) -> Result<Self> {
        let inventory = Inventory::read(&store.shared, progress)?;
        if let Some(flaw) = &inventory.flaw {
            return Err(flaw.clone());
        }
        let mut sizes = Self { store, progress, bytes: vec![0; inventory.count()], inventory };
        progress.stage("Measuring revisions", Unit::Items, Some(commits.len() as u64));
        for commit in commits {
            sizes.note_lengths(commit.0)?;
            progress.advance(1)?;
        }
        sizes.share_out_groups()?;
        Ok(sizes)
    }

    pub fn count(&self) -> usize {
        self.bytes.len()
    }

    pub fn bytes(&self, position: usize) -> u64 {
        u64::from(self.bytes[position]) + INDEX_ROW_BYTES as u64
    }

    /// Shows `visit` the position of an object and then, unless it says false, those of its parts.
    pub fn walk(&self, id: Id, visit: &mut dyn FnMut(usize) -> bool) -> Result<()> {
        let Some(position) = self.inventory.position(id) else { return Ok(()) };
        if !visit(position) || self.inventory.is_chunk(position) {
            return Ok(());
        }
        self.progress.advance(0)?;
        for part in self.store.local().object(id)?.parts()? {
            with_stack(|| self.walk(part.id, visit))?;
        }
        Ok(())
    }

    /// Puts in `bytes` the lengths of a page and of all below it. No page has a length of 0.
    fn note_lengths(&mut self, id: Id) -> Result<()> {
        let Some(position) = self.inventory.position(id) else { return Ok(()) };
        if self.bytes[position] != 0 || self.inventory.is_chunk(position) {
            return Ok(());
        }
        self.progress.advance(0)?;
        let page = self.store.local().object(id)?;
        self.bytes[position] = page.payload.len() as u32;
        for chunk in page.chunks()? {
            if let Some(position) = self.inventory.position(chunk.id.0) {
                self.bytes[position] = chunk.size as u32;
            }
        }
        for part in page.parts()? {
            with_stack(|| self.note_lengths(part.id))?;
        }
        Ok(())
    }

    /// Turns the lengths in `bytes` into shares. Garbage is taken to be of the usual length.
    fn share_out_groups(&mut self) -> Result<()> {
        for (number, positions) in self.inventory.by_group() {
            let Some(summary) = self.store.shared.summary(number)? else { continue };
            let lengths = positions.iter().map(|position| self.bytes[*position as usize]);
            let known = lengths.clone().filter(|length| *length > 0).count() as u64;
            let total_length: u64 = lengths.map(u64::from).sum();
            let stored = summary.stored_bytes() * known / u64::from(summary.members.max(1));
            for position in positions {
                let bytes = &mut self.bytes[position as usize];
                *bytes = (stored * u64::from(*bytes) / total_length.max(1)) as u32;
            }
        }
        Ok(())
    }
}
