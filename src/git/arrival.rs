//! The last step of an import: branches and tags, none of which may displace anything local.

use std::collections::BTreeSet;

use bytes::Bytes;

use crate::error::{Error, ErrorKind, Result};
use crate::history::{History, Imported, RefKind, RefName, RevNo, Revision, Tag, Transaction};
use crate::object::{Id, quote};
use crate::progress::Progress;
use crate::store::Durability;
use crate::work::Branches;

pub(in crate::git) const BRANCHES: &str = "refs/heads/";
pub(in crate::git) const TAGS: &str = "refs/tags/";
pub(super) const REMOTES: &str = "refs/remotes/";
/// The branch for a `HEAD` that is on none.
pub(in crate::git) const DETACHED: &str = "refs/heads/detached-head";

/// How many names are tried for one reference.
const MAX_NAMES: u32 = 1000;

/// A reference as the source has it.
pub(in crate::git) struct SourceRef {
    /// In full, as in `refs/heads/main`.
    pub name: Vec<u8>,
    pub commit: Id,
    pub annotations: Vec<Bytes>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct ImportOptions {
    /// Whether `refs/remotes/origin/x` becomes the branch `origin/x`.
    pub remotes: bool,
}

impl ImportOptions {
    /// The kind and the short name for a reference, if it is of a kind that is imported.
    pub(in crate::git) fn place(self, name: &[u8]) -> Option<(RefKind, &[u8])> {
        let under = |prefix: &str| name.strip_prefix(prefix.as_bytes());
        let branch = under(BRANCHES).or(under(REMOTES).filter(|_| self.remotes));
        branch.map(|name| (RefKind::Branch, name)).or(under(TAGS).map(|name| (RefKind::Tag, name)))
    }
}

#[derive(Default)]
pub(crate) struct ImportReport {
    /// How many revisions were added.
    pub revisions: u64,
    /// The branches and the tags that were made or moved.
    pub branches: Vec<Arrival>,
    pub tags: Vec<Arrival>,
    /// The name here of the branch that the source had checked out, or of its likeliest one.
    pub head: Option<RefName>,
}

#[derive(serde::Serialize)]
pub(crate) struct Arrival {
    pub name: RefName,
    /// Its name in the source.
    pub source: RefName,
    pub number: RevNo,
    pub renamed_because: Option<String>,
}

enum Attempt {
    Moved,
    /// The name already has this revision, or a descendant of it.
    Current,
    Refused(String),
}

pub(in crate::git) struct Arrivals<'a> {
    pub branches: &'a Branches,
    pub progress: &'a dyn Progress,
    pub options: ImportOptions,
}

