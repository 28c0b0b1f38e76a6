//! The top of the mount, which names each of its folders.

use super::at::At;
use super::catalog::CatalogFolder;
use super::changes::Changes;
use super::dates::Dates;
use super::history::PathHistory;
use super::info::Info;
use super::node::{Folder, Freshness, Lister, Scope, ViewNode, find_among, list_all};
use super::refs::RefFolder;
use super::revs::Revs;
use crate::error::Result;
use crate::history::RefKind;
use crate::object::{Name, Time, TreePath};

pub(super) struct Root;

impl Root {
    fn entries(scope: &Scope) -> Result<Vec<(Name, ViewNode)>> {
        let mut entries = vec![
            ("work", ViewNode::Work),
            ("revs", ViewNode::folder(Revs)),
            ("branches", ViewNode::folder(RefFolder::all(RefKind::Branch))),
            ("tags", ViewNode::folder(RefFolder::all(RefKind::Tag))),
            ("dates", ViewNode::folder(Dates)),
            ("at", ViewNode::folder(At)),
            ("history", ViewNode::folder(PathHistory(TreePath::root()))),
            ("changes", ViewNode::folder(Changes)),
            ("info", ViewNode::folder(Info)),
            ("catalog", ViewNode::folder(CatalogFolder::default())),
        ];
        // With `--root`, what is at the top of the mount cannot have a second name here.
        let is_top = |name: &str| scope.top.path.as_bytes() == name.as_bytes();
        entries.retain(|(name, _)| *name != "work" || scope.top.work().is_none() || is_top(name));
        for (_, node) in entries.iter_mut().filter(|(name, _)| is_top(name)) {
            *node = ViewNode::symlink("..", Time::default());
        }
        // Last, so that the other offsets are the same before and after the first revision.
        if let Some(head) = scope.head()? {
            entries.push(("latest", ViewNode::link_to("revs/", &head)));
        }
        entries.into_iter().map(|(name, node)| Ok((Name::new(name)?, node))).collect()
    }
}

impl Folder for Root {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        Ok(find_among(Self::entries(scope)?, name))
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        list_all(Self::entries(scope)?, offset, add)
    }

    fn freshness(&self) -> Freshness {
        Freshness::Notified
    }
}

/// Takes the place of `Root` in a fast mount.
pub(super) struct NoHistory;

impl Folder for NoHistory {
    fn lookup(&self, _: &Scope, _: &Name) -> Result<Option<ViewNode>> {
        Ok(None)
    }

    fn list(&self, _: &Scope, _: u64, _: &mut Lister) -> Result<()> {
        Ok(())
    }

    fn freshness(&self) -> Freshness {
        Freshness::Notified
    }
}
