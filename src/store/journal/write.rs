//! Appending to the journal, and making a new one.
//!
//! A change counts only once both files have it. One that fails is cut off again, so this process
//! never finds that a write which failed has happened after all.

use std::fs::File;
use std::io::IoSlice;
use std::os::unix::fs::{FileExt, MetadataExt};

use bytes::Bytes;

use super::JOURNAL_FILES;
use super::read::{CopyState, JournalReading};
use super::record::{JournalHeader, JournalRecord, Position};
use crate::error::{Context, Error, Result};
use crate::store::disk::dir::RepoDir;
use crate::store::disk::files::{start_writeback, write_all_at};
use crate::store::tables::Durability;

/// The changes may outgrow the primary tables by this much before a new journal is due.
const SLACK_BYTES: u64 = 256 << 10;

pub(in crate::store) struct Journal {
    header: JournalHeader,
    /// Opened by the first write.
    files: Option<[File; 2]>,
    /// Both files are known to be durable up to here.
    synced: u64,
    /// The records after that. A sync that fails may drop them from the kernel's cache.
    unsynced: Vec<u8>,
    /// Both files have the records up to here.
    written: u64,
    /// Which files hold bytes that could not be read, and so are kept when they are replaced.
    is_damaged: [bool; 2],
    /// Nothing can be appended to these files.
    must_be_replaced: bool,
}

/// What a new journal holds.
pub(in crate::store) struct JournalContents<T, C> {
    /// Where the index stands.
    pub builds_on: Position,
    /// Batches with all the rows of the primary tables.
    pub tables: T,
    /// Batches with all the changes that the index lacks.
    pub changes: C,
}

impl Journal {
    /// Goes on from what was read. No file is touched before the first write.
    pub fn resume(reading: JournalReading) -> Self {
        let mut written = reading.end().offset;
        let mut must_be_replaced = false;
        for copy in &reading.copies {
            match copy {
                CopyState::SoundTo(offset) => written = written.min(*offset),
                CopyState::Outdated | CopyState::Damaged(_) => must_be_replaced = true,
            }
        }
        Self {
            header: reading.header,
            files: None,
            synced: reading.start,
            unsynced: reading.run,
            written,
            is_damaged: reading.copies.map(|copy| matches!(copy, CopyState::Damaged(_))),
            must_be_replaced,
        }
    }

    pub fn end(&self) -> Position {
        let offset = self.synced + self.unsynced.len() as u64;
        Position { generation: self.header.generation, offset }
    }

    pub fn is_damaged(&self) -> [bool; 2] {
        self.is_damaged
    }

    /// Whether this process has written to it.
    pub fn is_open(&self) -> bool {
        self.files.is_some()
    }

    /// Whether most of it is changes, which a new one would drop once the index has them.
    pub fn is_long(&self) -> bool {
        self.end().offset > 2 * self.header.changes_at + SLACK_BYTES
    }

    /// Readies the files for `append`. False if a new journal must take their place first.
    pub fn prepare(&mut self, dir: &RepoDir) -> Result<bool> {
        if self.must_be_replaced {
            return Ok(false);
        }
        if self.files.is_none() {
            self.open_files(dir)?;
        }
        let Some(files) = &self.files else { return Ok(false) };
        let mut is_gone = [false; 2];
        for side in [0, 1] {
            is_gone[side] = !dir.still_has(JOURNAL_FILES[side], &files[side], self.written)?;
        }
        if is_gone == [true; 2] {
            return Err(replaced(dir));
        }
        self.is_damaged = is_gone;
        self.must_be_replaced = is_gone.contains(&true);
        Ok(!self.must_be_replaced)
    }

    /// Leaves them closed if they must be replaced.
    fn open_files(&mut self, dir: &RepoDir) -> Result<()> {
        let mut files = Vec::new();
        for (side, name) in JOURNAL_FILES.into_iter().enumerate() {
            let opened = File::options().read(true).write(true).open(dir.file(name));
            let Some(file) = crate::store::disk::files::if_exists(opened).context(|| name)? else {
                self.is_damaged[side] = true;
                continue;
            };
            let mut header = [0; JournalHeader::LEN];
            let is_ours = file.read_exact_at(&mut header, 0).is_ok()
                && JournalHeader::parse(&header) == Some(self.header);
            self.is_damaged[side] = !is_ours;
            // Appending to a file that `cp -l` has shared would change the copy too.
            if is_ours && file.metadata()?.nlink() <= 1 {
                files.push(file);
            }
        }
        if self.is_damaged == [true; 2] {
            return Err(replaced(dir));
        }
        let Ok(files) = <[File; 2]>::try_from(files) else {
            self.must_be_replaced = true;
            return Ok(());
        };
        let end = self.end().offset;
        for (file, name) in files.iter().zip(JOURNAL_FILES) {
            // Behind a torn record there may be whole ones, which no later run must take up.
            if file.metadata()?.len() > end {
                file.set_len(end).and_then(|()| file.sync_data()).context(|| name)?;
            }
        }
        self.files = Some(files);
        Ok(())
    }

