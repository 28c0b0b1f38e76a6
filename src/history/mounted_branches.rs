//! Which branch is mounted for writing where, so that `unmount` can commit it after a crash.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::refs::RefName;
use crate::error::Result;
use crate::store::{Batch, Durability, Store, Table};

/// The branch of each mount point. A change survives a kill at once, and a power cut only after
/// the next durable write.
pub(crate) struct MountedBranches<'a>(pub &'a Store);

impl MountedBranches<'_> {
    pub fn get(&self, point: &Path) -> Result<Option<RefName>> {
        let name = self.0.get_raw(Table::State, &key(point))?;
        name.map(|name| RefName::from_key(&name)).transpose()
    }

    pub fn set(&self, point: &Path, branch: &RefName) -> Result<()> {
        let mut batch = Batch::default();
        batch.put(Table::State, &key(point), branch.key());
        self.0.write(batch, Durability::Kill)
    }

    pub fn remove(&self, point: &Path) -> Result<()> {
        let mut batch = Batch::default();
        batch.delete(Table::State, &key(point));
        self.0.write(batch, Durability::Kill)
    }
}

fn key(point: &Path) -> Vec<u8> {
    [b"mount ", point.as_os_str().as_bytes()].concat()
}
