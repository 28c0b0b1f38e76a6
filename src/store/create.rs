//! The files of a new repository.

use std::sync::Arc;

use super::blob::appender::reserve_for;
use super::database::draft::Draft;
use super::database::open::{Database, Replaced};
use super::disk::dir::RepoDir;
use super::disk::room::{Claim, Room};
use crate::error::{Error, Result};

/// Fills an empty directory. The markers come last, so a repository that has one is whole.
pub(super) fn populate(dir: &Arc<RepoDir>) -> Result<()> {
    let room = Room::new(dir.clone());
    let mut claim = Claim::new(&room);
    claim.set(reserve_for(0));
    room.fill()?;
    let database = Database::unavailable(dir, &room, Error::failed("it is being made"));
    let draft = Draft::in_repository(dir, &room)?;
    let write_marker = || dir.write_marker(dir.marker());
    database.install(
        &database.lock_index(),
        &draft.database,
        None,
        Replaced::default(),
        write_marker,
    )
}
