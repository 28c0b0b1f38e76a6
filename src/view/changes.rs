//! `changes/`: only what differs between two revisions, as three trees and a patch.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::Write;
use std::sync::Arc;

use super::listings::{ChangeKind, ListedNode, Subject};
use super::node::{Document, Folder, Freshness, Lister, Scope, ViewNode, find_among, list_all};
use super::revs::Revs;
use crate::error::Result;
use crate::history::{
    Impact, PatchLine, Patcher, PathFilter, Revision, file_changes, find_renames,
};
use crate::object::{DirRef, Entry, Name, Time, with_stack};
use crate::progress::NoProgress;

/// The memory that it takes to remember whether a pair of directories holds changes.
const ANSWER_BYTES: usize = 128;

pub(super) struct Changes;

impl Folder for Changes {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        let name = name.as_bytes();
        let Some(dots) = name.windows(2).position(|pair| pair == b"..") else {
            return scope
                .resolve(name)?
                .map(|revision| RevisionPair::with_parent(scope, revision))
                .transpose();
        };
        let ends = scope.resolve(&name[..dots])?.zip(scope.resolve(&name[dots + 2..])?);
        Ok(ends.map(|(old, new)| ViewNode::folder(RevisionPair { old: Some(old), new })))
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        Revs::each(scope, offset, &mut |next, name, revision| {
            add(next, name, RevisionPair::with_parent(scope, revision)?)
        })
    }

    /// A patch holds every file, whatever its permissions.
    fn is_private(&self) -> bool {
        true
    }
}

/// The two revisions that are compared. As a folder it is `changes/N`, and as a document its patch.
#[derive(Clone)]
struct RevisionPair {
    old: Option<Revision>,
    new: Revision,
}

impl RevisionPair {
    /// The folder of what a revision changed, against its first parent.
    fn with_parent(scope: &Scope, new: Revision) -> Result<ViewNode> {
        Ok(ViewNode::folder(Self { old: scope.history().first_parent(&new)?, new }))
    }

    fn roots(&self, scope: &Scope) -> Result<(Option<Entry>, Entry)> {
        let old = self.old.as_ref().map(|old| scope.history().root(old));
        Ok((old.transpose()?, scope.history().root(&self.new)?))
    }

    fn entries(&self, scope: &Scope) -> Result<Vec<(Name, ViewNode)>> {
        let (old, new) = self.roots(scope)?;
        let old = old.and_then(|root| root.as_dir()).unwrap_or_else(DirRef::empty);
        let new = new.as_dir().unwrap_or_else(DirRef::empty);
        let time = self.new.time;
        let tree = |kind| ViewNode::folder(ChangedTree { kind, old, new, time });
        Ok(vec![
            (Name::new("added")?, tree(ChangeKind::Added)),
            (Name::new("modified")?, tree(ChangeKind::Modified)),
            (Name::new("removed")?, tree(ChangeKind::Removed)),
            (Name::new("patch")?, ViewNode::Document(Arc::new(self.clone()))),
        ])
    }
}

impl Folder for RevisionPair {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        Ok(find_among(self.entries(scope)?, name))
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        list_all(self.entries(scope)?, offset, add)
    }

    fn freshness(&self) -> Freshness {
        Freshness::Fixed(self.new.time)
    }

    /// A name may come to mean other revisions, and forgetting gives a revision another parent.
    fn version(&self) -> u64 {
        let ids = (self.old.as_ref().map(|old| old.id), self.new.id);
        BuildHasherDefault::<DefaultHasher>::new().hash_one(ids)
    }

    fn lasting_name(&self) -> Option<Name> {
        let old = self.old.as_ref().map(|old| format!("{}..", old.number)).unwrap_or_default();
        Name::new(format!("{old}{}", self.new.number)).ok()
    }
}

impl Document for RevisionPair {
    fn write(&self, scope: &Scope, out: &mut dyn Write) -> Result<()> {
        let source = &*scope.repo.store;
        let progress = &NoProgress;
        let changes = file_changes(source, self.roots(scope)?, &PathFilter::default(), progress)?;
        let patcher = Patcher { source, progress, with_binary: true };
        for change in find_renames(source, changes, progress)? {
            patcher.write(&change, &mut |kind, line| {
                // So the patch is empty exactly when Git would have nothing to apply.
                if kind != PatchLine::Note {
                    out.write_all(line)?;
                    out.write_all(b"\n")?;
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    fn mtime(&self) -> Time {
        self.new.time
    }
}

/// One part of what differs in a directory that both revisions have.
struct ChangedTree {
    kind: ChangeKind,
    old: DirRef,
    new: DirRef,
    time: Time,
}

impl ChangedTree {
    /// What this tree shows for a name that has these entries.
    fn node(
        &self,
        scope: &Scope,
        old: Option<Entry>,
        new: Option<Entry>,
    ) -> Result<Option<ViewNode>> {
        let is_modified = self.kind == ChangeKind::Modified
            && Impact::between(old.as_ref(), new.as_ref()) > Impact::Trivial;
        if let (Some(before), Some(after)) = (&old, &new) {
            match (before.as_dir(), after.as_dir()) {
                (Some(old), Some(new)) => {
                    let below = Self { old, new, ..*self };
                    let is_shown = is_modified || with_stack(|| below.holds_any(scope))?;
                    return Ok(is_shown.then(|| ViewNode::folder(below)));
                }
                (None, None) => return Ok(new.filter(|_| is_modified).map(ViewNode::Stored)),
                // A file that became a directory, or the reverse, is removed and added.
                _ => {}
            }
        }
        let shown = match self.kind {
            ChangeKind::Added => new,
            ChangeKind::Removed => old,
            ChangeKind::Modified => None,
        };
        Ok(shown.map(ViewNode::Stored))
    }

    fn entries(&self, scope: &Scope) -> impl Iterator<Item = Result<(Name, ViewNode)>> {
        let entry = move |step: Result<_>| {
            let (name, old, new): (Name, _, _) = step?;
            Ok(self.node(scope, old, new)?.map(|node| (name.detached(), node)))
        };
        self.old.compare(self.new, &*scope.repo.store).map(entry).filter_map(Result::transpose)
    }

    /// The answer is kept, or each step down a deep tree would search all the rest of it again.
    fn holds_any(&self, scope: &Scope) -> Result<bool> {
        let known = &scope.listings.holds_changes;
        let key = (self.kind, self.old.id, self.new.id);
        if let Some(answer) = known.get(&key) {
            return Ok(answer);
        }
        let answer = self.entries(scope).next().transpose()?.is_some();
        known.insert(key, answer, ANSWER_BYTES);
        Ok(answer)
    }
}

impl Folder for ChangedTree {
    fn lookup(&self, scope: &Scope, name: &Name) -> Result<Option<ViewNode>> {
        let old = self.old.get(&*scope.repo.store, name.as_bytes())?;
        let new = self.new.get(&*scope.repo.store, name.as_bytes())?;
        self.node(scope, old, new)
    }

    fn list(&self, scope: &Scope, offset: u64, add: &mut Lister) -> Result<()> {
        let numbered = || {
            let mut entries = Vec::new();
            for (offset, entry) in (1..).zip(self.entries(scope)) {
                let (name, node) = entry?;
                entries.push(ListedNode { offset, name, node });
            }
            Ok(entries)
        };
        let subject = Subject::Changes(self.kind, self.old.id, self.new.id, self.time);
        scope.listings.get(subject, numbered)?.list(offset, add)
    }

    fn freshness(&self) -> Freshness {
        Freshness::Fixed(self.time)
    }
}
