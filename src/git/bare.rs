//! Exporting into a bare Git repository, which is made if need be. Nothing in it is ever lost.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::Path;

use bytes::Bytes;
use gix::refs::transaction::PreviousValue;

use super::export::ExportRef;
use super::pack::PackWriter;
use super::repository::failure;
use super::{
    ExportReport, GitCommit, GitKind, GitRepository, GitSink, GitTag, Ledger, Plan, Quirks,
    Renderer,
};
use crate::error::{Context, Error, Result};
use crate::history::{History, RefName, Revision};
use crate::object::{Id, TreePath};
use crate::progress::{Progress, Unit};

/// Writes every branch and tag into the directory `dir`. A new repository's HEAD is `current`.
pub(crate) fn export_git(
    history: &History,
    current: &RefName,
    dir: &Path,
    progress: &dyn Progress,
) -> Result<ExportReport> {
    let plan = Plan::new(history, current, progress)?;
    let git = open_or_create(dir, &plan)?;
    let renderer = Renderer::new(PackWriter::new(&git)?, progress);
    let mut export = Export { history, renderer, ledger: Ledger::default(), edge: Vec::new() };
    progress.stage("Exporting commits", Unit::Items, Some(plan.revisions.len() as u64));
    for (revision, _) in &plan.revisions {
        export.commit(revision).context(|| format!("revision {}", revision.number))?;
        progress.advance(1)?;
    }
    let tips =
        plan.refs.iter().map(|tip| Ok((tip, export.tip(tip)?))).collect::<Result<Vec<_>>>()?;
    let Export { renderer, ledger, edge, .. } = export;
    renderer.sink.finish()?;
    extend_shallow(&git, edge)?;
    let refused = set_refs(history, &git, &ledger, tips)?;
    renderer.losses.warnings().for_each(|warning| progress.warn(&warning));
    let cause = "`forget` or `purge` has changed the history that their ids covered";
    Ok(ExportReport { refused, ..ledger.close(cause, progress) })
}

fn open_or_create(dir: &Path, plan: &Plan) -> Result<GitRepository> {
    let hint = "name a new or empty directory, or a bare Git repository";
    if fs::read_dir(dir)?.next().is_none() {
        for folder in ["objects/info", "objects/pack", "refs/heads", "refs/tags"] {
            fs::create_dir_all(dir.join(folder))?;
        }
        fs::write(dir.join("config"), "[core]\n\trepositoryformatversion = 0\n\tbare = true\n")?;
        let head = plan.refs.iter().find(|tip| tip.is_branch());
        fs::write(
            dir.join("HEAD"),
            format!("ref: {}\n", head.map_or("refs/heads/main", |tip| &tip.name)),
        )?;
    } else if !dir.join("HEAD").exists() && !dir.join(".git").exists() {
        return Err(Error::failed("the directory is not empty").with_hint(hint));
    }
    let mut git = GitRepository::open(dir)?;
    // Otherwise each object that is not there makes gix look for new packs.
    git.0.objects.refresh_never();
    if git.0.workdir().is_some() {
        // Its checked-out files would no longer match the branch.
        return Err(Error::failed("that Git repository has a work tree").with_hint(hint));
    }
    Ok(git)
}

struct Export<'a> {
    history: &'a History,
    renderer: Renderer<'a, PackWriter<'a>>,
    ledger: Ledger,
    /// Commits that came from the edge of a shallow clone, with the parents that were cut off.
    edge: Vec<(Id, Vec<Id>)>,
}

impl Export<'_> {
    fn commit(&mut self, revision: &Revision) -> Result<()> {
        let (commit, parents) = (self.history.commit(revision)?, self.ledger.parents(revision)?);
        let tree = self.renderer.root(&*self.history.store, commit.tree, &Quirks::of(&commit)?)?;
        let body = GitCommit::original(&commit, tree, &parents)?;
        let body = body.unwrap_or_else(|| {
            GitCommit::from_revfs(&commit, tree, parents.clone()).tidied().body()
        });
        self.ledger.enter_commit(revision.number, &commit, &body);
        let mut cut_off = GitCommit::parse(&body)?.parents;
        cut_off.retain(|parent| !parents.contains(parent));
        let id = self.put(GitKind::Commit, body.into())?;
        self.edge.extend((!cut_off.is_empty()).then_some((id, cut_off)));
        Ok(())
    }

    /// Writes a reference's tag objects, and returns the id that it is to have.
    fn tip(&mut self, tip: &ExportRef) -> Result<Id> {
        let mut id = self.ledger.id(tip.target)?;
        let innermost = tip.annotations.last().map(|body| GitTag::parse(body)).transpose()?;
        let bodies = match innermost {
            Some(tag) if tag.target == id => tip.annotations.clone(),
            _ => Vec::from_iter(tip.retagged(id)?.map(|tag| tag.body(GitKind::Commit).into())),
        };
        self.ledger.enter_ref(tip, bodies.first().map(|body| &body[..]));
        for body in bodies.into_iter().rev() {
            id = self.put(GitKind::Tag, body)?;
        }
        Ok(id)
    }

    fn put(&mut self, kind: GitKind, body: Bytes) -> Result<Id> {
        self.renderer.sink.put_held(kind, &TreePath::root(), body)
    }
}

/// Tells Git of the commits whose parents it does not have.
fn extend_shallow(git: &GitRepository, mut edge: Vec<(Id, Vec<Id>)>) -> Result<()> {
    edge.retain(|(_, cut_off)| !cut_off.iter().all(|parent| git.has(*parent)));
    if edge.is_empty() {
        return Ok(());
    }
    let commits = git.shallow()?.into_iter().chain(edge.into_iter().map(|(id, _)| id));
    let lines: BTreeSet<String> = commits.map(|id| format!("{id}\n")).collect();
    let draft = git.0.git_dir().join("shallow.new");
    fs::write(&draft, String::from_iter(lines))?;
    Ok(fs::rename(draft, git.0.git_dir().join("shallow"))?)
}

/// Creates references and moves branches forward. Returns the names that would need more than that.
fn set_refs(
    history: &History,
    git: &GitRepository,
    ledger: &Ledger,
    tips: Vec<(&ExportRef, Id)>,
) -> Result<Vec<String>> {
    let existing: HashMap<Vec<u8>, Id> = git.references()?.into_iter().collect();
    let numbers: HashMap<_, _> = ledger.ids.iter().map(|(number, id)| (*id, *number)).collect();
    let mut refused = Vec::new();
    for (tip, id) in tips {
        let is_behind = |old| match numbers.get(old) {
            Some(old) if tip.is_branch() => history.is_ancestor(*old, tip.target),
            _ => Ok(false),
        };
        let expected = match existing.get(tip.name.as_bytes()) {
            None => PreviousValue::MustNotExist,
            Some(old) if *old == id => continue,
            Some(old) if is_behind(old)? => {
                PreviousValue::MustExistAndMatch(gix::ObjectId::from(old.0).into())
            }
            Some(_) => {
                refused.push(tip.name.clone());
                continue;
            }
        };
        let set =
            git.0.reference(tip.name.as_str(), gix::ObjectId::from(id.0), expected, "revfs export");
        set.map_err(failure).context(|| format!("cannot set {}", tip.name))?;
    }
    Ok(refused)
}
