//! Giving the room of deleted groups back to the disk, a blob file at a time.
//!
//! The groups that lie behind garbage are copied out from the file's end, and the file is cut down
//! after them. So a step needs no more room than one group takes, and each step that passes garbage
//! gains room for a longer one. A group's row leads to its new copy, durably, before the old one goes.

use std::collections::BTreeMap;
use std::fs;

use crate::error::{Error, ErrorKind, Result};
use crate::object::Encode;
use crate::progress::{Progress, Unit};
use crate::store::blob::appender::Appender;
use crate::store::blob::file::{BlobFile, Location, Side};
use crate::store::blob::record::RecordHeader;
use crate::store::disk::room::Purpose;
use crate::store::index::GroupNo;
use crate::store::shared::Shared;
use crate::store::tables::{Batch, Durability, Table};

/// Garbage is worth copying up to this many times its size for.
const GARBAGE_SHARE: u64 = 20;
/// Files below this size are merged, if there are several.
const SMALL_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Thoroughness {
    /// A little garbage in a file is not worth copying all the rest for.
    Usual,
    /// Any is.
    Scrub,
}

/// What came of reclaiming.
#[derive(Default)]
pub(super) struct Reclaimed {
    /// Whether no blob file holds anything deleted any more.
    pub is_clean: bool,
    /// Why a file had to stay.
    pub unreadable: Option<Error>,
}

struct OldFile {
    name: BlobFile,
    len: u64,
    /// The records that are in use, by offset.
    records: Vec<LiveRecord>,
}

struct LiveRecord {
    offset: u64,
    len: u64,
    number: GroupNo,
}

impl OldFile {
    fn live_bytes(&self) -> u64 {
        self.records.iter().map(|record| record.len).sum()
    }

    fn garbage_bytes(&self) -> u64 {
        self.len.saturating_sub(self.live_bytes())
    }

    /// How many records stay where they are: those before the first garbage, unless they would
    /// make a small file.
    fn staying(&self) -> usize {
        let mut end = 0;
        let follows_on = |record: &&LiveRecord| {
            let is_next = record.offset == end;
            end += if is_next { record.len } else { 0 };
            is_next
        };
        let count = self.records.iter().take_while(follows_on).count();
        if end < SMALL_FILE_BYTES { 0 } else { count }
    }

    /// What has to be copied for all of its garbage to go.
    fn moving_bytes(&self) -> u64 {
        self.records[self.staying()..].iter().map(|record| record.len).sum()
    }

    /// Where its last record ends.
    fn live_end(&self) -> u64 {
        self.records.last().map_or(0, |last| last.offset + last.len)
    }
}

pub(super) fn reclaim(
    shared: &Shared,
    thoroughness: Thoroughness,
    progress: &dyn Progress,
) -> Result<Reclaimed> {
    let mut files = old_files(shared)?;
    // This needs no room, and gives some to all that follows.
    for file in &mut files {
        cut_down(shared, file, Batch::default())?;
    }
    files.retain(|file| file.len > 0);

    let (mut chosen, others) = choose(files, thoroughness);
    // Those that give the most for what they cost go first.
    chosen.sort_by_cached_key(|file| 1000 * file.moving_bytes() / file.garbage_bytes().max(1));
    progress.stage(
        "Rewriting files",
        Unit::Bytes,
        Some(chosen.iter().map(OldFile::moving_bytes).sum()),
    );
    let is_clean = others.iter().all(|file| file.garbage_bytes() == 0);
    let mut reclaimed = Reclaimed { is_clean, unreadable: None };
    let mut appender = shared.appender();
    let mut lack_of_room = None;
    for mut file in chosen {
        match remove_garbage(shared, &mut appender, &mut file, progress) {
            Ok(()) => continue,
            Err(error) if error.kind() == ErrorKind::Damage => reclaimed.unreadable = Some(error),
            // Another file may have smaller groups at its end. Merging is only tidiness.
            Err(error) if error.is_out_of_room() => {
                lack_of_room = lack_of_room.or((file.garbage_bytes() > 0).then_some(error));
            }
            Err(error) => return Err(error),
        }
        reclaimed.is_clean &= file.garbage_bytes() == 0;
        appender.close();
    }
    shared.count_files()?;
    lack_of_room.map_or(Ok(reclaimed), Err)
}

