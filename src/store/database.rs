//! Opening, configuring and writing to RocksDB.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nix::errno::Errno;
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBCompressionType,
    DBRecoveryMode, LogLevel, Options, WriteBatch, WriteOptions,
};

use super::Durability;
use crate::error::{Error, Result};

const BLOCK_CACHE_BYTES: usize = 16 << 20;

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
        let (mut options, mut blocks) = (Options::default(), BlockBasedOptions::default());
        blocks.set_block_cache(cache);
        options.set_compression_type(DBCompressionType::None);
        options.set_write_buffer_size(8 << 20);
        match self {
            Self::Tables => {
                options.set_compression_type(DBCompressionType::Zstd);
                blocks.set_block_size(16 << 10);
            }
            // Every new object is looked up first, and the filter answers for most.
            Self::Objects => blocks.set_bloom_filter(10.0, false),
            // Groups are compressed already, and blob files keep them out of compactions.
            Self::Groups => {
                options.set_write_buffer_size(24 << 20);
                options.set_enable_blob_files(true);
                options.set_min_blob_size(4 << 10);
                // Blobs are rewritten a table file at a time, and a small one names a thousand.
                options.set_target_file_size_base(32 << 10);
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
        let is_reindexing = path.parent().is_some_and(|dir| Self::reindex_marker(dir).exists());
        let open = |mode| {
            let mut options = options(mode)?;
            options.create_missing_column_families(is_reindexing);
            let mut rocks = DB::open_cf_descriptors(&options, path, families(&blocks))?;
            if is_reindexing {
                rocks.drop_cf(Family::Objects.name())?;
                rocks.create_cf(Family::Objects.name(), &Family::Objects.options(&blocks))?;
            }
            Ok(rocks)
        };
        let mut incident = None;
        let opened = open(DBRecoveryMode::TolerateCorruptedTailRecords).or_else(|error: Error| {
            if error.kind() != crate::error::ErrorKind::Damage {
                return Err(error);
            }
            keep_logs(path)?;
            incident = Some(format!(
                "{error}; what was written after that point is lost, and the log is kept in {}",
                path.with_file_name("damaged").display()
            ));
            open(DBRecoveryMode::PointInTime)
        });
        let (rocks, read_only) = match opened {
            Ok(rocks) => (rocks, None),
            // Opening writes a few files. History stays readable on a full or read-only disk.
            Err(error) if error.is(Errno::ENOSPC) || error.is(Errno::EROFS) => {
                tracing::warn!("the repository is read-only until it is opened again: {error}");
                let error = error.with_hint("once the disk takes writes, unmount and mount again");
                let options = options(DBRecoveryMode::TolerateCorruptedTailRecords)?;
                (
                    DB::open_cf_descriptors_read_only(&options, path, families(&blocks), false)?,
                    Some(error),
                )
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
        self.read_only.clone().map_or(Ok(()), Err)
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
        Family::ALL.into_iter().try_fold(0, |sum, family| {
            let property = rocksdb::properties::CUR_SIZE_ALL_MEM_TABLES;
            Ok(sum + self.rocks.property_int_value_cf(self.family(family)?, property)?.unwrap_or(0))
        })
    }

    /// Empties the log into table files, where a flipped byte costs one block and not the rest.
    pub fn flush(&self) -> Result<()> {
        Family::ALL
            .into_iter()
            .try_for_each(|family| Ok(self.rocks.flush_cf(self.family(family)?)?))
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

fn options(recovery: DBRecoveryMode) -> Result<Options> {
    // Preallocation would claim tens of megabytes that a nearly full disk needs.
    let mut options = Options::default().get_options_from_string("allow_fallocate=false")?;
    options.set_wal_recovery_mode(recovery);
    options.set_max_total_wal_size(128 << 20);
    options.set_max_manifest_file_size(16 << 10);
    options.set_max_open_files(512);
    options.set_max_file_opening_threads(1);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    // The header, which lists every option at each start, ranks above errors.
    let log = |level, message: &str| {
        if !matches!(level, LogLevel::Header | LogLevel::Info) {
            tracing::warn!("RocksDB: {}", message.trim_end());
        }
    };
    options.set_info_logger(rocksdb::InfoLogger::new_callback_logger(LogLevel::Error, log));
    Ok(options)
}

fn families(cache: &Cache) -> Vec<ColumnFamilyDescriptor> {
    Family::ALL
        .map(|family| ColumnFamilyDescriptor::new(family.name(), family.options(cache)))
        .into()
}

fn keep_logs(database: &Path) -> Result<()> {
    let kept = database.with_file_name("damaged");
    fs::create_dir_all(&kept)?;
    for entry in fs::read_dir(database)? {
        let entry = entry?;
        if entry.path().extension().is_some_and(|extension| extension == "log") {
            fs::copy(entry.path(), kept.join(entry.file_name()))?;
        }
    }
    Ok(())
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
