//! `branches/` and `tags/`: symlinks into `revs/`. A name with slashes nests.

use std::collections::BTreeMap;

use super::listings::{ListedNode, Listings, Subject};
use super::node::{Folder, Lister, Scope, ViewNode};
use crate::error::Result;
use crate::history::{RefKind, RefName, RevNo};
use crate::object::Name;

type Targets<'a> = Box<dyn Iterator<Item = Result<(RefName, RevNo)>> + 'a>;

/// The references whose names start with `prefix`, in order.
fn starting_with<'a>(scope: &'a Scope, kind: RefKind, prefix: &str) -> Targets<'a> {
    let history = scope.history();
    match kind {
        RefKind::Branch => Box::new(history.branches(prefix)),
        RefKind::Tag => {
            Box::new(history.tags(prefix).map(|row| row.map(|(name, tag)| (name, tag.target))))
        }
    }
}

/// Whether any name begins with `name` and a slash.
pub(super) fn has_any_below(scope: &Scope, kind: RefKind, name: &str) -> Result<bool> {
    Ok(starting_with(scope, kind, &format!("{name}/")).next().transpose()?.is_some())
}

pub(super) struct RefFolder {
    kind: RefKind,
    /// Empty, or the names above with a slash after each.
    prefix: String,
}

impl RefFolder {
    pub fn all(kind: RefKind) -> Self {
        Self { kind, prefix: String::new() }
    }

    /// The link to `target`, or without one the folder of the names that go on from `name`.
    fn node(&self, scope: &Scope, name: &str, target: Option<RevNo>) -> Result<ViewNode> {
        let Some(target) = target else {
            return Ok(ViewNode::folder(Self {
                kind: self.kind,
                prefix: format!("{}{name}/", self.prefix),
            }));
        };
        let depth = 1 + self.prefix.matches('/').count();
        let time = scope.history().revision(target)?.time;
        Ok(scope.link_from(depth, target, time))
    }

    fn entries(&self, scope: &Scope) -> Result<Vec<ListedNode>> {
        let mut targets = BTreeMap::new();
        for row in starting_with(scope, self.kind, &self.prefix) {
            let (name, target) = row?;
            let rest = &name.as_str()[self.prefix.len()..];
            match rest.split_once('/') {
                Some((dir, _)) => targets.entry(dir.to_owned()).or_insert(None),
                None => targets.entry(rest.to_owned()).or_insert(Some(target)),
            };
        }
        let mut entries = Vec::new();
        for (text, target) in targets {
            let name = Name::new(&text)?;
            let node = self.node(scope, &text, target)?;
            entries.push(ListedNode { offset: Listings::offset_of(&name), name, node });
        }
        Ok(entries)
    }
}

impl Folder for RefFolder {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        let Ok(name) = str::from_utf8(name.as_bytes()) else { return Ok(None) };
        let whole = format!("{}{name}", self.prefix);
        let first = starting_with(scope, self.kind, &whole).next().transpose()?;
        let target = first.filter(|(first, _)| first.as_str() == whole).map(|(_, target)| target);
        if target.is_none() && !has_any_below(scope, self.kind, &whole)? {
            return Ok(None);
        }
        self.node(scope, name, target).map(Some)
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        let changed = scope.history().changed();
        let subject = match self.kind {
            RefKind::Branch => Subject::Branches(self.prefix.clone(), changed),
            RefKind::Tag => Subject::Tags(self.prefix.clone(), changed),
        };
        scope.listings.get(subject, || self.entries(scope))?.list(offset, add)
    }
}
