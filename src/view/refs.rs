//! `branches/` and `tags/`: symlinks into `revs/`. A name with slashes nests.

use std::collections::BTreeMap;

use super::listings::Subject;
use super::node::{Folder, Lister, Node, Scope};
use crate::error::Result;
use crate::history::{RefName, RevNo};
use crate::object::Name;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum RefKind {
    Branch,
    Tag,
}

type Targets<'a> = Box<dyn Iterator<Item = Result<(RefName, RevNo)>> + 'a>;

impl RefKind {
    /// The references whose names start with `prefix`, in order.
    fn starting_with<'a>(self, scope: &'a Scope, prefix: &str) -> Targets<'a> {
        let history = scope.history();
        match self {
            Self::Branch => Box::new(history.branches(prefix)),
            Self::Tag => {
                Box::new(history.tags(prefix).map(|row| row.map(|(name, tag)| (name, tag.target))))
            }
        }
    }

    /// Whether any name begins with `name` and a slash.
    pub fn has_any_in(self, scope: &Scope, name: &str) -> Result<bool> {
        Ok(self.starting_with(scope, &format!("{name}/")).next().transpose()?.is_some())
    }
}

pub(super) struct Refs {
    kind: RefKind,
    /// Empty, or the names above with a slash after each.
    prefix: String,
}

impl Refs {
    pub fn all(kind: RefKind) -> Self {
        Self { kind, prefix: String::new() }
    }

    /// The link to `target`, or without one the folder of the names that go on from `name`.
    fn node(&self, scope: &Scope, name: &str, target: Option<RevNo>) -> Result<Node> {
        let Some(target) = target else {
            return Ok(Node::folder(Self {
                kind: self.kind,
                prefix: format!("{}{name}/", self.prefix),
            }));
        };
        let (depth, time) =
            (1 + self.prefix.matches('/').count(), scope.history().revision(target)?.time);
        Ok(scope.link_from(depth, target, time))
    }

    fn entries(&self, scope: &Scope) -> Result<Vec<(u64, Name, Node)>> {
        let mut targets = BTreeMap::new();
        for row in self.kind.starting_with(scope, &self.prefix) {
            let (name, target) = row?;
            let rest = &name.as_str()[self.prefix.len()..];
            let (first, target) =
                rest.split_once('/').map_or((rest, Some(target)), |(dir, _)| (dir, None));
            targets.entry(first.to_owned()).or_insert(target);
        }
        let entry = |(text, target): (String, _)| {
            let name = Name::new(&text)?;
            Ok((scope.listings.offset_of(&name), name, self.node(scope, &text, target)?))
        };
        targets.into_iter().map(entry).collect()
    }
}

impl Folder for Refs {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<Node>> {
        let Ok(name) = str::from_utf8(name.as_bytes()) else { return Ok(None) };
        let whole = format!("{}{name}", self.prefix);
        let first = self.kind.starting_with(scope, &whole).next().transpose()?;
        let target = first.filter(|(first, _)| first.as_str() == whole).map(|(_, target)| target);
        if target.is_none() && !self.kind.has_any_in(scope, &whole)? {
            return Ok(None);
        }
        self.node(scope, name, target).map(Some)
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        let subject = Subject::Refs(self.kind, self.prefix.clone(), scope.history().changed());
        scope.listings.get(subject, || self.entries(scope))?.list(offset, add)
    }
}
