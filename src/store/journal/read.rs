//! Reading the journal. Each record comes from whichever file has it whole. Nothing is written.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use memchr::memmem;

use super::JOURNAL_FILES;
use super::record::{JournalHeader, JournalRecord, Position, RECORD_MAGIC};
use crate::error::{Error, ErrorKind, Result};
use crate::store::disk::dir::RepoDir;

/// How one of the two files stands.
#[derive(Clone, Debug)]
pub(in crate::store) enum CopyState {
    /// It has the records up to this offset, and all that were durable are among them.
    SoundTo(u64),
    /// A crash came between the two files being replaced, and nothing has changed since.
    Outdated,
    Damaged(Error),
}

/// The journal from some offset on.
pub(in crate::store) struct JournalReading {
    pub header: JournalHeader,
    pub start: u64,
    /// The unbroken run of records from `start` on, as they are stored.
    pub run: Vec<u8>,
    /// The batches of those records.
    pub batches: Vec<Bytes>,
    /// The batches that lie behind a gap. After a power cut they were never durable.
    pub stranded: Vec<Bytes>,
    /// Whether the run has all that was durable.
    pub is_whole: bool,
    pub copies: [CopyState; 2],
}

impl JournalReading {
    pub fn end(&self) -> Position {
        Position { generation: self.header.generation, offset: self.start + self.run.len() as u64 }
    }
}

/// The two files, as they were when they were opened.
pub(in crate::store) struct JournalReader {
    /// That of the newer file.
    pub header: JournalHeader,
    files: [Result<File>; 2],
    headers: [Option<JournalHeader>; 2],
}

impl JournalReader {
    /// Fails unless at least one file has its header.
    pub fn open(dir: &RepoDir) -> Result<Self> {
        let open =
            |name| twice(|| File::open(dir.file(name))).map_err(|error| dir.failure(name, error));
        let files = JOURNAL_FILES.map(open);
        // A file that the system would not open may be the newer one, and is no damage.
        for error in files.iter().filter_map(|file| file.as_ref().err()) {
            if error.kind() != ErrorKind::Damage && !error.is_unreadable() {
                return Err(error.clone());
            }
        }
        let headers = [0, 1].map(|side| read_header(JOURNAL_FILES[side], &files[side]));
        let Some(&header) = headers.iter().flatten().max_by_key(|header| header.generation) else {
            let errors = headers.iter().filter_map(|header| header.as_ref().err());
            return Err(lost("no copy of the journal can be read", errors));
        };
        Ok(Self { header, files, headers: headers.map(Result::ok) })
    }

    /// The changes that an index at `position` lacks.
    pub fn read_after(&self, position: Position) -> Result<JournalReading> {
        if position < self.header.builds_on {
            return Err(Error::beyond_opening("the index is older than the journal allows"));
        }
        let is_of_this_journal = position.generation == self.header.generation;
        let start = if is_of_this_journal { position.offset } else { self.header.changes_at };
        let reading = self.read_from(start)?;
        if !reading.is_whole || position.generation > self.header.generation {
            let errors = reading.copies.iter().filter_map(|copy| match copy {
                CopyState::Damaged(error) => Some(error),
                CopyState::SoundTo(_) | CopyState::Outdated => None,
            });
            return Err(lost("both copies of the journal lack some changes", errors));
        }
        Ok(reading)
    }

    /// The primary tables, and all changes.
    pub fn read_all(&self) -> Result<JournalReading> {
        self.read_from(JournalHeader::LEN as u64)
    }

