//! The top of the mount.

use super::at::At;
use super::catalog::CatalogFolder;
use super::changes::Changes;
use super::dates::Dates;
use super::history::PathHistory;
use super::info::Info;
use super::node::{Folder, Freshness, Lister, Node, Scope, find_among, list_all};
use super::refs::{RefKind, Refs};
use super::revs::Revs;
use crate::error::Result;
use crate::object::{Name, Time, TreePath};

pub(super) struct Root;

impl Root {
    fn entries(scope: &Scope) -> Result<Vec<(Name, Node)>> {
        let mut entries = vec![
            ("work", Node::Work),
            ("revs", Node::folder(Revs)),
            ("branches", Node::folder(Refs::all(RefKind::Branch))),
            ("tags", Node::folder(Refs::all(RefKind::Tag))),
            ("dates", Node::folder(Dates)),
            ("at", Node::folder(At)),
            ("history", Node::folder(PathHistory(TreePath::root()))),
            ("changes", Node::folder(Changes)),
            ("info", Node::folder(Info)),
            ("catalog", Node::folder(CatalogFolder::default())),
        ];
        // With `--root`, what is at the top of the mount cannot have a second name here.
        let is_top = |name: &str| scope.top.path.as_bytes() == name.as_bytes();
        entries.retain(|(name, _)| *name != "work" || scope.top.work.is_none() || is_top(name));
        for (_, node) in entries.iter_mut().filter(|(name, _)| is_top(name)) {
            *node = Node::symlink("..", Time::default());
        }
        // Last, so that the other offsets are the same before and after the first revision.
        entries.extend(scope.head()?.map(|head| ("latest", Node::link_to("revs/", &head))));
        entries.into_iter().map(|(name, node)| Ok((Name::new(name)?, node))).collect()
    }
}

impl Folder for Root {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<Node>> {
        Ok(find_among(Self::entries(scope)?, name))
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        list_all(Self::entries(scope)?, offset, add)
    }

    fn freshness(&self) -> Freshness {
        Freshness::Notified
    }
}
