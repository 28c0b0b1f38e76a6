//! Exporting into a bare Git repository, which is made if need be. Nothing in it is ever lost.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::Path;

use bytes::Bytes;

use super::ids::{ExportReport, ExportedIds};
use super::pack_writer::GitPackWriter;
use super::plan::{ExportPlan, ExportRef, PlannedRevision};
use crate::error::{Context, Error, Result};
use crate::git::format::commit::GitCommit;
use crate::git::format::object::GitKind;
use crate::git::format::tag::GitTag;
use crate::git::mapping::anomalies::TreeAnomalies;
use crate::git::mapping::commit::{original_body, to_git_commit};
use crate::git::mapping::render::GitRenderer;
use crate::git::mapping::sink::GitSink;
use crate::git::repository::GitRepository;
use crate::history::{History, RefName, Revision};
use crate::object::{Id, TreePath};
use crate::paths::is_empty_dir;
use crate::progress::{Progress, Unit};

/// Writes every branch and tag into the directory `dir`. A new repository's HEAD is `current`.
pub(crate) fn export_git(
    history: &History,
    current: &RefName,
    dir: &Path,
    progress: &dyn Progress,
) -> Result<ExportReport> {
    let plan = ExportPlan::new(history, current, progress)?;
    let git = open_or_init(dir, &plan)?;
    let mut export = BareExport {
        history,
        renderer: GitRenderer::new(GitPackWriter::new(&git)?, progress),
        ids: ExportedIds::default(),
        shallow_commits: Vec::new(),
    };
    progress.stage("Exporting commits", Unit::Items, Some(plan.revisions.len() as u64));
    for PlannedRevision { revision, .. } in &plan.revisions {
        export.write_commit(revision).context(|| format!("revision {}", revision.number))?;
        progress.advance(1)?;
    }
    let mut tips = Vec::new();
    for tip in &plan.refs {
        tips.push((tip, export.write_tag_objects(tip)?));
    }

    // The refs come last, so that wherever this stops, Git has all that its refs reach.
    let BareExport { renderer, ids, shallow_commits, .. } = export;
    renderer.sink.finish()?;
    extend_shallow_file(&git, shallow_commits)?;
    let refused = update_refs(history, &git, &ids, tips, progress)?;

    renderer.losses.warn(progress);
    let cause = "`forget` or `purge` has changed the history that their ids covered";
    Ok(ExportReport { refused, ..ids.into_report(cause, progress) })
}

fn open_or_init(dir: &Path, plan: &ExportPlan) -> Result<GitRepository> {
    let hint = "name a new or empty directory, or a bare Git repository";
    if is_empty_dir(dir)? {
        let first_branch = plan.refs.iter().find(|tip| tip.is_branch());
        init_bare(dir, first_branch.map_or("refs/heads/main", |tip| &tip.name))?;
    } else if !dir.join("HEAD").exists() && !dir.join(".git").exists() {
        return Err(Error::failed("the directory is not empty").with_hint(hint));
    }
    let mut git = GitRepository::open(dir)?;
    // Every object is looked up before it is written, and most are not there.
    git.ignore_new_packs();
    if git.has_work_tree() {
        // Its checked-out files would no longer match the branch.
        return Err(Error::failed("that Git repository has a work tree").with_hint(hint));
    }
    Ok(git)
}

/// Makes the least that Git takes for a repository. `head` is the full name of a branch.
fn init_bare(dir: &Path, head: &str) -> Result<()> {
    for folder in ["objects/info", "objects/pack", "refs/heads", "refs/tags"] {
        fs::create_dir_all(dir.join(folder))?;
    }
    fs::write(dir.join("config"), "[core]\n\trepositoryformatversion = 0\n\tbare = true\n")?;
    Ok(fs::write(dir.join("HEAD"), format!("ref: {head}\n"))?)
}

struct BareExport<'a> {
    history: &'a History,
    renderer: GitRenderer<'a, GitPackWriter<'a>>,
    ids: ExportedIds,
    shallow_commits: Vec<ShallowCommit>,
}

/// A commit from the boundary of a shallow clone.
struct ShallowCommit {
    id: Id,
    /// The parents that it names, and that the export does not have.
    missing_parents: Vec<Id>,
}

