//! Opening, configuring and writing to RocksDB.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;
use rocksdb::properties::CUR_SIZE_ALL_MEM_TABLES;
use rocksdb::{
    BlockBasedOptions, CStrLike, Cache, ColumnFamily, ColumnFamilyDescriptor, DB,
    DBCompressionType, DBRecoveryMode, InfoLogger, LogLevel, Options, WriteBatch, WriteOptions,
};

use crate::error::{Error, ErrorKind, Result};

const BLOCK_CACHE_BYTES: usize = 16 << 20;
/// How much a family gathers in memory before it writes a file.
const MEMTABLE_BYTES: usize = 8 << 20;
const GROUP_MEMTABLE_BYTES: usize = 24 << 20;
/// Rows of the tables are compressed together in blocks of this size.
const TABLE_BLOCK_BYTES: usize = 16 << 10;
const BLOOM_BITS_PER_KEY: f64 = 10.0;
/// A smaller group lies in a table file, with its key.
const MIN_BLOB_BYTES: u64 = 4 << 10;
/// Blobs are rewritten a table file at a time, and even one of this size names a thousand.
const GROUP_TABLE_FILE_BYTES: u64 = 32 << 10;
const MAX_LOG_BYTES: u64 = 128 << 20;
const MAX_MANIFEST_BYTES: usize = 16 << 10;
const MAX_OPEN_FILES: i32 = 512;

/// What a write has survived by the time that it returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Durability {
    /// The death of the process.
    Kill,
    /// A power cut, as has everything written before it.
    PowerLoss,
}

/// The column families.
#[derive(Clone, Copy)]
pub(super) enum Family {
    /// All the [`Table`](super::Table)s.
    Tables,
    /// Object id to its place in a group.
    Objects,
    /// Group number to the compressed group.
    Groups,
}

impl Family {
    pub const ALL: [Self; 3] = [Self::Tables, Self::Objects, Self::Groups];

    fn name(self) -> &'static str {
        match self {
            Self::Tables => "default",
            Self::Objects => "objects",
            Self::Groups => "groups",
        }
    }

    fn options(self, cache: &Cache) -> Options {
        let mut options = Options::default();
        let mut blocks = BlockBasedOptions::default();
        blocks.set_block_cache(cache);
        options.set_compression_type(DBCompressionType::None);
        options.set_write_buffer_size(MEMTABLE_BYTES);
        match self {
            Self::Tables => {
                options.set_compression_type(DBCompressionType::Zstd);
                blocks.set_block_size(TABLE_BLOCK_BYTES);
            }
            // Every new object is looked up first, and the filter answers for most.
            Self::Objects => blocks.set_bloom_filter(BLOOM_BITS_PER_KEY, false),
            // Groups are compressed already, and blob files keep them out of compactions.
            Self::Groups => {
                options.set_write_buffer_size(GROUP_MEMTABLE_BYTES);
                options.set_enable_blob_files(true);
                options.set_min_blob_size(MIN_BLOB_BYTES);
                options.set_target_file_size_base(GROUP_TABLE_FILE_BYTES);
            }
        }
        options.set_block_based_table_factory(&blocks);
        options
    }
}

pub(super) struct Database {
    pub rocks: DB,
    /// Why nothing can be written, if the database could be opened only for reading.
    read_only: Option<Error>,
    /// Whether closing has anything to flush.
    written: AtomicBool,
    blocks: Cache,
}

impl Database {
    pub fn create(path: &Path) -> Result<()> {
        let mut options = options(DBRecoveryMode::TolerateCorruptedTailRecords)?;
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        DB::open_cf_descriptors(&options, path, families(&Cache::new_lru_cache(0)))?;
        Ok(())
    }

    /// Opens the database, and describes any damage that it had to step over.
    ///
    /// By default RocksDB silently drops all that follows a bad record in its log. That is allowed
    /// only on a second try, after the log has been copied aside.
    pub fn open(path: &Path) -> Result<(Self, Option<String>)> {
        let blocks = Cache::new_lru_cache(BLOCK_CACHE_BYTES);
        let index = match path.parent() {
            Some(repository) if Self::reindex_marker(repository).exists() => IndexAtOpen::Empty,
            _ => IndexAtOpen::Keep,
        };
        let mut incident = None;
        let mut opened =
            open_for_writing(path, DBRecoveryMode::TolerateCorruptedTailRecords, index, &blocks);
        if let Err(error) = &opened
            && error.kind() == ErrorKind::Damage
        {
            opened = match keep_logs(path) {
                Ok(kept) => {
                    incident = Some(format!(
                        "{error}; what was written after that point is lost, and the log is kept \
                         in {}",
                        kept.display()
                    ));
                    open_for_writing(path, DBRecoveryMode::PointInTime, index, &blocks)
                }
                Err(error) => Err(error),
            };
        }
        let (rocks, read_only) = match opened {
            Ok(rocks) => (rocks, None),
            // Opening writes a few files. History stays readable on a full or read-only disk.
            Err(error) if error.is(Errno::ENOSPC) || error.is(Errno::EROFS) => {
                tracing::warn!("the repository is read-only until it is opened again: {error}");
                let error = error.with_hint("once the disk takes writes, unmount and mount again");
                (open_for_reading(path, &blocks)?, Some(error))
            }
            Err(error) => return Err(error),
        };
        Ok((Self { rocks, read_only, written: AtomicBool::new(false), blocks }, incident))
    }

