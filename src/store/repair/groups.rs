//! Finding every group that the blob files still hold, and giving each its rows and its copies.
//!
//! The files stay where they are, damaged or not. What is bad in them gets no row, and so is
//! garbage for the next collection.

use std::collections::BTreeSet;

use bytes::Bytes;
use rustc_hash::{FxHashMap, FxHashSet};
use twox_hash::XxHash3_64;

use super::rebuild::RepairMode;
use super::rows::unless_damaged;
use crate::error::Result;
use crate::object::{CommitId, Encode, Id, ObjectKind};
use crate::progress::{Progress, Unit};
use crate::store::blob::appender::Appender;
use crate::store::blob::file::{BlobFile, Side};
use crate::store::blob::record::RecordHeader;
use crate::store::blob::scan::{BlobScanner, FoundRecord};
use crate::store::disk::room::Purpose;
use crate::store::group::Group;
use crate::store::index::{GroupNo, GroupRows, Packing, Place, Summary};
use crate::store::shared::Shared;
use crate::store::tables::{Batch, Durability, Table};

/// A record with a higher number is from a user's file, and says nothing of the counter.
const MAX_REAL_NUMBER: u64 = 1 << 62;

/// Tells the copies of one group from all others: its size, and a hash of its bytes.
type Fingerprint = (u64, u64);

struct FoundGroup {
    /// The number that it had, which says only how old it is.
    number: GroupNo,
    summary: Summary,
    /// By index. One whose recipe is damaged has none.
    members: Vec<Option<(Id, ObjectKind)>>,
    /// Its bytes, if no file has them whole.
    homeless: Option<Bytes>,
}

/// All that has been found so far.
pub(super) struct GroupSearch<'a> {
    /// Over the draft.
    shared: &'a Shared,
    progress: &'a dyn Progress,
    groups: FxHashMap<Fingerprint, FoundGroup>,
    /// Records whose groups fail their checksums.
    damaged: Vec<FoundRecord>,
    /// The rows of the files.
    files: Batch,
    /// Files that are not empty and hold no record.
    pub unreadable_files: Vec<BlobFile>,
}

/// What came of the search.
pub(super) struct IndexedGroups {
    pub commits: Vec<CommitId>,
    /// How many groups got a new copy.
    pub copied: usize,
}

impl<'a> GroupSearch<'a> {
    pub fn new(shared: &'a Shared, progress: &'a dyn Progress) -> Self {
        Self {
            shared,
            progress,
            groups: FxHashMap::default(),
            damaged: Vec::new(),
            files: Batch::default(),
            unreadable_files: Vec::new(),
        }
    }

    pub fn search_files(&mut self, files: &[BlobFile]) -> Result<()> {
        let size = |file: &BlobFile| {
            std::fs::metadata(self.shared.dir.file(file.name())).map_or(0, |it| it.len())
        };
        self.progress.stage(
            "Reading the blob files",
            Unit::Bytes,
            Some(files.iter().map(size).sum()),
        );
        for file in files {
            let mut scanner = BlobScanner::open(&self.shared.dir, *file)?;
            let mut has_records = false;
            while let Some(record) = scanner.next_record()? {
                has_records = true;
                let stored = scanner.read_group(&record)?;
                self.progress.advance(record.header.record_len())?;
                if !record.header.is_of(&stored) {
                    self.damaged.push(record);
                    continue;
                }
                scanner.skip(&record);
                if let Some(found) = self.add(record.header.number, record.header.packing, stored) {
                    found.summary.set_copy(record.location);
                    found.homeless = None;
                }
            }
            if has_records {
                self.files.put(Table::Files, &file.key(), &scanner.len.to_bytes());
            } else if scanner.len > 0 && !scanner.has_unreadable_parts {
                self.unreadable_files.push(*file);
            }
        }
        self.salvage_damaged()
    }

    /// A group that is stored as it is still has all the members that the damage missed. Those that
    /// it hit come out under other ids, and are garbage.
    fn salvage_damaged(&mut self) -> Result<()> {
        let whole: FxHashSet<_> =
            self.groups.values().map(|it| (it.number, it.summary.bytes)).collect();
        for FoundRecord { location, header } in std::mem::take(&mut self.damaged) {
            if !whole.contains(&(header.number, header.len))
                && let Some(stored) = unless_damaged(location.read(&self.shared.dir, header.len))?
            {
                self.add(header.number, header.packing, stored);
            }
        }
        Ok(())
    }

