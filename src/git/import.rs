//! Importing a Git repository: finding the new commits, and converting them oldest first.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};

use super::arrival::REMOTES;
use super::convert::{Converter, ParentTree};
use super::repository::Head;
use super::{
    Arrivals, BRANCHES, DETACHED, GitCommit, GitKind, GitRepository, ImportOptions, ImportReport,
    Quirks, Recorder, Renderer, SourceRef, Stamper,
};
use crate::error::{Context, Error, Result};
use crate::history::{History, Imported};
use crate::object::{CommitId, Entry, Id, Sink, Source, Time, quote};
use crate::progress::{Progress, Unit};
use crate::store::Writer;
use crate::work::Branches;

/// Adds the commits, branches and tags of `git` that the repository does not have yet.
pub(crate) fn import_git(
    branches: &Branches,
    git: &GitRepository,
    options: ImportOptions,
    progress: &dyn Progress,
) -> Result<ImportReport> {
    let (refs, head) = wanted_refs(git, options, progress)?;
    let (history, writer) = (&*branches.history, branches.store.writer());
    let mut import = Import {
        git,
        history,
        writer: &writer,
        progress,
        shallow: git.shallow()?,
        converter: Converter::new(git, &writer, progress),
        recorder: Recorder::new(history, &writer),
        converted: HashMap::new(),
    };
    let commits = oldest_first(import.find_new(&refs)?);
    progress.stage("Importing commits", Unit::Items, Some(commits.len() as u64));
    for id in commits {
        import.add(id).context(|| format!("commit {id}"))?;
        progress.advance(1)?;
    }
    let revisions = import.recorder.finish()?;
    Arrivals { branches, progress, options }.settle(refs, Some(&head), revisions)
}

/// The references to import, and the full name of the branch that is checked out.
fn wanted_refs(
    git: &GitRepository,
    options: ImportOptions,
    progress: &dyn Progress,
) -> Result<(Vec<SourceRef>, Vec<u8>)> {
    let (mut wanted, others): (Vec<_>, Vec<_>) =
        git.references()?.into_iter().partition(|(name, _)| options.place(name).is_some());
    let is_only_remote = |(name, id): &&(Vec<u8>, Id)| {
        name.starts_with(REMOTES.as_bytes()) && wanted.iter().all(|(_, other)| other != id)
    };
    if let Some((name, _)) = others.iter().find(is_only_remote) {
        let name = quote(name);
        progress.warn(&format!(
            "remote-tracking branches such as {name} are left out without --remotes"
        ));
    }
    let head = match git.head()? {
        Head::On(branch) => branch,
        Head::Detached(id) => {
            let branch =
                wanted.iter().find(|(name, at)| *at == id && name.starts_with(BRANCHES.as_bytes()));
            branch.map(|(name, _)| name.clone()).unwrap_or_else(|| {
                wanted.push((DETACHED.into(), id));
                DETACHED.into()
            })
        }
    };
    let mut refs = Vec::new();
    for (name, id) in wanted {
        match git.peel(&name, id)? {
            Some(peeled) => refs.push(peeled),
            None => progress.warn(&format!("{} is left out: it names no commit", quote(&name))),
        }
    }
    Ok((refs, head))
}

struct Import<'a> {
    git: &'a GitRepository,
    history: &'a History,
    writer: &'a Writer<'a>,
    progress: &'a dyn Progress,
    shallow: HashSet<Id>,
    converter: Converter<'a>,
    recorder: Recorder<'a>,
    converted: HashMap<Id, Converted>,
}

#[derive(Clone, Copy)]
struct Converted {
    /// What its children name as their parent.
    id: CommitId,
    /// The commit to read its tree from, which is another only if it was forgotten.
    stored: CommitId,
    git_tree: Id,
}

/// The time and the parents of each commit that has to be converted.
type Graph = HashMap<Id, (Time, Vec<Id>)>;