    /// While this file exists, opening empties the object index for the store to fill again.
    pub fn reindex_marker(repository: &Path) -> PathBuf {
        repository.join("reindex")
    }

    pub fn empty_cache(&self) {
        let mut blocks = self.blocks.clone();
        blocks.set_capacity(0);
        blocks.set_capacity(BLOCK_CACHE_BYTES);
    }

    pub fn family(&self, family: Family) -> Result<&ColumnFamily> {
        let missing = || Error::damage(format!("the database lacks its {} family", family.name()));
        self.rocks.cf_handle(family.name()).ok_or_else(missing)
    }

    pub fn require_writable(&self) -> Result<()> {
        match &self.read_only {
            Some(reason) => Err(reason.clone()),
            None => Ok(()),
        }
    }

    /// Writes are logged in order, so a durable write makes all earlier ones durable too.
    pub fn write(&self, batch: WriteBatch, durability: Durability) -> Result<()> {
        self.require_writable()?;
        self.written.store(true, Relaxed);
        let mut options = WriteOptions::default();
        options.set_sync(durability == Durability::PowerLoss);
        Ok(self.rocks.write_opt(batch, &options)?)
    }

    /// The bytes that are in memory and the log, and will be written again as table files.
    pub fn unflushed_bytes(&self) -> Result<u64> {
        let mut bytes = 0;
        for family in Family::ALL {
            bytes += self.property(family, CUR_SIZE_ALL_MEM_TABLES)?;
        }
        Ok(bytes)
    }

    /// A number that RocksDB reports for a family, or 0 if it has none of that name.
    pub fn property(&self, family: Family, name: impl CStrLike) -> Result<u64> {
        Ok(self.rocks.property_int_value_cf(self.family(family)?, name)?.unwrap_or(0))
    }

    /// Empties the log into table files, where a flipped byte costs one block and not the rest.
    pub fn flush(&self) -> Result<()> {
        for family in Family::ALL {
            self.rocks.flush_cf(self.family(family)?)?;
        }
        Ok(())
    }

    /// Reads every row of every table, and fails if one is damaged.
    pub fn check_tables(&self) -> Result<()> {
        let mut cursor = self.rocks.raw_iterator();
        cursor.seek_to_first();
        while cursor.valid() {
            cursor.next();
        }
        Ok(cursor.status()?)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if self.written.load(Relaxed)
            && let Err(error) = self.flush()
        {
            tracing::warn!("the database's log is left for the next start to replay: {error}");
        }
    }
}

/// What opening does with the object index.
#[derive(Clone, Copy, PartialEq)]
enum IndexAtOpen {
    Keep,
    Empty,
}

fn open_for_writing(
    path: &Path,
    recovery: DBRecoveryMode,
    index: IndexAtOpen,
    blocks: &Cache,
) -> Result<DB> {
    let mut options = options(recovery)?;
    // A crash between the drop and the creation below leaves the database without that family.
    options.create_missing_column_families(index == IndexAtOpen::Empty);
    let mut rocks = DB::open_cf_descriptors(&options, path, families(blocks))?;
    if index == IndexAtOpen::Empty {
        rocks.drop_cf(Family::Objects.name())?;
        rocks.create_cf(Family::Objects.name(), &Family::Objects.options(blocks))?;
    }
    Ok(rocks)
}

fn open_for_reading(path: &Path, blocks: &Cache) -> Result<DB> {
    let options = options(DBRecoveryMode::TolerateCorruptedTailRecords)?;
    let fail_if_log_exists = false;
    Ok(DB::open_cf_descriptors_read_only(&options, path, families(blocks), fail_if_log_exists)?)
}

fn options(recovery: DBRecoveryMode) -> Result<Options> {
    // Preallocation would claim tens of megabytes that a nearly full disk needs.
    let mut options = Options::default().get_options_from_string("allow_fallocate=false")?;
    options.set_wal_recovery_mode(recovery);
    options.set_max_total_wal_size(MAX_LOG_BYTES);
    options.set_max_manifest_file_size(MAX_MANIFEST_BYTES);
    options.set_max_open_files(MAX_OPEN_FILES);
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

fn families(cache: &Cache) -> Vec<ColumnFamilyDescriptor> {
    let describe =
        |family: Family| ColumnFamilyDescriptor::new(family.name(), family.options(cache));
    Family::ALL.into_iter().map(describe).collect()
}

/// Copies RocksDB's logs aside, and returns the directory that has them.
fn keep_logs(database: &Path) -> Result<PathBuf> {
    let kept = database.with_file_name("damaged");
    fs::create_dir_all(&kept)?;
    for entry in fs::read_dir(database)? {
        let entry = entry?;
        if entry.path().extension().is_some_and(|extension| extension == "log") {
            fs::copy(entry.path(), kept.join(entry.file_name()))?;
        }
    }
    Ok(kept)
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        // RocksDB gives the errno only as text.
        let mentions = |errno: &Errno| error.as_ref().contains(errno.desc());
        match [Errno::ENOSPC, Errno::EROFS].into_iter().find(mentions) {
            Some(errno) => Self::from(errno).during("cannot write to the database"),
            None if error.kind() == rocksdb::ErrorKind::Corruption => Self::damage(error),
            None => Self::failed(error),
        }
    }
}
