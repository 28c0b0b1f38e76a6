//! The last step of an import: updating branches and tags, without displacing anything local.
//!
//! A branch only fast-forwards, and a tag keeps its revision. A ref whose update is rejected goes
//! under `imported/` instead.

use std::collections::BTreeSet;
use std::fmt::Display;

use crate::error::{Error, ErrorKind, Result};
use crate::git::format::refs::{BRANCH_PREFIX, PeeledRef, REMOTE_PREFIX, TAG_PREFIX};
use crate::history::{History, Imported, RefKind, RefName, RevNo, Revision, Tag, Transaction};
use crate::object::quote;
use crate::progress::Progress;
use crate::store::Durability;
use crate::work::Branches;

/// The branch that stands for a detached `HEAD`.
pub(in crate::git) const DETACHED_BRANCH: &str = "refs/heads/detached-head";

/// The usual names of a default branch, the likeliest first.
const DEFAULT_BRANCHES: [&str; 3] = ["main", "master", "trunk"];
/// How many names are tried for one ref.
const MAX_NAMES: u32 = 1000;

#[derive(Clone, Copy, Default)]
pub(crate) struct ImportOptions {
    /// Whether `refs/remotes/origin/x` becomes the branch `origin/x`.
    pub remotes: bool,
}

impl ImportOptions {
    /// The kind and the short name of a ref, if it is of a kind that is imported.
    pub(in crate::git) fn classify(self, full_name: &[u8]) -> Option<(RefKind, &[u8])> {
        let under = |prefix: &str| full_name.strip_prefix(prefix.as_bytes());
        if let Some(name) = under(BRANCH_PREFIX) {
            return Some((RefKind::Branch, name));
        }
        if self.remotes
            && let Some(name) = under(REMOTE_PREFIX)
        {
            return Some((RefKind::Branch, name));
        }
        under(TAG_PREFIX).map(|name| (RefKind::Tag, name))
    }
}

#[derive(Default)]
pub(crate) struct ImportReport {
    /// How many revisions were added.
    pub revisions: u64,
    /// The branches and the tags that were made or moved.
    pub branches: Vec<GitRefUpdate>,
    pub tags: Vec<GitRefUpdate>,
    /// The name here of the branch that the source had checked out, or of its likeliest one.
    pub head: Option<RefName>,
}

/// A branch or tag that an import made or moved.
#[derive(serde::Serialize)]
pub(crate) struct GitRefUpdate {
    pub name: RefName,
    /// Its name in the source.
    pub source: RefName,
    pub number: RevNo,
    /// Why the update of `source` was rejected, if `name` is another.
    pub renamed_because: Option<String>,
}

/// What came of trying to update one name.
enum UpdateAttempt {
    Updated,
    /// The name already has this revision, or a descendant of it.
    UpToDate,
    Rejected(String),
}

/// A ref of the source, in our terms.
struct ResolvedRef {
    kind: RefKind,
    name: RefName,
    revision: Revision,
}

/// A branch that might become the current one. The least does, so the fields' order matters.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct HeadCandidate {
    is_not_source_head: bool,
    /// The position of its name in `DEFAULT_BRANCHES`, or the greatest value.
    default_rank: usize,
    local_name: RefName,
}

pub(in crate::git) struct RefUpdater<'a> {
    pub branches: &'a Branches,
    pub progress: &'a dyn Progress,
    pub options: ImportOptions,
}

