//! What every export does: choosing the references and revisions, and keeping track of ids.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use gix::bstr::ByteSlice;

use super::{BRANCHES, GitKind, GitTag, TAGS};
use crate::error::{Error, Result};
use crate::history::{History, RefName, RevNo, Revision};
use crate::object::{Commit, Id};
use crate::progress::Progress;

#[derive(Default, serde::Serialize)]
pub(crate) struct ExportReport {
    pub commits: u64,
    pub branches: u64,
    pub tags: u64,
    /// Imported commits and annotated tags that do not come out with the ids that they had.
    pub changed_commits: u64,
    pub changed_tags: u64,
    /// References that Git has with other contents, and that were left so.
    pub refused: Vec<String>,
}

pub(in crate::git) struct ExportRef {
    /// In full, as in `refs/heads/main`.
    pub name: String,
    pub target: RevNo,
    pub annotations: Vec<Bytes>,
}

impl ExportRef {
    pub fn is_branch(&self) -> bool {
        self.name.starts_with(BRANCHES)
    }

    /// The outermost tag object, made over to name the commit `target` directly.
    pub fn retagged(&self, target: Id) -> Result<Option<GitTag>> {
        let Some(outermost) = self.annotations.first() else { return Ok(None) };
        let mut tag = GitTag::parse(outermost)?;
        let name = self.name.strip_prefix(TAGS).unwrap_or(&self.name);
        if tag.target != target || tag.name != name {
            let signature = tag.message.rfind("\n-----BEGIN ");
            tag.message.truncate(signature.map_or(usize::MAX, |at| at + 1));
        }
        let (name, tagger) = (name.to_owned().into(), tag.tagger.map(|tagger| tagger.tidied()));
        Ok(Some(GitTag { target, name, tagger, message: tag.message }))
    }
}

/// How a revision is reached. The least claim decides which reference it is said to be on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Claim {
    FirstParents,
    Merged,
    Tagged,
}

/// All that the branches and tags reach.
pub(in crate::git) struct Plan {
    /// The current branch first, then the other branches, then the tags.
    pub refs: Vec<ExportRef>,
    /// Oldest first, each with the index of a reference that reaches it.
    pub revisions: Vec<(Revision, usize)>,
}

impl Plan {
    pub fn new(history: &History, current: &RefName, progress: &dyn Progress) -> Result<Self> {
        let refs = named_for_git(all_refs(history, current)?, progress);
        if refs.is_empty() {
            return Err(Error::failed("there is no branch or tag to export")
                .with_hint("make a revision with `revfs snapshot`"));
        }
        let mut claims = HashMap::new();
        let claim = |claims: &mut HashMap<_, (Claim, usize)>, number, claim| {
            claims.entry(number).and_modify(|held| *held = (*held).min(claim)).or_insert(claim);
        };
        for (index, tip) in refs.iter().enumerate() {
            let kind = if tip.is_branch() { Claim::FirstParents } else { Claim::Tagged };
            claim(&mut claims, tip.target, (kind, index));
        }
        let mut revisions = Vec::new();
        for revision in history.revisions_back_from(RevNo::MAX) {
            let revision = revision?;
            let Some((kind, index)) = claims.remove(&revision.number) else { continue };
            for (position, parent) in revision.parents.iter().enumerate() {
                let kind = if position == 0 { kind } else { kind.max(Claim::Merged) };
                claim(&mut claims, *parent, (kind, index));
            }
            revisions.push((revision, index));
        }
        if let Some(number) = claims.keys().next() {
            let message = format!("revision {number} was forgotten during the export");
            return Err(Error::failed(message).with_hint("export again"));
        }
        revisions.reverse();
        Ok(Self { refs, revisions })
    }
}

fn all_refs(history: &History, current: &RefName) -> Result<Vec<ExportRef>> {
    let mut branches = history.branches("").collect::<Result<Vec<_>>>()?;
    branches.sort_by_key(|(name, _)| name != current);
    let branch = |(name, target)| {
        Ok(ExportRef { name: format!("{BRANCHES}{name}"), target, annotations: Vec::new() })
    };
    let tags = history.tags("").map(|row| {
        let (name, tag) = row?;
        Ok(ExportRef {
            name: format!("{TAGS}{name}"),
            target: tag.target,
            annotations: tag.annotations,
        })
    });
    branches.into_iter().map(branch).chain(tags).collect()
}

/// Respells the names that Git refuses, such as those with a space.
fn named_for_git(mut refs: Vec<ExportRef>, progress: &dyn Progress) -> Vec<ExportRef> {
    let mut taken: HashSet<String> = refs.iter().map(|tip| tip.name.clone()).collect();
    for tip in &mut refs {
        if gix::validate::reference::name(tip.name.as_str().into()).is_ok() {
            continue;
        }
        let allowed = gix::validate::reference::name_partial_or_sanitize(tip.name.as_str().into());
        let mut name = allowed.to_string();
        while !taken.insert(name.clone()) {
            name.push('-');
        }
        progress.warn(&format!("Git does not allow the name {}, so it becomes {name}", tip.name));
        tip.name = name;
    }
    refs
}

/// The ids that the revisions have got in Git so far.
#[derive(Default)]
pub(in crate::git) struct Ledger {
    pub ids: HashMap<RevNo, Id>,
    report: ExportReport,
    first_changed: Option<RevNo>,
}

impl Ledger {
    pub fn id(&self, number: RevNo) -> Result<Id> {
        let id = self.ids.get(&number).copied();
        id.ok_or_else(|| Error::damage(format!("revision {number} comes after its child")))
    }

    pub fn parents(&self, revision: &Revision) -> Result<Vec<Id>> {
        revision.parents.iter().map(|parent| self.id(*parent)).collect()
    }

    pub fn enter_commit(&mut self, number: RevNo, commit: &Commit, body: &[u8]) {
        let id = GitKind::Commit.id_of(body);
        self.ids.insert(number, id);
        self.report.commits += 1;
        if commit.git_id().is_some_and(|original| original != id) {
            self.report.changed_commits += 1;
            self.first_changed.get_or_insert(number);
        }
    }

    /// `tag` is the body of the object that the reference names, unless that is a commit.
    pub fn enter_ref(&mut self, tip: &ExportRef, tag: Option<&[u8]>) {
        *if tip.is_branch() { &mut self.report.branches } else { &mut self.report.tags } += 1;
        self.report.changed_tags += u64::from(tip.annotations.first().map(|body| &body[..]) != tag);
    }

    /// Warns of the ids that changed, for which `cause` is the explanation.
    pub fn close(self, cause: &str, progress: &dyn Progress) -> ExportReport {
        let ExportReport { changed_commits, changed_tags, .. } = self.report;
        if changed_commits + changed_tags > 0 {
            let first = self.first_changed.map(|number| format!(" (from revision {number} on)"));
            progress.warn(&format!(
                "imported commits with new ids: {changed_commits}{}; annotated tags: {changed_tags}; {cause}",
                first.unwrap_or_default()
            ));
        }
        self.report
    }
}
