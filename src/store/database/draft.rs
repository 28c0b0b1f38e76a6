//! An index that is being built, for a new repository, an upgrade or a repair.

use std::sync::Arc;

use tempfile::TempDir;

use super::NEW_INDEX_DIR;
use super::open::Database;
use crate::error::{Context, Result};
use crate::store::disk::dir::RepoDir;
use crate::store::disk::room::{Purpose, Room};
use crate::store::tables::{Batch, Durability};

/// Dropping it deletes its files, unless it has been installed.
pub(in crate::store) struct Draft {
    pub database: Arc<Database>,
    place: DraftPlace,
}

enum DraftPlace {
    Repository(Arc<RepoDir>),
    Elsewhere { _folder: TempDir },
}

impl Draft {
    /// One that can be installed.
    pub fn in_repository(dir: &Arc<RepoDir>, room: &Arc<Room>) -> Result<Self> {
        dir.remove_folder(NEW_INDEX_DIR)?;
        // RocksDB's crate would report a failure to make it with no errno.
        std::fs::create_dir(dir.file(NEW_INDEX_DIR)).context(|| NEW_INDEX_DIR)?;
        let database = Database::draft(dir, room, &dir.file(NEW_INDEX_DIR))?;
        Ok(Self { database, place: DraftPlace::Repository(dir.clone()) })
    }

    /// One that leaves the repository as it is.
    pub fn in_temp_dir(dir: &Arc<RepoDir>, room: &Arc<Room>) -> Result<Self> {
        let folder = tempfile::tempdir().context(|| "cannot make a temporary directory")?;
        let database = Database::draft(dir, room, folder.path())?;
        Ok(Self { database, place: DraftPlace::Elsewhere { _folder: folder } })
    }

    pub fn write(&self, batch: Batch) -> Result<()> {
        self.database.write(batch, Durability::Kill, Purpose::Recording)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // It may be absorbing in the background.
        let _lock = self.database.lock_index();
        if let DraftPlace::Repository(dir) = &self.place {
            // What stays is replaced by the next draft.
            _ = dir.remove_folder(NEW_INDEX_DIR);
        }
    }
}
