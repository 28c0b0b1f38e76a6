//! Reading what is left of a database of format 1 that does not open.
//!
//! RocksDB's own repair does it, on symlinks in a temporary directory, so no file changes.

use std::collections::BTreeSet;
use std::os::unix::fs::symlink;
use std::path::Path;

use bytes::Bytes;
use rocksdb::{DB, ReadOptions};
use tempfile::TempDir;

use crate::error::{Context, Error, ErrorKind, Result};
use crate::store::database::rocks::{Caching, Family, Rocks, options};
use crate::store::database::view::View;
use crate::store::disk::dir::RepoDir;
use crate::store::disk::marker::Format;
use crate::store::index::GroupNo;

/// Above the numbers of the files that `seed` makes.
const FIRST_LINK_NUMBER: usize = 1000;

/// The rows of every table file and log that can be read. The groups in blob files are not there.
pub(in crate::store) struct Salvaged {
    pub view: View,
    _folder: TempDir,
}

impl Salvaged {
    pub fn of(dir: &RepoDir) -> Result<Self> {
        let action = || "cannot read what is left of the database";
        let folder = tempfile::tempdir().context(action)?;
        seed(folder.path()).context(action)?;
        let mut names = dir.list("db")?;
        // By number, which is the order in which the logs were written.
        names.sort_by_key(|name| name.split('.').next().map(str::len));
        for (number, name) in (FIRST_LINK_NUMBER..).zip(&names) {
            if let Some((_, kind @ ("sst" | "log"))) = name.split_once('.') {
                let link = folder.path().join(format!("{number:06}.{kind}"));
                symlink(dir.file("db").join(name), link).context(action)?;
            }
        }
        DB::repair(&options()?, folder.path()).map_err(Error::failed).context(action)?;
        let rocks = Rocks::open(folder.path(), Format::One, Caching::None)?;
        Ok(Self { view: View::of(rocks), _folder: folder })
    }
}

/// Makes a table file for each family. The repair learns of families only from such files, and
/// would drop the part of a log that is for any other.
fn seed(path: &Path) -> Result<()> {
    let mut options = options()?;
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    let families = ["default", "objects", "groups"];
    let seeded = DB::open_cf(&options, path, families).and_then(|database| {
        for family in families.iter().filter_map(|name| database.cf_handle(name)) {
            database.delete_cf(family, [])?;
            database.flush_cf(family)?;
        }
        Ok(())
    });
    seeded.map_err(Error::failed)
}

/// Gives `visit` each group that the database can read. `in_blob_files` are those that it may not.
pub(in crate::store) fn visit_groups(
    view: &View,
    in_blob_files: &BTreeSet<GroupNo>,
    visit: &mut dyn FnMut(GroupNo, Bytes) -> Result<()>,
) -> Result<()> {
    let mut cursor = view.rocks.cursor(Family::Groups, ReadOptions::default())?;
    let mut next = GroupNo(0);
    cursor.seek(None, false);
    loop {
        match cursor.row() {
            Ok(None) => return Ok(()),
            Ok(Some((key, stored))) => {
                if let Ok(number) = GroupNo::from_key(key) {
                    visit(number, Bytes::copy_from_slice(stored))?;
                    next = GroupNo(number.0.saturating_add(1));
                }
                cursor.step(false);
            }
            // The cursor does not say which key it failed at, so the following ones are tried.
            Err(error) if error.kind() == ErrorKind::Damage => {
                let Some(step) = next_to_try(view, next, in_blob_files) else { return Ok(()) };
                next = step;
                cursor.seek(Some(&next.key()), false);
            }
            Err(error) => return Err(error),
        }
    }
}

/// The number after the first group from `failed` on that is known to exist.
fn next_to_try(view: &View, failed: GroupNo, in_blob_files: &BTreeSet<GroupNo>) -> Option<GroupNo> {
    let row = view.scan(crate::store::tables::Table::Groups).starting_at(&failed.key()).next();
    let listed = row.and_then(|row| GroupNo::from_key(&row.ok()?.0).ok());
    let first = in_blob_files.range(failed..).next().copied().into_iter().chain(listed).min()?;
    first.0.checked_add(1).map(GroupNo)
}