impl Arrivals<'_> {
    /// Sets the references, whose commits must all have been recorded.
    pub fn settle(
        &self,
        refs: Vec<SourceRef>,
        head: Option<&[u8]>,
        revisions: u64,
    ) -> Result<ImportReport> {
        let mut report = ImportReport { revisions, ..ImportReport::default() };
        let (mut tags, mut heads) = (Vec::new(), Vec::new());
        for source in refs {
            let Some((kind, name, revision)) = self.vet(&source)? else { continue };
            if kind == RefKind::Tag {
                tags.push((name, Tag { target: revision.number, annotations: source.annotations }));
                continue;
            }
            let attempt = |name: &RefName| self.try_branch(name, &revision);
            let here = find_name(&name, revision.number, &mut report.branches, attempt)?;
            let usual =
                ["main", "master", "trunk"].iter().position(|usual| *usual == name.as_str());
            heads.push((head != Some(&source.name[..]), usual.unwrap_or(usize::MAX), here));
        }
        report.head = heads.into_iter().min().map(|(_, _, name)| name);
        self.set_tags(tags, &mut report.tags)?;
        Ok(report)
    }

    fn vet(&self, source: &SourceRef) -> Result<Option<(RefKind, RefName, Revision)>> {
        let Some((kind, short)) = self.options.place(&source.name) else { return Ok(None) };
        let leave_out = |why: String| {
            self.progress.warn(&format!("{} is left out: {why}", quote(&source.name)));
            Ok(None)
        };
        let Some(Imported::Kept(revision)) = self.branches.history.imported(source.commit)? else {
            return leave_out(
                "its revision has been forgotten, or rewritten by a purge".to_owned(),
            );
        };
        let text = str::from_utf8(short).map_err(|_| Error::failed("its name is not UTF-8"));
        match text.and_then(RefName::new) {
            Ok(name) => Ok(Some((kind, name, revision))),
            Err(error) => leave_out(format!("{error}; its commit is revision {}", revision.number)),
        }
    }

    fn try_branch(&self, name: &RefName, target: &Revision) -> Result<Attempt> {
        let history = &self.branches.history;
        let head = history.head(name)?.map(|head| head.number);
        match head {
            Some(head) if history.is_ancestor(target.number, head)? => return Ok(Attempt::Current),
            Some(head) if !history.is_ancestor(head, target.number)? => {
                return Ok(Attempt::Refused("the one here has diverged from it".to_owned()));
            }
            _ => {}
        }
        if let Some(other) = history.nested_with(RefKind::Branch, name)? {
            return Ok(nesting(&other));
        }
        match self.branches.advance(name, head, target, self.progress) {
            Err(error) if error.kind() == ErrorKind::PendingEdits => {
                Ok(Attempt::Refused(error.to_string()))
            }
            outcome => outcome.map(|()| Attempt::Moved),
        }
    }

    /// Sets the tags in one transaction.
    fn set_tags(&self, tags: Vec<(RefName, Tag)>, moved: &mut Vec<Arrival>) -> Result<()> {
        let history = &self.branches.history;
        let (mut transaction, mut pending) = (Transaction::begin(history)?, BTreeSet::new());
        for (source, tag) in tags {
            // It may have been forgotten since it was looked up.
            history.revision(tag.target)?;
            find_name(&source, tag.target, moved, |name| {
                let attempt = try_tag(history, &pending, name, &tag)?;
                if matches!(attempt, Attempt::Moved) {
                    transaction.set_tag(name, &tag)?;
                    pending.insert(name.as_str().to_owned());
                }
                Ok(attempt)
            })?;
        }
        transaction.commit_if_any(Durability::PowerLoss)
    }
}

/// Tries `NAME`, `imported/NAME`, `imported-2/NAME` and so on, and returns the one that took.
fn find_name(
    source: &RefName,
    number: RevNo,
    moved: &mut Vec<Arrival>,
    mut attempt: impl FnMut(&RefName) -> Result<Attempt>,
) -> Result<RefName> {
    let mut renamed_because = None;
    for index in 0..MAX_NAMES {
        let name = match index {
            0 => source.clone(),
            1 => RefName::new(&format!("imported/{source}"))?,
            _ => RefName::new(&format!("imported-{index}/{source}"))?,
        };
        match attempt(&name)? {
            Attempt::Refused(why) => _ = renamed_because.get_or_insert(why),
            Attempt::Current => return Ok(name),
            Attempt::Moved => {
                let source = source.clone();
                moved.push(Arrival { name: name.clone(), source, number, renamed_because });
                return Ok(name);
            }
        }
    }
    Err(Error::failed(format!("no name is free for {source}"))
        .with_hint("delete some of those that start with `imported`"))
}

/// `pending` has the names that the open transaction has set, which `history` does not show yet.
fn try_tag(
    history: &History,
    pending: &BTreeSet<String>,
    name: &RefName,
    tag: &Tag,
) -> Result<Attempt> {
    let (text, below) = (name.as_str(), format!("{name}/"));
    let mut above = text.match_indices('/').map(|(end, _)| &text[..end]).chain([text]);
    let inside = pending.range(below.clone()..).next().filter(|other| other.starts_with(&below));
    if let Some(other) = above.find_map(|above| pending.get(above)).or(inside) {
        return Ok(nesting(other));
    }
    Ok(match history.tag(name)? {
        Some(here) if here.target != tag.target => {
            Attempt::Refused(format!("the one here names revision {}", here.target))
        }
        Some(here) if here == *tag || tag.annotations.is_empty() => Attempt::Current,
        Some(here) if here.annotations.is_empty() => Attempt::Moved,
        Some(_) => Attempt::Refused("the one here has another annotation".to_owned()),
        None => history.nested_with(RefKind::Tag, name)?.map_or(Attempt::Moved, |o| nesting(&o)),
    })
}

fn nesting(other: &dyn std::fmt::Display) -> Attempt {
    Attempt::Refused(format!("it cannot exist beside {other}"))
}
