//! Opening, reading and writing RocksDB.

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::{fs, io};

use regex::Regex;
use rocksdb::{
    BlockBasedOptions, BottommostLevelCompaction, Cache, ColumnFamily, ColumnFamilyDescriptor,
    CompactOptions, DB, DBCompressionType, DBRawIterator, DBRecoveryMode, FlushOptions, InfoLogger,
    LogLevel, Options, ReadOptions, WaitForCompactOptions, WriteBatch, WriteOptions,
};

use super::changes::Changes;
use crate::error::{Error, ErrorKind, Result};
use crate::object::Encode;
use crate::store::disk::marker::Format;
use crate::store::journal::record::Position;
use crate::store::tables::Table;

const BLOCK_CACHE_BYTES: usize = 16 << 20;
/// Rows of the tables are compressed together in blocks of this size.
const TABLE_BLOCK_BYTES: usize = 16 << 10;
const BLOCK_BYTES: usize = 4 << 10;
/// An index of up to this size is compressed as tightly as it can be when it is merged.
const MAX_TIGHT_BYTES: u64 = 8 << 20;
const TIGHT_BLOCK_BYTES: usize = 64 << 10;
const TIGHT_ZSTD_LEVEL: i32 = 15;
const BLOOM_BITS_PER_KEY: f64 = 10.0;
/// Format 1 has a table file for every thousand groups, which are too many to keep open.
const FORMAT_1_OPEN_FILES: i32 = 512;

/// The errors that are no sign of damage when a file is read.
const SYSTEM_ERRORS: [i32; 8] = [
    libc::ENOSPC,
    libc::EDQUOT,
    libc::EROFS,
    libc::EACCES,
    libc::EMFILE,
    libc::ENFILE,
    libc::ENOMEM,
    libc::ELOOP,
];

/// RocksDB knows a block by the file that it is from, so all that is open can share this.
static BLOCKS: LazyLock<Cache> = LazyLock::new(|| Cache::new_lru_cache(BLOCK_CACHE_BYTES));

/// The column families.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::store) enum Family {
    /// All the [`Table`]s but the next.
    Tables,
    /// [`Table::Objects`], whose keys have no byte in front here.
    Objects,
    /// In format 1 alone: group number to the compressed group.
    Groups,
}

impl Family {
    fn all(format: Format) -> &'static [Self] {
        match format {
            Format::One => &[Self::Tables, Self::Objects, Self::Groups],
            Format::Two => &[Self::Tables, Self::Objects],
        }
    }

    /// The family of a key that has its table's byte, and the key that it has there.
    pub fn of(key: &[u8]) -> (Self, &[u8]) {
        match key.strip_prefix(&[Table::Objects as u8]) {
            Some(id) => (Self::Objects, id),
            None => (Self::Tables, key),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Tables => "default",
            Self::Objects => "objects",
            Self::Groups => "groups",
        }
    }

    fn descriptor(self, caching: Caching) -> ColumnFamilyDescriptor {
        ColumnFamilyDescriptor::new(self.name(), self.options(caching))
    }

    /// For an index that fits in the cache of blocks, so that each is decompressed only once.
    fn tight_descriptor(self) -> ColumnFamilyDescriptor {
        let mut options = self.options_with_blocks_of(Caching::None, TIGHT_BLOCK_BYTES);
        options.set_compression_type(DBCompressionType::Zstd);
        // The other three are RocksDB's defaults, which mean nothing to zstd.
        options.set_compression_options(-14, TIGHT_ZSTD_LEVEL, 0, 0);
        ColumnFamilyDescriptor::new(self.name(), options)
    }

    fn options(self, caching: Caching) -> Options {
        self.options_with_blocks_of(
            caching,
            if self == Self::Tables { TABLE_BLOCK_BYTES } else { BLOCK_BYTES },
        )
    }

    fn options_with_blocks_of(self, caching: Caching, block_bytes: usize) -> Options {
        let mut options = Options::default();
        let mut blocks = BlockBasedOptions::default();
        match caching {
            Caching::Shared => blocks.set_block_cache(&BLOCKS),
            Caching::None => blocks.disable_cache(),
        }
        options.set_compression_type(DBCompressionType::None);
        match self {
            Self::Tables => options.set_compression_type(DBCompressionType::Zstd),
            // Every new object is looked up first, and the filter answers for most.
            Self::Objects => blocks.set_bloom_filter(BLOOM_BITS_PER_KEY, false),
            Self::Groups => {}
        }
        blocks.set_block_size(block_bytes);
        options.set_block_based_table_factory(&blocks);
        options
    }
}

#[derive(Clone, Copy)]
pub(in crate::store) enum Caching {
    Shared,
    /// Every read goes to the files.
    None,
}

/// A database that is open for reading. In format 2 it has all its files open, and so stays as it
/// was whatever becomes of their names.
pub(in crate::store) struct Rocks(DB);