    /// Appends a batch, or with an empty one only syncs. `prepare` must have returned true.
    pub fn append(&mut self, batch: &[u8], durability: Durability) -> Result<()> {
        let end = self.end();
        let mut record = Vec::new();
        if !batch.is_empty() {
            record = JournalRecord::encode(batch, end, self.synced)?;
        }
        if let Err(error) = self.write(&record, durability) {
            for file in self.files.iter().flatten() {
                // If this fails too, the next record is written over the one that failed.
                _ = file.set_len(end.offset);
            }
            return Err(error);
        }
        self.written = end.offset + record.len() as u64;
        if durability == Durability::PowerLoss {
            self.synced = self.written;
            self.unsynced = Vec::new();
        } else {
            self.unsynced.extend(record);
        }
        Ok(())
    }

    fn write(&mut self, record: &[u8], durability: Durability) -> Result<()> {
        let Some(files) = &self.files else { return Err(Error::failed("the journal is not open")) };
        let lacking = &self.unsynced[(self.written - self.synced) as usize..];
        let end = self.end().offset + record.len() as u64;
        if end > self.written {
            for (file, name) in files.iter().zip(JOURNAL_FILES) {
                let mut parts = [IoSlice::new(lacking), IoSlice::new(record)];
                write_all_at(file, &mut parts, self.written).context(|| name)?;
            }
        }
        if durability == Durability::Kill || end == self.synced {
            return Ok(());
        }
        // The two then wait for the disk at the same time.
        start_writeback(&files[1], self.synced..end);
        for (file, name) in files.iter().zip(JOURNAL_FILES) {
            if let Err(error) = file.sync_data() {
                // A second sync would succeed and prove nothing, so all is written again first.
                self.written = self.synced;
                return Err(error).context(|| name);
            }
        }
        Ok(())
    }
}

/// A journal that is whole and durable, under names of its own.
pub(in crate::store) struct NewJournal<'a> {
    dir: &'a RepoDir,
    header: JournalHeader,
}

impl<'a> NewJournal<'a> {
    /// Writes both files. Their generation comes after that of `after`.
    pub fn write<T, C>(
        dir: &'a RepoDir,
        after: Position,
        contents: JournalContents<T, C>,
    ) -> Result<Self>
    where
        T: Iterator<Item = Result<Bytes>>,
        C: Iterator<Item = Bytes>,
    {
        let JournalContents { builds_on, tables, changes } = contents;
        let generation = after.max(builds_on).in_next_generation().generation;
        let first_len = JournalHeader::LEN as u64;
        let header = JournalHeader { generation, builds_on, changes_at: first_len, first_len };
        // From here on, a failure drops this, which deletes the files.
        let mut new = Self { dir, header };
        let mut files = Vec::new();
        for name in new_names() {
            dir.remove(&name)?;
            files.push(dir.create_file(&name)?);
        }
        for batch in tables {
            new.add(&files, &batch?)?;
        }
        new.header.changes_at = new.header.first_len;
        for batch in changes {
            new.add(&files, &batch)?;
        }
        for (file, name) in files.iter().zip(JOURNAL_FILES) {
            file.write_all_at(&new.header.to_bytes(), 0).context(|| name)?;
            file.sync_data().context(|| name)?;
        }
        Ok(new)
    }

    fn add(&mut self, files: &[File], batch: &[u8]) -> Result<()> {
        let position =
            Position { generation: self.header.generation, offset: self.header.first_len };
        let record = JournalRecord::encode(batch, position, 0)?;
        for (file, name) in files.iter().zip(JOURNAL_FILES) {
            file.write_all_at(&record, position.offset).context(|| name)?;
        }
        self.header.first_len += record.len() as u64;
        Ok(())
    }

    /// Puts it in the place of the old one, whose damaged files go to `damaged/`.
    ///
    /// The journal that it returns counts even if the outcome is a failure, since one file may
    /// have been replaced. It then takes no change until it has been replaced in turn.
    pub fn install(self, is_damaged: [bool; 2]) -> (Journal, Result<()>) {
        let rename_both = || {
            // The file that the old journal could do without goes first.
            let order = if is_damaged[1] { [1, 0] } else { [0, 1] };
            for side in order {
                if is_damaged[side] {
                    self.dir.set_aside(JOURNAL_FILES[side])?;
                }
                self.dir.rename(&new_names()[side], JOURNAL_FILES[side])?;
            }
            Ok(())
        };
        let outcome = rename_both();
        let journal = Journal {
            header: self.header,
            files: None,
            synced: self.header.first_len,
            unsynced: Vec::new(),
            written: self.header.first_len,
            is_damaged: if outcome.is_ok() { [false; 2] } else { is_damaged },
            must_be_replaced: outcome.is_err(),
        };
        (journal, outcome)
    }
}

impl Drop for NewJournal<'_> {
    fn drop(&mut self) {
        for name in new_names() {
            // The next new journal replaces one that stays.
            _ = self.dir.remove(&name);
        }
    }
}

fn new_names() -> [String; 2] {
    JOURNAL_FILES.map(|name| format!("{name}.new"))
}

fn replaced(dir: &RepoDir) -> Error {
    if dir.is_deleted() {
        return dir.missing(JOURNAL_FILES[0]);
    }
    Error::damage("the repository's files were deleted or replaced while it was open")
        .with_hint("unmount it; or keep what it had in memory with `revfs repair`")
}