/// The files that nobody appends to. No row can come to lead into one of them.
fn old_files(shared: &Shared) -> Result<Vec<OldFile>> {
    let horizon = shared.seal_files()?;
    let mut records = BTreeMap::<BlobFile, Vec<LiveRecord>>::new();
    for row in shared.summaries() {
        let (number, summary) = row?;
        for Location { file, offset } in summary.locations() {
            records.entry(file).or_default().push(LiveRecord {
                offset,
                len: summary.record_len(),
                number,
            });
        }
    }
    let mut files = Vec::new();
    for name in BlobFile::list(&shared.dir)?.into_iter().filter(|file| file.number < horizon) {
        let len = fs::metadata(shared.dir.file(name.name()))
            .map_err(|error| shared.dir.failure(&name.name(), error))?
            .len();
        let mut records = records.remove(&name).unwrap_or_default();
        records.sort_by_key(|record| record.offset);
        files.push(OldFile { name, len, records });
    }
    Ok(files)
}

/// The files to rewrite, and the others.
fn choose(files: Vec<OldFile>, thoroughness: Thoroughness) -> (Vec<OldFile>, Vec<OldFile>) {
    let has_garbage = |file: &OldFile| match thoroughness {
        Thoroughness::Usual => file.garbage_bytes() > file.moving_bytes() / GARBAGE_SHARE,
        Thoroughness::Scrub => file.garbage_bytes() > 0,
    };
    let is_small = |file: &OldFile| file.len < SMALL_FILE_BYTES;
    let has_several_small = Side::BOTH.map(|side| {
        files.iter().filter(|file| file.name.side == side && is_small(file)).count() > 1
    });
    files.into_iter().partition(|file| {
        has_garbage(file) || (is_small(file) && has_several_small[file.name.side as usize])
    })
}

fn remove_garbage(
    shared: &Shared,
    appender: &mut Appender,
    file: &mut OldFile,
    progress: &dyn Progress,
) -> Result<()> {
    let mut limit = u64::MAX;
    let staying = file.staying();
    while file.records.len() > staying {
        let room = shared.room.available(file.moving_bytes().min(limit), Purpose::Moving)?;
        let mut first = file.records.len() - 1;
        let mut bytes = file.records[first].len;
        while first > staying && bytes + file.records[first - 1].len <= room {
            first -= 1;
            bytes += file.records[first].len;
        }
        match copy_records(shared, appender, file.name, &file.records[first..], progress) {
            Ok(batch) => {
                file.records.truncate(first);
                cut_down(shared, file, batch)?;
                limit = limit.saturating_mul(2);
            }
            // The disk had less room than it said.
            Err(error) if error.is_out_of_room() && first + 1 < file.records.len() => {
                appender.close();
                limit = bytes / 4;
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Returns the rows that lead to the new copies, which are durable.
fn copy_records(
    shared: &Shared,
    appender: &mut Appender,
    file: BlobFile,
    records: &[LiveRecord],
    progress: &dyn Progress,
) -> Result<Batch> {
    let mut batch = Batch::default();
    for LiveRecord { offset, len, number } in records {
        let Some(mut summary) = shared.summary(*number)? else { continue };
        // Damage is never copied: under a new checksum it would pass for sound.
        let own = Location { file, offset: *offset };
        let stored = match (
            own.read_checked(&shared.dir, summary.bytes),
            summary.locations().find(|it| *it != own),
        ) {
            (Err(_), Some(other)) => other.read_checked(&shared.dir, summary.bytes)?,
            (read, _) => read?,
        };
        let header = RecordHeader::of(*number, summary.packing, &stored);
        summary.set_copy(appender.append(file.side, header, &stored, Purpose::Moving)?);
        batch.put(Table::Groups, &number.key(), &summary.to_bytes());
        progress.advance(*len)?;
    }
    appender.sync(&mut batch)?;
    Ok(batch)
}

/// Writes `batch`, and then frees all of the file behind its last record.
fn cut_down(shared: &Shared, file: &mut OldFile, mut batch: Batch) -> Result<()> {
    let end = file.live_end();
    if end > 0 && end >= file.len && batch.is_empty() {
        return Ok(());
    }
    match end {
        0 => batch.delete(Table::Files, &file.name.key()),
        _ => batch.put(Table::Files, &file.name.key(), &end.to_bytes()),
    }
    // No power cut may bring back a row that leads there. A reader that has already looked one up
    // finds the bytes gone, and looks again.
    shared.write_rows(batch, Durability::PowerLoss)?;
    match end {
        0 => shared.dir.remove(&file.name.name())?,
        _ => shared.dir.shorten(&file.name.name(), end)?,
    }
    file.len = file.len.min(end);
    Ok(())
}