impl Rocks {
    pub fn open(path: &Path, format: Format, caching: Caching) -> Result<Self> {
        // The crate would make the directory.
        if let Err(error) = fs::metadata(path.join("CURRENT")) {
            return Err(read_error(format!("{}/CURRENT: {error}", path.display())));
        }
        let mut options = options()?;
        if format == Format::One {
            options.set_max_open_files(FORMAT_1_OPEN_FILES);
        }
        let families = Family::all(format).iter().map(|family| family.descriptor(caching));
        let fail_if_log_exists = false;
        let opened =
            DB::open_cf_descriptors_read_only(&options, path, families, fail_if_log_exists);
        opened.map(Self).map_err(read_error)
    }

    pub fn get(&self, family: Family, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.0.get_cf(handle(&self.0, family)?, key).map_err(read_error)
    }

    /// How much of the journal the index has absorbed.
    pub fn position(&self) -> Result<Position> {
        position_in(&self.0)?.ok_or_else(|| read_error("it has lost its place in the journal"))
    }

    pub fn cursor(self: &Arc<Self>, family: Family, options: ReadOptions) -> Result<RocksCursor> {
        let cursor = self.0.raw_iterator_cf_opt(handle(&self.0, family)?, options);
        // SAFETY: the cursor borrows from the database, which the `Arc` beside it keeps in place,
        // and which is dropped after it. Nothing hands the cursor out by value.
        let cursor =
            unsafe { std::mem::transmute::<DBRawIterator, DBRawIterator<'static>>(cursor) };
        Ok(RocksCursor { cursor, _rocks: self.clone() })
    }

    /// For what only format 1 needs.
    pub fn inner(&self) -> &DB {
        &self.0
    }
}

/// A cursor that keeps its database open.
pub(in crate::store) struct RocksCursor {
    cursor: DBRawIterator<'static>,
    _rocks: Arc<Rocks>,
}

impl RocksCursor {
    /// The row that it is at. `None` at the end.
    pub fn row(&self) -> Result<Option<(&[u8], &[u8])>> {
        match self.cursor.item() {
            Some(row) => Ok(Some(row)),
            None => self.cursor.status().map(|()| None).map_err(read_error),
        }
    }

    /// Moves to `key`, or to the nearest key past it. With none, to the first in that direction.
    pub fn seek(&mut self, key: Option<&[u8]>, is_backward: bool) {
        match (key, is_backward) {
            (Some(key), false) => self.cursor.seek(key),
            (Some(key), true) => self.cursor.seek_for_prev(key),
            (None, false) => self.cursor.seek_to_first(),
            (None, true) => self.cursor.seek_to_last(),
        }
    }

    pub fn step(&mut self, is_backward: bool) {
        if is_backward { self.cursor.prev() } else { self.cursor.next() }
    }
}

/// How much work an index puts into its own files.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::store) enum Merging {
    AsNeeded,
    /// No file keeps anything that has been deleted.
    Everything,
}

/// Durably writes `changes` into the index at `path`, which then stands at `to`. It must have stood
/// at `from` or later. With no `from`, the index is made.
pub(super) fn write_changes(
    path: &Path,
    from: Option<Position>,
    to: Position,
    changes: &Changes,
    merging: Merging,
) -> Result<()> {
    let mut options = options()?;
    options.create_if_missing(from.is_none());
    options.create_missing_column_families(from.is_none());
    // Or a crash could leave the position without the objects' rows.
    options.set_atomic_flush(true);
    let all = Family::all(Format::Two);
    let is_tight =
        merging == Merging::Everything && folder_bytes(path) + changes.weight() <= MAX_TIGHT_BYTES;
    let families = all.iter().map(|family| {
        if is_tight { family.tight_descriptor() } else { family.descriptor(Caching::None) }
    });
    let index = DB::open_cf_descriptors(&options, path, families).map_err(write_error)?;
    if position_in(&index)? < from {
        return Err(read_error("its files were damaged or replaced while it was open"));
    }

    let mut batch = WriteBatch::default();
    for (key, value) in changes.iter() {
        let (family, key) = Family::of(key);
        match value {
            Some(value) => batch.put_cf(handle(&index, family)?, key, value),
            None => batch.delete_cf(handle(&index, family)?, key),
        }
    }
    batch.put(Table::Position.key(&[]), to.to_bytes());
    // The journal is the log.
    let mut unlogged = WriteOptions::default();
    unlogged.disable_wal(true);
    index.write_opt(batch, &unlogged).map_err(write_error)?;
    let handles = all.iter().map(|family| handle(&index, *family)).collect::<Result<Vec<_>>>()?;
    index.flush_cfs_opt(&handles, &FlushOptions::default()).map_err(write_error)?;

    if merging == Merging::AsNeeded {
        // The changes are in. Files that could not be merged are merged the next time.
        _ = index.wait_for_compact(&WaitForCompactOptions::default());
        return Ok(());
    }
    let mut thorough = CompactOptions::default();
    thorough.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
    for family in handles {
        index.compact_range_cf_opt(family, None::<&[u8]>, None::<&[u8]>, &thorough);
    }
    // RocksDB writes these at each opening and never needs them. One that stays does no harm.
    for entry in fs::read_dir(path).into_iter().flatten().flatten() {
        if entry.file_name().as_encoded_bytes().starts_with(b"OPTIONS-") {
            _ = fs::remove_file(entry.path());
        }
    }
    // Merging reports no failure, but the next write does.
    index.write_opt(WriteBatch::default(), &unlogged).map_err(write_error)
}

