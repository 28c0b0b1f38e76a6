//! Choosing what an export writes: every branch and tag, and the revisions that they reach.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use gix::bstr::ByteSlice;
use gix::validate::reference;

use crate::error::{Error, Result};
use crate::git::format::refs::{BRANCH_PREFIX, TAG_PREFIX};
use crate::git::format::tag::GitTag;
use crate::history::{History, RefName, RevNo, Revision};
use crate::object::Id;
use crate::progress::Progress;

pub(in crate::git) struct ExportPlan {
    /// The current branch first, then the other branches, then the tags.
    pub refs: Vec<ExportRef>,
    /// Oldest first, and so parents before children.
    pub revisions: Vec<PlannedRevision>,
}

pub(in crate::git) struct ExportRef {
    /// In full, as in `refs/heads/main`, and valid in Git.
    pub name: String,
    pub target: RevNo,
    /// The bodies of an imported tag's objects, the outermost first.
    pub annotations: Vec<Bytes>,
}

pub(in crate::git) struct PlannedRevision {
    pub revision: Revision,
    /// The index in the plan of a ref that reaches it. A stream puts each commit on a ref.
    pub ref_index: usize,
}

/// How a ref reaches a revision, the most direct way first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum RouteKind {
    FirstParents,
    Merged,
    Tagged,
}

/// A way from a ref to a revision. The least decides which ref the revision is said to be on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct RefRoute {
    kind: RouteKind,
    ref_index: usize,
}

impl ExportPlan {
    pub fn new(history: &History, current: &RefName, progress: &dyn Progress) -> Result<Self> {
        let mut refs = all_refs(history, current)?;
        sanitize_names(&mut refs, progress);
        if refs.is_empty() {
            return Err(Error::failed("there is no branch or tag to export")
                .with_hint("make a revision with `revfs snapshot`"));
        }
        let revisions = reachable_revisions(history, &refs)?;
        Ok(Self { refs, revisions })
    }
}

impl ExportRef {
    pub fn is_branch(&self) -> bool {
        self.name.starts_with(BRANCH_PREFIX)
    }

    /// The outermost tag object, if any, rewritten to name the commit `target` directly.
    pub fn retargeted_tag(&self, target: Id) -> Result<Option<GitTag>> {
        let Some(outermost) = self.annotations.first() else { return Ok(None) };
        let mut tag = GitTag::parse(outermost)?;
        let name = self.name.strip_prefix(TAG_PREFIX).unwrap_or(&self.name);
        // A signature covers the target and the name.
        if (tag.target != target || tag.name != name)
            && let Some(newline) = tag.message.rfind("\n-----BEGIN ")
        {
            tag.message.truncate(newline + 1);
        }
        Ok(Some(GitTag {
            target,
            name: name.to_owned().into(),
            tagger: tag.tagger.map(|tagger| tagger.sanitized()),
            message: tag.message,
        }))
    }
}

fn all_refs(history: &History, current: &RefName) -> Result<Vec<ExportRef>> {
    let mut branches = history.branches("").collect::<Result<Vec<_>>>()?;
    branches.sort_by_key(|(name, _)| name != current);
    let mut refs = Vec::new();
    for (name, target) in branches {
        let name = format!("{BRANCH_PREFIX}{name}");
        refs.push(ExportRef { name, target, annotations: Vec::new() });
    }
    for row in history.tags("") {
        let (name, tag) = row?;
        let name = format!("{TAG_PREFIX}{name}");
        refs.push(ExportRef { name, target: tag.target, annotations: tag.annotations });
    }
    Ok(refs)
}

/// Respells the names that Git refuses, such as those with a space, and keeps them all distinct.
fn sanitize_names(refs: &mut [ExportRef], progress: &dyn Progress) {
    let mut taken: HashSet<String> = refs.iter().map(|tip| tip.name.clone()).collect();
    for tip in refs {
        if reference::name(tip.name.as_str().into()).is_ok() {
            continue;
        }
        let mut name = reference::name_partial_or_sanitize(tip.name.as_str().into()).to_string();
        while !taken.insert(name.clone()) {
            name.push('-');
        }
        progress.warn(&format!("Git does not allow the name {}, so it becomes {name}", tip.name));
        tip.name = name;
    }
}

/// The revisions that `refs` reach, oldest first.
fn reachable_revisions(history: &History, refs: &[ExportRef]) -> Result<Vec<PlannedRevision>> {
    let mut routes = HashMap::new();
    for (ref_index, tip) in refs.iter().enumerate() {
        let kind = if tip.is_branch() { RouteKind::FirstParents } else { RouteKind::Tagged };
        keep_best_route(&mut routes, tip.target, RefRoute { kind, ref_index });
    }
    // Children have higher numbers, so all routes to a revision are known before it comes up.
    let mut planned = Vec::new();
    for revision in history.revisions_back_from(RevNo::MAX) {
        let revision = revision?;
        let Some(RefRoute { kind, ref_index }) = routes.remove(&revision.number) else { continue };
        for (position, parent) in revision.parents.iter().enumerate() {
            let kind = if position == 0 { kind } else { kind.max(RouteKind::Merged) };
            keep_best_route(&mut routes, *parent, RefRoute { kind, ref_index });
        }
        planned.push(PlannedRevision { revision, ref_index });
    }
    if let Some(number) = routes.keys().next() {
        let message = format!("revision {number} was forgotten during the export");
        return Err(Error::failed(message).with_hint("export again"));
    }
    planned.reverse();
    Ok(planned)
}

fn keep_best_route(routes: &mut HashMap<RevNo, RefRoute>, number: RevNo, route: RefRoute) {
    let best = routes.entry(number).or_insert(route);
    *best = route.min(*best);
}
