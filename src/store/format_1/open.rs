//! Reading a repository of format 1 as it is.

use bytes::Bytes;

use super::salvage::Salvaged;
use crate::error::{Error, Result};
use crate::store::database::rocks::{Caching, Family, Rocks, is_of_rocksdb, read_error};
use crate::store::database::view::View;
use crate::store::disk::dir::RepoDir;
use crate::store::disk::marker::{FORMAT_1_FILE, Format};
use crate::store::index::GroupNo;

/// While this file exists, the object index is damaged or half rebuilt.
const REINDEX_FILE: &str = "reindex";

pub(in crate::store) fn open(dir: &RepoDir) -> Result<View> {
    if dir.file(REINDEX_FILE).exists() {
        return Err(Error::beyond_opening("its object index is waiting to be rebuilt"));
    }
    let rocks = Rocks::open(&dir.file("db"), Format::One, Caching::Shared)?;
    require_no_lost_end(dir, &rocks)?;
    Ok(View::of(rocks))
}

/// RocksDB takes a MANIFEST that has lost its end for an older one. Table files that it does not
/// know of then hold newer rows than it has; those that a crash leaves behind do not.
fn require_no_lost_end(dir: &RepoDir, rocks: &Rocks) -> Result<()> {
    let known = rocks.inner().live_files().map_err(read_error)?;
    let table_files = dir.list("db")?.iter().filter(|name| name.ends_with(".sst")).count();
    if table_files == known.len() {
        return Ok(());
    }
    let newest = Salvaged::of(dir)?.view.rocks.inner().latest_sequence_number();
    if newest > rocks.inner().latest_sequence_number() {
        return Err(Error::beyond_opening("the database has lost track of its newest files"));
    }
    Ok(())
}

/// The stored form of a group.
pub(in crate::store) fn read_group(view: &View, number: GroupNo) -> Result<Bytes> {
    let stored = view.rocks.get(Family::Groups, &number.key())?;
    stored.map(Bytes::from).ok_or_else(|| Error::damage("its group is missing"))
}

/// The files that format 2 has no use for. The one that tells the format comes last.
pub(in crate::store) fn obsolete_files(dir: &RepoDir) -> Result<Vec<String>> {
    let in_database = dir
        .list("db")?
        .into_iter()
        .filter(|name| is_of_rocksdb(name))
        .map(|name| format!("db/{name}"));
    Ok(in_database.chain([REINDEX_FILE, FORMAT_1_FILE].map(String::from)).collect())
}