impl BareExport<'_> {
    /// Writes a revision's commit with its trees and blobs. Its parents must have been written.
    fn write_commit(&mut self, revision: &Revision) -> Result<()> {
        let commit = self.history.commit(revision)?;
        let parents = self.ids.of_parents(revision)?;
        let anomalies = TreeAnomalies::of(&commit)?;
        let tree = self.renderer.root(&*self.history.store, commit.tree, &anomalies)?;
        let body = match original_body(&commit, tree, &parents)? {
            Some(body) => body,
            None => to_git_commit(&commit, tree, parents.clone()).sanitized().body(),
        };
        self.ids.add_commit(revision.number, &commit, &body);
        let mut missing_parents = GitCommit::parse(&body)?.parents;
        missing_parents.retain(|parent| !parents.contains(parent));
        let id = self.put(GitKind::Commit, body.into())?;
        if !missing_parents.is_empty() {
            self.shallow_commits.push(ShallowCommit { id, missing_parents });
        }
        Ok(())
    }

    /// Writes a ref's tag objects, if it has any, and returns the id that the ref is to have.
    fn write_tag_objects(&mut self, tip: &ExportRef) -> Result<Id> {
        let commit = self.ids.of(tip.target)?;
        let bodies = tag_bodies(tip, commit)?;
        self.ids.add_ref(tip, bodies.first().map(|body| &body[..]));
        let mut outermost = commit;
        for body in bodies.into_iter().rev() {
            outermost = self.put(GitKind::Tag, body)?;
        }
        Ok(outermost)
    }

    fn put(&mut self, kind: GitKind, body: Bytes) -> Result<Id> {
        self.renderer.sink.put_bytes(kind, &TreePath::root(), body)
    }
}

/// The tag objects between a ref and its `commit`, the outermost first.
fn tag_bodies(tip: &ExportRef, commit: Id) -> Result<Vec<Bytes>> {
    if let Some(innermost) = tip.annotations.last()
        && GitTag::parse(innermost)?.target == commit
    {
        // The commit has kept its id, so the imported objects still hold.
        return Ok(tip.annotations.clone());
    }
    Ok(match tip.retargeted_tag(commit)? {
        Some(tag) => vec![tag.body(GitKind::Commit).into()],
        None => Vec::new(),
    })
}

/// Lists in Git's `shallow` file the commits whose parents it does not have.
fn extend_shallow_file(git: &GitRepository, mut commits: Vec<ShallowCommit>) -> Result<()> {
    commits.retain(|commit| !commit.missing_parents.iter().all(|parent| git.has(*parent)));
    if commits.is_empty() {
        return Ok(());
    }
    let ids = git.shallow_commits()?.into_iter().chain(commits.iter().map(|commit| commit.id));
    let lines: BTreeSet<String> = ids.map(|id| format!("{id}\n")).collect();
    // By way of a rename, so that Git never reads half a list.
    let temporary = git.git_dir().join("shallow.new");
    fs::write(&temporary, String::from_iter(lines))?;
    Ok(fs::rename(temporary, git.git_dir().join("shallow"))?)
}

/// Creates refs and fast-forwards branches, each to the id beside it in `tips`. Returns the names
/// of the refs that would need more than that.
fn update_refs(
    history: &History,
    git: &GitRepository,
    ids: &ExportedIds,
    tips: Vec<(&ExportRef, Id)>,
    progress: &dyn Progress,
) -> Result<Vec<String>> {
    let existing: HashMap<Vec<u8>, Id> =
        git.direct_refs(progress)?.into_iter().map(|direct| (direct.name, direct.id)).collect();
    let numbers = ids.numbers_by_id();
    let mut refused = Vec::new();
    for (tip, new) in tips {
        let old = existing.get(tip.name.as_bytes()).copied();
        if let Some(old) = old {
            if old == new {
                continue;
            }
            // A commit that is not part of this export is no ancestor of one that is.
            let is_fast_forward = match numbers.get(&old) {
                Some(number) if tip.is_branch() => history.is_ancestor(*number, tip.target)?,
                _ => false,
            };
            if !is_fast_forward {
                refused.push(tip.name.clone());
                continue;
            }
        }
        // This fails if the ref is no longer at `old`, so a push meanwhile is not overwritten.
        git.update_ref(&tip.name, old, new).context(|| format!("cannot set {}", tip.name))?;
    }
    Ok(refused)
}
