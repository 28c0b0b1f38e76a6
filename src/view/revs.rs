//! `revs/`: every revision by number, and any other name of one as an unlisted symlink.

use super::node::{Folder, Freshness, Lister, Scope, ViewNode};
use super::refs::has_any_below;
use crate::error::Result;
use crate::history::{RefKind, RevNo, Revision};
use crate::object::Name;

pub(super) struct Revs;

impl Revs {
    /// Lists the revisions after `offset` by their numbers, for any folder that has one entry each.
    pub fn each(
        scope: &Scope,
        offset: u64,
        add: &mut dyn FnMut(u64, &Name, Revision) -> Result<bool>,
    ) -> Result<()> {
        let first = RevNo(u32::try_from(offset + 1).unwrap_or(u32::MAX));
        for revision in scope.history().revisions_from(first) {
            let revision = revision?;
            let number = revision.number;
            if !add(number.0.into(), &Name::new(number.to_string())?, revision)? {
                break;
            }
        }
        Ok(())
    }
}

impl Folder for Revs {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        NameStart(String::new()).lookup(scope, name)
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        Self::each(scope, offset, &mut |next, name, revision| {
            add(next, name, ViewNode::Revision(revision))
        })
    }

    fn freshness(&self) -> Freshness {
        Freshness::Notified
    }
}

/// What comes before the last part of a name with slashes, such as the `fix/` of `fix/typo~2`.
struct NameStart(String);

impl Folder for NameStart {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        let Ok(name) = str::from_utf8(name.as_bytes()) else { return Ok(None) };
        let whole = format!("{}{name}", self.0);
        Ok(match scope.resolve(whole.as_bytes())? {
            Some(revision) if whole == revision.number.to_string() => {
                Some(ViewNode::Revision(revision))
            }
            Some(revision) => {
                Some(ViewNode::link_to(&"../".repeat(self.0.matches('/').count()), &revision))
            }
            None => {
                let goes_on = |kind: RefKind| has_any_below(scope, kind, &whole);
                let is_start = goes_on(RefKind::Tag)? || goes_on(RefKind::Branch)?;
                is_start.then(|| ViewNode::folder(Self(whole + "/")))
            }
        })
    }

    fn list(&self, _: &Scope, _: u64, _: &mut Lister) -> Result<()> {
        Ok(())
    }

    fn freshness(&self) -> Freshness {
        Freshness::Fleeting
    }
}