    fn read_from(&self, start: u64) -> Result<JournalReading> {
        let contents = [0, 1].map(|side| self.read_rest(side, start));
        let bytes = [0, 1].map(|side| contents[side].as_deref().unwrap_or_default());
        let record_at = |side: usize, at: usize| {
            let position =
                Position { generation: self.header.generation, offset: start + at as u64 };
            JournalRecord::parse(bytes[side].get(at..)?, position)
        };

        let mut run = Vec::new();
        let mut batches = Vec::new();
        let mut synced = self.header.first_len.max(start);
        let mut sound_to = [0; 2];
        loop {
            let at = run.len();
            let found = [0, 1].map(|side| record_at(side, at));
            let Some(record) = found.iter().flatten().next() else { break };
            for side in [0, 1] {
                let is_same = found[side].as_ref().is_some_and(|own| own.bytes == record.bytes);
                if sound_to[side] == at && is_same {
                    sound_to[side] += record.bytes.len();
                }
            }
            synced = synced.max(record.synced);
            batches.push(record.batch()?);
            run.extend(record.bytes);
        }

        let mut behind_gap = Vec::new();
        for side in [0, 1] {
            let rest = bytes[side].get(run.len()..).unwrap_or_default();
            for at in memmem::find_iter(rest, RECORD_MAGIC).map(|at| run.len() + at) {
                behind_gap.extend(record_at(side, at).map(|record| (at, record)));
            }
        }
        behind_gap.sort_by_key(|(at, _)| *at);
        behind_gap.dedup_by_key(|(at, _)| *at);
        let mut stranded = Vec::new();
        for (_, record) in behind_gap {
            synced = synced.max(record.synced);
            stranded.push(record.batch()?);
        }

        let end = start + run.len() as u64;
        let state_of = |side: usize| {
            let damaged = |what| Error::damage(format!("{} {what}", JOURNAL_FILES[side]));
            let sound_to = start + sound_to[side] as u64;
            match (self.headers[side], &contents[side]) {
                (Some(old), _)
                    if old.generation < self.header.generation && end == self.header.first_len =>
                {
                    CopyState::Outdated
                }
                (_, Err(error)) => CopyState::Damaged(error.clone()),
                (own, _) if own != Some(self.header) => CopyState::Damaged(damaged("is damaged")),
                _ if sound_to < synced => CopyState::Damaged(damaged("is damaged or cut short")),
                _ => CopyState::SoundTo(sound_to),
            }
        };
        let copies = [0, 1].map(state_of);
        let is_whole = end >= synced && contents.iter().any(Result::is_ok);
        Ok(JournalReading { header: self.header, start, run, batches, stranded, is_whole, copies })
    }

    /// One file's bytes from `start` to its end.
    fn read_rest(&self, side: usize, start: u64) -> Result<Vec<u8>> {
        let name = JOURNAL_FILES[side];
        let mut file = self.files[side].as_ref().map_err(Error::clone)?;
        let unreadable = |error| Error::damage(format!("{name}: {}", Error::from(error)));
        if twice(|| file.metadata()).map_err(unreadable)?.len() < start {
            return Err(Error::damage(format!("{name} is cut short")));
        }
        let mut bytes = Vec::new();
        file.seek(SeekFrom::Start(start)).map_err(unreadable)?;
        twice(|| file.read_to_end(&mut bytes)).map_err(unreadable)?;
        Ok(bytes)
    }
}

fn read_header(name: &str, file: &Result<File>) -> Result<JournalHeader> {
    let file = file.as_ref().map_err(Error::clone)?;
    let mut bytes = [0; JournalHeader::LEN];
    let damaged = || Error::damage(format!("{name} is damaged"));
    match twice(|| file.read_exact_at(&mut bytes, 0)) {
        Ok(()) => JournalHeader::parse(&bytes).ok_or_else(damaged),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(damaged()),
        Err(error) => Err(Error::from(error).during(name)),
    }
}

/// This may be the last copy, and a repair must not give it up for a hiccup of the disk.
fn twice<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    attempt().or_else(|_| attempt())
}

/// The error for a journal that is of no use, with what is wrong with each of its files.
fn lost<'a>(what: &str, causes: impl Iterator<Item = &'a Error>) -> Error {
    let causes = causes.map(ToString::to_string);
    Error::beyond_opening(Vec::from_iter([what.to_owned()].into_iter().chain(causes)).join("; "))
}
