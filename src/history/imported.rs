//! What became of a Git commit that was imported earlier.

use super::{History, Revision};
use crate::error::Result;
use crate::object::{CommitId, Id};
use crate::store::Table;

pub(crate) enum Imported {
    Kept(Revision),
    /// Its objects may be gone, but children can still name it as their parent.
    Forgotten(CommitId),
}

impl History {
    pub fn imported(&self, git_id: Id) -> Result<Option<Imported>> {
        let Some(number) = self.number_of_git(git_id)? else { return Ok(None) };
        if let Some(revision) = self.find(number)? {
            return Ok(Some(Imported::Kept(revision)));
        }
        Ok(self.record(Table::Forgotten, number)?.map(|gone| Imported::Forgotten(gone.id)))
    }
}