impl Import<'_> {
    /// The commits that are new, and the forgotten ones from which they take their mtimes.
    fn find_new(&self, refs: &[SourceRef]) -> Result<Graph> {
        self.progress.stage("Finding commits", Unit::Items, None);
        let (mut graph, mut wanted) = (Graph::new(), Vec::new());
        for tip in refs {
            wanted
                .extend(self.history.imported(tip.commit)?.is_none().then_some((tip.commit, None)));
        }
        while let Some((id, child)) = wanted.pop() {
            if graph.contains_key(&id)
                || matches!(self.history.imported(id)?, Some(Imported::Kept(_)))
            {
                continue;
            }
            let place = || {
                child.map_or(format!("commit {id}"), |child: Id| {
                    format!("a parent of commit {child}")
                })
            };
            let mut commit = self.read(id).context(place)?.0;
            commit.parents.retain(|_| !self.shallow.contains(&id));
            wanted.extend(commit.parents.iter().map(|parent| (*parent, Some(id))));
            graph.insert(id, (commit.committer.moment().0, commit.parents));
            self.progress.advance(1)?;
        }
        Ok(graph)
    }

    fn read(&self, id: Id) -> Result<(GitCommit, Vec<u8>)> {
        let body = self.git.read(GitKind::Commit, id)?;
        Ok((GitCommit::parse(&body)?, body))
    }

    fn add(&mut self, git_id: Id) -> Result<()> {
        let (git, body) = self.read(git_id)?;
        let (root, parents, quirks) = if self.shallow.contains(&git_id) {
            self.convert_edge(&git)?
        } else {
            self.convert(&git)?
        };
        let commit = git.to_revfs(&body, &root, parents, &quirks)?;
        let (id, stored) = match self.recorder.earlier(git_id)? {
            Some(earlier) => (earlier, self.writer.put_commit(&commit)?),
            None => self.recorder.add(&commit).map(|id| (id, id))?,
        };
        self.converted.insert(git_id, Converted { id, stored, git_tree: git.tree });
        Ok(())
    }

    fn convert(&self, git: &GitCommit) -> Result<(Entry, Vec<CommitId>, Quirks)> {
        let (mut ids, mut trees) = (Vec::new(), Vec::new());
        for parent in &git.parents {
            let Converted { id, stored, git_tree } = self.parent(*parent)?;
            let commit = self.writer.commit(stored)?;
            ids.push(id);
            trees.push(ParentTree {
                git: git_tree,
                root: commit.root(),
                quirks: Quirks::of(&commit)?,
            });
        }
        let (root, quirks) = self.converter.root(git.tree, &trees, git.committer.moment().0)?;
        Ok((root, ids, quirks))
    }

    fn parent(&self, git_id: Id) -> Result<Converted> {
        if let Some(converted) = self.converted.get(&git_id) {
            return Ok(*converted);
        }
        let Some(Imported::Kept(revision)) = self.history.imported(git_id)? else {
            let message = format!("its parent {git_id} was forgotten during the import");
            return Err(Error::failed(message).with_hint("import again"));
        };
        Ok(Converted { id: revision.id, stored: revision.id, git_tree: self.read(git_id)?.0.tree })
    }

    /// A commit at the edge of a shallow clone has no parents, unless an earlier import brought all.
    fn convert_edge(&self, git: &GitCommit) -> Result<(Entry, Vec<CommitId>, Quirks)> {
        let time = git.committer.moment().0;
        let (draft, quirks) = self.converter.root(git.tree, &[], time)?;
        let (mut ids, mut roots) = (Vec::new(), Vec::new());
        for parent in &git.parents {
            let Some(Imported::Kept(revision)) = self.history.imported(*parent)? else {
                return Ok((draft, Vec::new(), quirks));
            };
            ids.push(revision.id);
            roots.push(self.history.root(&revision)?);
        }
        let renderer = &mut Renderer::for_import(self.progress);
        let mut stamper = Stamper { renderer, source: self.writer, sink: self.writer, time };
        Ok((stamper.stamp(&draft, &roots)?, ids, quirks))
    }
}

/// Parents before children, and otherwise by time.
fn oldest_first(graph: Graph) -> Vec<Id> {
    let (mut children, mut waiting) = (HashMap::<Id, Vec<Id>>::new(), HashMap::new());
    let mut ready = BinaryHeap::new();
    for (id, (time, parents)) in &graph {
        for parent in parents.iter().filter(|parent| graph.contains_key(parent)) {
            children.entry(*parent).or_default().push(*id);
            waiting.entry(*id).or_insert((*time, 0)).1 += 1;
        }
        if !waiting.contains_key(id) {
            ready.push(Reverse((*time, *id)));
        }
    }
    let mut order = Vec::with_capacity(graph.len());
    while let Some(Reverse((_, id))) = ready.pop() {
        order.push(id);
        for child in children.remove(&id).unwrap_or_default() {
            let Some((time, parents_left)) = waiting.get_mut(&child) else { continue };
            *parents_left -= 1;
            if *parents_left == 0 {
                ready.push(Reverse((*time, child)));
            }
        }
    }
    order
}