impl RefUpdater<'_> {
    /// Updates the refs, whose commits must all have been imported, and reports on the import.
    ///
    /// `source_head` is the full name of the branch that the source has checked out, and
    /// `revisions` is how many were added.
    pub fn update_all(
        &self,
        refs: Vec<PeeledRef>,
        source_head: Option<&[u8]>,
        revisions: u64,
    ) -> Result<ImportReport> {
        let mut report = ImportReport { revisions, ..ImportReport::default() };
        let mut tags = Vec::new();
        let mut candidates = Vec::new();
        for source in refs {
            let Some(ResolvedRef { kind, name, revision }) = self.resolve(&source)? else {
                continue;
            };
            if kind == RefKind::Tag {
                tags.push((name, Tag { target: revision.number, annotations: source.annotations }));
                continue;
            }
            let attempt = |name: &RefName| self.fast_forward(name, &revision);
            let local_name =
                update_first_free_name(&name, revision.number, &mut report.branches, attempt)?;
            let default_rank = DEFAULT_BRANCHES.iter().position(|usual| *usual == name.as_str());
            candidates.push(HeadCandidate {
                is_not_source_head: source_head != Some(&source.name[..]),
                default_rank: default_rank.unwrap_or(usize::MAX),
                local_name,
            });
        }
        report.head = candidates.into_iter().min().map(|best| best.local_name);
        self.update_tags(tags, &mut report.tags)?;
        Ok(report)
    }

    /// `None` if the ref is left out. Unless its kind is the reason, that gets a warning.
    fn resolve(&self, source: &PeeledRef) -> Result<Option<ResolvedRef>> {
        let Some((kind, short_name)) = self.options.classify(&source.name) else { return Ok(None) };
        let Some(Imported::Kept(revision)) = self.branches.history.imported(source.commit)? else {
            self.warn_left_out(source, "its revision has been forgotten, or rewritten by a purge");
            return Ok(None);
        };
        let text = str::from_utf8(short_name).map_err(|_| Error::failed("its name is not UTF-8"));
        match text.and_then(RefName::new) {
            Ok(name) => Ok(Some(ResolvedRef { kind, name, revision })),
            Err(error) => {
                let why = format!("{error}; its commit is revision {}", revision.number);
                self.warn_left_out(source, &why);
                Ok(None)
            }
        }
    }

    fn warn_left_out(&self, source: &PeeledRef, why: &str) {
        self.progress.warn(&format!("{} is left out: {why}", quote(&source.name)));
    }

    /// Makes the branch `name` at `target`, or moves it forward to there.
    fn fast_forward(&self, name: &RefName, target: &Revision) -> Result<UpdateAttempt> {
        let history = &self.branches.history;
        let head = history.head(name)?.map(|head| head.number);
        if let Some(head) = head {
            if history.is_ancestor(target.number, head)? {
                return Ok(UpdateAttempt::UpToDate);
            }
            if !history.is_ancestor(head, target.number)? {
                return Ok(UpdateAttempt::Rejected("the one here has diverged from it".to_owned()));
            }
        }
        if let Some(other) = history.nested_with(RefKind::Branch, name)? {
            return Ok(rejected_for_nesting(&other));
        }
        // No lock has been held so far. `advance` checks under one that the branch is still at
        // `head` and has no edits, so a snapshot that came between is not lost.
        match self.branches.advance(name, head, target, self.progress) {
            Ok(()) => Ok(UpdateAttempt::Updated),
            Err(error) if error.kind() == ErrorKind::PendingEdits => {
                Ok(UpdateAttempt::Rejected(error.to_string()))
            }
            Err(error) => Err(error),
        }
    }

    /// Sets the tags in one transaction, which keeps others from changing any meanwhile.
    fn update_tags(
        &self,
        tags: Vec<(RefName, Tag)>,
        updates: &mut Vec<GitRefUpdate>,
    ) -> Result<()> {
        let history = &self.branches.history;
        let mut transaction = Transaction::begin(history)?;
        let mut uncommitted = BTreeSet::new();
        for (source, tag) in tags {
            // It may have been forgotten since it was looked up.
            history.revision(tag.target)?;
            update_first_free_name(&source, tag.target, updates, |name| {
                let attempt = check_tag_update(history, &uncommitted, name, &tag)?;
                if matches!(attempt, UpdateAttempt::Updated) {
                    transaction.set_tag(name, &tag)?;
                    uncommitted.insert(name.as_str().to_owned());
                }
                Ok(attempt)
            })?;
        }
        transaction.commit_if_any(Durability::PowerLoss)
    }
}

/// Tries `NAME`, `imported/NAME`, `imported-2/NAME` and so on, and returns the first that is not
/// rejected. If that one was updated, it is added to `updates`.
fn update_first_free_name(
    source: &RefName,
    number: RevNo,
    updates: &mut Vec<GitRefUpdate>,
    mut attempt: impl FnMut(&RefName) -> Result<UpdateAttempt>,
) -> Result<RefName> {
    let mut renamed_because = None;
    for index in 0..MAX_NAMES {
        let name = match index {
            0 => source.clone(),
            1 => RefName::new(&format!("imported/{source}"))?,
            _ => RefName::new(&format!("imported-{index}/{source}"))?,
        };
        match attempt(&name)? {
            UpdateAttempt::Rejected(why) => {
                // The user is told only why the ref's own name would not do.
                renamed_because.get_or_insert(why);
            }
            UpdateAttempt::UpToDate => return Ok(name),
            UpdateAttempt::Updated => {
                let source = source.clone();
                updates.push(GitRefUpdate { name: name.clone(), source, number, renamed_because });
                return Ok(name);
            }
        }
    }
    Err(Error::failed(format!("no name is free for {source}"))
        .with_hint("delete some of those that start with `imported`"))
}

/// What setting the tag `name` would come to. `uncommitted` has the names that the open
/// transaction has set, which `history` does not show yet.
fn check_tag_update(
    history: &History,
    uncommitted: &BTreeSet<String>,
    name: &RefName,
    tag: &Tag,
) -> Result<UpdateAttempt> {
    if let Some(other) = clashing_name(uncommitted, name.as_str()) {
        return Ok(rejected_for_nesting(other));
    }
    let Some(local) = history.tag(name)? else {
        return Ok(match history.nested_with(RefKind::Tag, name)? {
            Some(other) => rejected_for_nesting(&other),
            None => UpdateAttempt::Updated,
        });
    };
    Ok(if local.target != tag.target {
        UpdateAttempt::Rejected(format!("the one here names revision {}", local.target))
    } else if local == *tag || tag.annotations.is_empty() {
        UpdateAttempt::UpToDate
    } else if local.annotations.is_empty() {
        // A lightweight tag loses nothing by gaining an annotation.
        UpdateAttempt::Updated
    } else {
        UpdateAttempt::Rejected("the one here has another annotation".to_owned())
    })
}

