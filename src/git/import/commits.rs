//! Finding the commits of a Git repository that are new here, and converting them oldest first.

use std::collections::{HashMap, HashSet};

use super::batch::RevisionBatcher;
use super::graph::{GitGraph, GitGraphNode, oldest_first};
use super::mtimes::MtimeAssigner;
use super::ref_updates::{ImportOptions, ImportReport, RefUpdater};
use super::source_refs::{SourceRefs, select_refs};
use super::trees::{ConvertedTree, ParentTree, TreeConverter};
use crate::error::{Context, Error, Result};
use crate::git::format::commit::GitCommit;
use crate::git::format::object::GitKind;
use crate::git::format::refs::PeeledRef;
use crate::git::mapping::anomalies::TreeAnomalies;
use crate::git::mapping::commit::from_git_commit;
use crate::git::mapping::render::GitRenderer;
use crate::git::repository::GitRepository;
use crate::history::{History, Imported};
use crate::object::{CommitId, Id, Sink, Source};
use crate::progress::{Progress, Unit};
use crate::store::Writer;
use crate::work::Branches;

/// Adds the commits, branches and tags of `git` that the repository does not have yet.
pub(in crate::git) fn import_git(
    branches: &Branches,
    git: &GitRepository,
    options: ImportOptions,
    progress: &dyn Progress,
) -> Result<ImportReport> {
    let SourceRefs { refs, head } = select_refs(git, options, progress)?;
    let history = &*branches.history;
    // Garbage collection spares what a live writer has put, even before a revision names it.
    let writer = branches.store.writer();
    let mut import = GitImport {
        git,
        history,
        writer: &writer,
        progress,
        shallow_commits: git.shallow_commits()?,
        trees: TreeConverter::new(git, &writer, progress),
        batcher: RevisionBatcher::new(history, &writer),
        converted: HashMap::new(),
    };
    let commits = oldest_first(import.find_new(&refs)?);
    progress.stage("Importing commits", Unit::Items, Some(commits.len() as u64));
    for id in commits {
        import.add(id).context(|| format!("commit {id}"))?;
        progress.advance(1)?;
    }
    import.trees.left_behind.warn(progress);
    let revisions = import.batcher.finish()?;
    RefUpdater { branches, progress, options }.update_all(refs, Some(&head), revisions)
}

struct GitImport<'a> {
    git: &'a GitRepository,
    history: &'a History,
    writer: &'a Writer<'a>,
    progress: &'a dyn Progress,
    shallow_commits: HashSet<Id>,
    trees: TreeConverter<'a>,
    batcher: RevisionBatcher<'a>,
    /// The commits of this import, by their Git ids.
    converted: HashMap<Id, ConvertedCommit>,
}

#[derive(Clone, Copy)]
struct ConvertedCommit {
    /// What its children name as their parent.
    id: CommitId,
    /// The commit to read its tree from, which can be another only if it was imported before.
    stored: CommitId,
    git_tree: Id,
}

/// A Git commit that has been reached and not yet read.
struct ReachedCommit {
    id: Id,
    /// The commit that named it, for an error message. `None` if a ref did.
    child: Option<Id>,
}

impl ReachedCommit {
    fn describe(&self) -> String {
        match self.child {
            Some(child) => format!("a parent of commit {child}"),
            None => format!("commit {}", self.id),
        }
    }
}

