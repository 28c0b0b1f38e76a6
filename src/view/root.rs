//! The top of the mount.

use super::catalog::CatalogFolder;
use super::info::Info;
use super::node::{Folder, Freshness, Lister, Node, Scope, list_all};
use super::revs::Revs;
use crate::error::Result;
use crate::object::Name;

pub(super) struct Root;

impl Root {
    fn entries(scope: &Scope) -> Result<Vec<(Name, Node)>> {
        let mut entries = vec![("work", Node::Work), ("revs", Node::folder(Revs))];
        entries.push(("info", Node::folder(Info)));
        entries.push(("catalog", Node::folder(CatalogFolder::default())));
        // Last, so that the other offsets are the same before and after the first revision.
        entries.extend(scope.head()?.map(|head| ("latest", Node::link_to("revs/", &head))));
        entries.into_iter().map(|(name, node)| Ok((Name::new(name)?, node))).collect()
    }
}

impl Folder for Root {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<Node>> {
        Ok(Self::entries(scope)?.into_iter().find(|entry| entry.0 == *name).map(|entry| entry.1))
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        list_all(Self::entries(scope)?, offset, add)
    }

    fn freshness(&self) -> Freshness {
        Freshness::Notified
    }
}