/// One of `names` that is `name`, or that lies above or below it as `a` and `a/b` do.
fn clashing_name<'a>(names: &'a BTreeSet<String>, name: &str) -> Option<&'a String> {
    let above = name.match_indices('/').map(|(end, _)| &name[..end]);
    if let Some(other) = above.chain([name]).find_map(|candidate| names.get(candidate)) {
        return Some(other);
    }
    let prefix = format!("{name}/");
    names.range(prefix.clone()..).next().filter(|other| other.starts_with(&prefix))
}

fn rejected_for_nesting(other: &dyn Display) -> UpdateAttempt {
    UpdateAttempt::Rejected(format!("it cannot exist beside {other}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::git::testing::import;
    use crate::work::testing::{new_branches, write_file};

    /// A stream that makes a line of commits on `full_name`, one for each letter of `messages`.
    fn line_of(full_name: &str, messages: &str) -> String {
        let commit =
            |message| format!("commit {full_name}\ncommitter C <c> 1 +0000\ndata 1\n{message}\n\n");
        messages.chars().map(commit).collect()
    }

    /// Imports a stream, and describes the refs that it updated.
    fn updates(branches: &Branches, stream: &str) -> Vec<String> {
        let report = import(branches, stream.as_bytes()).unwrap();
        let describe = |update: &GitRefUpdate| match &update.renamed_because {
            Some(why) => format!("{} at {}: {why}", update.name, update.number),
            None => format!("{} at {}", update.name, update.number),
        };
        report.branches.iter().chain(&report.tags).map(describe).collect()
    }

    #[test]
    fn a_branch_only_moves_forward() {
        let (branches, _scratch) = new_branches();
        let main = |messages| updates(&branches, &line_of("refs/heads/main", messages));
        assert_eq!(main("a"), ["main at 1"]);
        assert_eq!(main("ab"), ["main at 2"]);
        assert_eq!(main("a"), [""; 0]);
        assert_eq!(main("ax"), ["imported/main at 3: the one here has diverged from it"]);
        assert_eq!(main("axy"), ["imported/main at 4: the one here has diverged from it"]);
        assert_eq!(main("z"), ["imported-2/main at 5: the one here has diverged from it"]);
        assert_eq!(branches.history.head(&RefName::main()).unwrap().unwrap().number, RevNo(2));
    }

    #[test]
    fn a_branch_with_edits_stays() {
        let (branches, _scratch) = new_branches();
        updates(&branches, &line_of("refs/heads/main", "a"));
        write_file(&branches.work(&RefName::main()).unwrap(), "file", b"pending");
        let updated = updates(&branches, &line_of("refs/heads/main", "ab"));
        assert!(updated[0].starts_with("imported/main at 2: "), "{updated:?}");
        assert_eq!(branches.history.head(&RefName::main()).unwrap().unwrap().number, RevNo(1));
    }

    #[test]
    fn a_tag_keeps_its_revision_and_may_gain_one_annotation() {
        let (branches, _scratch) = new_branches();
        let light = line_of("refs/tags/v1", "a");
        let annotated = |text| format!("{light}tag v1\nfrom refs/tags/v1\ndata 1\n{text}\n");
        assert_eq!(updates(&branches, &light), ["v1 at 1"]);
        assert_eq!(updates(&branches, &annotated('x')), ["v1 at 1"]);
        assert_eq!(updates(&branches, &annotated('x')), [""; 0]);
        assert_eq!(updates(&branches, &light), [""; 0]);
        assert_eq!(
            updates(&branches, &annotated('y')),
            ["imported/v1 at 1: the one here has another annotation"]
        );
        assert_eq!(
            updates(&branches, &line_of("refs/tags/v1", "b")),
            ["imported-2/v1 at 2: the one here names revision 1"]
        );
    }

    #[test]
    fn names_do_not_nest_even_within_one_import() {
        for prefix in [BRANCH_PREFIX, TAG_PREFIX] {
            let (branches, _scratch) = new_branches();
            let outer = line_of(&format!("{prefix}a"), "x");
            let inner = line_of(&format!("{prefix}a/b"), "x");
            assert_eq!(
                updates(&branches, &format!("{outer}{inner}")),
                ["a at 1", "imported/a/b at 1: it cannot exist beside a"]
            );
        }
    }

    #[test]
    fn a_stream_has_its_likeliest_branch_as_head() {
        let (branches, _scratch) = new_branches();
        let mut stream = String::new();
        for name in ["dev", "master", "trunk"] {
            stream += &line_of(&format!("refs/heads/{name}"), "a");
        }
        let report = import(&branches, stream.as_bytes()).unwrap();
        assert_eq!(report.head.unwrap().as_str(), "master");
    }
}