impl GitImport<'_> {
    /// The commits that are new, and the forgotten ones from which they take their mtimes.
    fn find_new(&self, refs: &[PeeledRef]) -> Result<GitGraph> {
        self.progress.stage("Finding commits", Unit::Items, None);
        let mut to_visit = Vec::new();
        for tip in refs {
            if self.history.imported(tip.commit)?.is_none() {
                to_visit.push(ReachedCommit { id: tip.commit, child: None });
            }
        }
        let mut graph = GitGraph::new();
        while let Some(reached) = to_visit.pop() {
            let id = reached.id;
            if graph.contains_key(&id)
                || matches!(self.history.imported(id)?, Some(Imported::Kept(_)))
            {
                continue;
            }
            let mut commit = self.read_commit(id).context(|| reached.describe())?;
            if self.shallow_commits.contains(&id) {
                commit.parents.clear();
            }
            for parent in &commit.parents {
                to_visit.push(ReachedCommit { id: *parent, child: Some(id) });
            }
            let node = GitGraphNode { time: commit.committer.time(), parents: commit.parents };
            graph.insert(id, node);
            self.progress.advance(1)?;
        }
        Ok(graph)
    }

    fn read_commit(&self, id: Id) -> Result<GitCommit> {
        GitCommit::parse(&self.git.read(GitKind::Commit, id)?)
    }

    /// Converts a commit, whose parents must be here already.
    fn add(&mut self, git_id: Id) -> Result<()> {
        let body = self.git.read(GitKind::Commit, git_id)?;
        let git = GitCommit::parse(&body)?;
        let (tree, parents) = if self.shallow_commits.contains(&git_id) {
            self.convert_shallow(&git)?
        } else {
            self.convert(&git)?
        };
        let commit = from_git_commit(&git, &body, &tree.root, parents, &tree.anomalies)?;
        let converted = if let Some(id) = self.batcher.imported_before(git_id)? {
            // A forgotten revision must not come back. It is stored, with no number, only for its
            // children to take their mtimes from.
            ConvertedCommit { id, stored: self.writer.put_commit(&commit)?, git_tree: git.tree }
        } else {
            let id = self.batcher.add(&commit)?;
            ConvertedCommit { id, stored: id, git_tree: git.tree }
        };
        self.converted.insert(git_id, converted);
        Ok(())
    }

    /// The tree and the parents that a commit has here.
    fn convert(&self, git: &GitCommit) -> Result<(ConvertedTree, Vec<CommitId>)> {
        let mut parent_ids = Vec::new();
        let mut parent_trees = Vec::new();
        for git_id in &git.parents {
            let parent = self.parent(*git_id)?;
            let commit = self.writer.commit(parent.stored)?;
            parent_ids.push(parent.id);
            parent_trees.push(ParentTree {
                git_id: parent.git_tree,
                root: commit.root(),
                anomalies: TreeAnomalies::of(&commit)?,
            });
        }
        let tree = self.trees.convert(git.tree, &parent_trees, git.committer.time())?;
        Ok((tree, parent_ids))
    }

    /// A commit of this import, or else of an earlier one.
    fn parent(&self, git_id: Id) -> Result<ConvertedCommit> {
        if let Some(converted) = self.converted.get(&git_id) {
            return Ok(*converted);
        }
        let Some(Imported::Kept(revision)) = self.history.imported(git_id)? else {
            let message = format!("its parent {git_id} was forgotten during the import");
            return Err(Error::failed(message).with_hint("import again"));
        };
        let git_tree = self.read_commit(git_id)?.tree;
        Ok(ConvertedCommit { id: revision.id, stored: revision.id, git_tree })
    }

    /// As `convert`, for a commit at the boundary of a shallow clone. It has no parents, unless an
    /// earlier import brought them all.
    fn convert_shallow(&self, git: &GitCommit) -> Result<(ConvertedTree, Vec<CommitId>)> {
        let time = git.committer.time();
        let mut tree = self.trees.convert(git.tree, &[], time)?;
        let mut parent_ids = Vec::new();
        let mut parent_roots = Vec::new();
        for git_id in &git.parents {
            let Some(Imported::Kept(revision)) = self.history.imported(*git_id)? else {
                return Ok((tree, Vec::new()));
            };
            parent_ids.push(revision.id);
            parent_roots.push(self.history.root(&revision)?);
        }
        // The clone lacks the parents' Git trees, so the mtimes come from ours.
        let renderer = &mut GitRenderer::for_import(self.progress);
        let mut mtimes = MtimeAssigner { renderer, source: self.writer, sink: self.writer, time };
        tree.root = mtimes.assign(&tree.root, &parent_roots)?;
        Ok((tree, parent_ids))
    }
}