/// It only guides a choice, so what cannot be read counts as nothing.
fn folder_bytes(path: &Path) -> u64 {
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.metadata().ok()).map(|metadata| metadata.len()).sum()
}

/// Whether RocksDB gives a file this name. `CURRENT` and blob files do not count.
pub(in crate::store) fn is_of_rocksdb(name: &str) -> bool {
    let starts = ["MANIFEST-", "OPTIONS-", "IDENTITY", "LOCK", "LOG"];
    starts.iter().any(|start| name.starts_with(start))
        || [".sst", ".log", ".dbtmp"].iter().any(|end| name.ends_with(end))
}

pub(in crate::store) fn options() -> Result<Options> {
    // Preallocation would claim tens of megabytes that a nearly full disk needs. After an error the
    // database is closed, so it need not try to resume.
    let text = "allow_fallocate=false;max_bgerror_resume_count=0;avoid_flush_during_shutdown=true";
    let mut options = Options::default().get_options_from_string(text).map_err(Error::failed)?;
    // By default RocksDB silently drops all that follows a bad record in a log of format 1.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_max_open_files(-1);
    options.set_max_file_opening_threads(1);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    // The header, which lists every option at each start, ranks above errors.
    let log = |level, message: &str| {
        if !matches!(level, LogLevel::Header | LogLevel::Info) {
            tracing::warn!("RocksDB: {}", message.trim_end());
        }
    };
    options.set_info_logger(InfoLogger::new_callback_logger(LogLevel::Error, log));
    Ok(options)
}

fn handle(database: &DB, family: Family) -> Result<&ColumnFamily> {
    let missing = || read_error(format!("it lacks its {} family", family.name()));
    database.cf_handle(family.name()).ok_or_else(missing)
}

fn position_in(index: &DB) -> Result<Option<Position>> {
    let row = index.get(Table::Position.key(&[])).map_err(read_error)?;
    row.map(Position::from_bytes).transpose()
}

/// Whatever keeps the index from being read is damage, unless the system refused.
pub(in crate::store) fn read_error(error: impl ToString) -> Error {
    let text = error.to_string();
    match errno_in(&text, &SYSTEM_ERRORS) {
        Some(error) => error.during("cannot read the database"),
        None => Error::beyond_opening(format!("the database is damaged: {}", shortened(&text))),
    }
}

fn write_error(error: rocksdb::Error) -> Error {
    let text = error.to_string();
    match errno_in(&text, &SYSTEM_ERRORS).or_else(|| errno_in(&text, &[libc::EIO])) {
        Some(error) => error.during("cannot write to the index"),
        // RocksDB says this whenever it cannot open that file, and leaves out the errno.
        None if text.contains("Direct I/O is not supported") => {
            Error::failed("the index's file CURRENT cannot be opened, as after an I/O error")
        }
        None if error.kind() == rocksdb::ErrorKind::Corruption => read_error(text),
        None => Error::new(ErrorKind::Failed, shortened(&text)),
    }
}

/// RocksDB gives an errno only as the text of `strerror`.
fn errno_in(text: &str, candidates: &[i32]) -> Option<Error> {
    let is_named = |error: &io::Error| {
        error.to_string().split(" (os error").next().is_some_and(|words| text.contains(words))
    };
    candidates
        .iter()
        .map(|code| io::Error::from_raw_os_error(*code))
        .find(is_named)
        .map(Error::from)
}

/// The message with its paths relative to the repository.
fn shortened(text: &str) -> String {
    match Regex::new(r"/proc/self/fd/\d+/") {
        Ok(anchor) => anchor.replace_all(text, "").into_owned(),
        Err(_) => text.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use nix::errno::Errno;

    use super::*;

    #[test]
    fn a_refusal_by_the_system_is_not_damage() {
        let refused =
            read_error("IO error: While open: /proc/self/fd/7/index/1.sst: Disk quota exceeded");
        assert!(refused.is(Errno::EDQUOT));
        let missing =
            read_error("IO error: /proc/self/fd/7/index/1.sst: No such file or directory");
        assert_eq!(missing.kind(), ErrorKind::Damage);
        assert!(missing.to_string().ends_with("IO error: index/1.sst: No such file or directory"));
    }
}
