//! `at/`: any moment, as an unlisted symlink to the revision that the branch had then.

use super::node::{Folder, Lister, Scope, ViewNode};
use crate::error::Result;
use crate::object::Name;

pub(super) struct At;

impl Folder for At {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        let revision = scope.resolve(&[b"@", name.as_bytes()].concat())?;
        Ok(revision.map(|revision| scope.link_from(1, revision.number, revision.time)))
    }

    fn list(&self, _: &Scope, _: u64, _: &mut Lister) -> Result<()> {
        Ok(())
    }
}
