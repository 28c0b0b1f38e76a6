//! `revs/`: every revision by number, and any other name of one as an unlisted symlink.

use super::node::{Folder, Freshness, Lister, Node, Scope};
use crate::error::Result;
use crate::history::RevNo;
use crate::object::Name;

pub(super) struct Revs;

impl Folder for Revs {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<Node>> {
        Ok(scope.resolve(name.as_bytes())?.map(|revision| {
            let is_number = name.as_bytes() == revision.number.to_string().as_bytes();
            if is_number { Node::Revision(revision) } else { Node::link_to("", &revision) }
        }))
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        let first = RevNo(u32::try_from(offset + 1).unwrap_or(u32::MAX));
        for revision in scope.history().revisions_from(first) {
            let revision = revision?;
            let number = revision.number;
            if !add(number.0.into(), &Name::new(number.to_string())?, Node::Revision(revision))? {
                break;
            }
        }
        Ok(())
    }

    fn freshness(&self) -> Freshness {
        Freshness::Notified
    }
}