    /// The numbers that the groups found so far had.
    pub fn numbers(&self) -> BTreeSet<GroupNo> {
        self.groups.values().map(|group| group.number).collect()
    }

    /// Takes up a group that may be in no blob file.
    pub fn add_loose(&mut self, number: GroupNo, stored: Bytes) -> Result<()> {
        self.add(number, Packing::Quick, stored);
        self.progress.advance(0)
    }

    /// `None` if the bytes are no group.
    fn add(&mut self, number: GroupNo, packing: Packing, stored: Bytes) -> Option<&mut FoundGroup> {
        let fingerprint = (stored.len() as u64, XxHash3_64::oneshot(&stored));
        if !self.groups.contains_key(&fingerprint) {
            let group = Group::unpack(stored.clone()).ok()?;
            let member =
                |index| group.member(index, self.shared.hash).map(|(id, it)| (id, it.kind));
            let members: Vec<_> = (0..group.len()).map(member).collect();
            // A record of format 1 does not say.
            let is_plain = packing == Packing::Quick && Group::is_incompressible(&stored);
            let packing = if is_plain { Packing::Plain } else { packing };
            let summary =
                Summary { members: group.len(), bytes: fingerprint.0, packing, copies: [None; 2] };
            self.groups.insert(
                fingerprint,
                FoundGroup { number, summary, members, homeless: Some(stored) },
            );
        }
        self.groups.get_mut(&fingerprint)
    }

    /// Writes the rows, under new numbers, and the copies that are lacking.
    pub fn index(mut self, mode: RepairMode) -> Result<IndexedGroups> {
        let shared = self.shared;
        let mut groups: Vec<FoundGroup> = std::mem::take(&mut self.groups).into_values().collect();
        // Of two rows for one object the later wins, so damaged groups go first.
        groups.sort_by_key(|group| (group.homeless.is_none(), group.number, group.summary.copies));
        if let Some(last) =
            groups.iter().map(|it| it.number).filter(|it| it.0 < MAX_REAL_NUMBER).max()
        {
            shared.skip_group_number(last);
        }

        self.progress.stage("Indexing the groups", Unit::Items, Some(groups.len() as u64));
        let mut appender = shared.appender();
        let mut indexed = IndexedGroups { commits: Vec::new(), copied: 0 };
        for (number, mut group) in
            shared.take_group_numbers(groups.len() as u64).map(GroupNo).zip(groups)
        {
            indexed.copied +=
                usize::from(self.add_copies(&mut appender, number, &mut group, mode)?);
            let mut places = Vec::new();
            for (member, found) in (0..).zip(&group.members) {
                let Some((id, kind)) = *found else { continue };
                places.push((
                    id,
                    Place { group: number, member, is_chunk: kind == ObjectKind::Chunk },
                ));
                if kind == ObjectKind::Commit {
                    indexed.commits.push(CommitId(id));
                }
            }
            let mut batch = Batch::default();
            GroupRows { number, summary: group.summary, places }.add_to(&mut batch);
            shared.write_rows(batch, Durability::Kill)?;
            self.progress.advance(1)?;
        }
        appender.sync(&mut self.files)?;
        shared.write_rows(self.files, Durability::Kill)?;
        Ok(indexed)
    }

    /// Says whether the group lacked any.
    fn add_copies(
        &self,
        appender: &mut Appender,
        number: GroupNo,
        group: &mut FoundGroup,
        mode: RepairMode,
    ) -> Result<bool> {
        let is_data = group.members.iter().flatten().all(|(_, kind)| *kind == ObjectKind::Chunk);
        let sides = if is_data { &Side::BOTH[..1] } else { &Side::BOTH[..] };
        let lacking: Vec<Side> =
            sides.iter().copied().filter(|side| group.summary.copy_on(*side).is_none()).collect();
        if lacking.is_empty() {
            return Ok(false);
        }
        let homeless = group.homeless.take();
        if mode == RepairMode::DryRun {
            self.shared.unsaved_groups.lock().extend(homeless.map(|stored| (number, stored)));
            return Ok(true);
        }
        let stored = homeless.map_or_else(|| self.shared.read_group(number, &group.summary), Ok)?;
        let header = RecordHeader::of(group.number, group.summary.packing, &stored);
        for side in lacking {
            group.summary.set_copy(appender.append(side, header, &stored, Purpose::Moving)?);
        }
        Ok(true)
    }
}
