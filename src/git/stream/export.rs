//! Writing history as a stream, in the part of the format that both Git and Fossil read.

use std::collections::HashMap;
use std::io::Write;

use super::path::spell;
use crate::error::{Context, Result};
use crate::git::{
    Body, ExportRef, ExportReport, GitCommit, GitKind, GitMode, GitObject, GitSink, Ledger, Plan,
    Quirks, Renderer, copy_file, is_reserved,
};
use crate::history::{History, RefName, RevNo, Revision, diff_trees};
use crate::object::{Entry, Id, TreePath};
use crate::progress::{Progress, Unit};

/// What becomes of a commit's declared encoding. Fossil refuses a stream that has one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encodings {
    Keep,
    Drop,
}

/// Writes every branch and tag to `out`.
pub(crate) fn export_stream(
    history: &History,
    current: &RefName,
    encodings: Encodings,
    out: &mut dyn Write,
    progress: &dyn Progress,
) -> Result<ExportReport> {
    let plan = Plan::new(history, current, progress)?;
    let renderer = Renderer::new(Stream { out, progress, marks: HashMap::new() }, progress);
    let mut export = Export { history, encodings, renderer, ledger: Ledger::default() };
    progress.stage("Exporting commits", Unit::Items, Some(plan.revisions.len() as u64));
    for (revision, on) in &plan.revisions {
        export
            .commit(revision, &plan.refs[*on])
            .context(|| format!("revision {}", revision.number))?;
        progress.advance(1)?;
    }
    plan.refs.iter().try_for_each(|tip| export.tip(tip))?;
    export.renderer.losses.warnings().for_each(|warning| progress.warn(&warning));
    let cause = "a stream leaves out signatures, encodings (but see --keep-encodings), malformed \
                 objects and the edges of shallow clones, all of which `export --git` keeps";
    Ok(export.ledger.close(cause, progress))
}

struct Stream<'a> {
    out: &'a mut dyn Write,
    progress: &'a dyn Progress,
    marks: HashMap<Id, usize>,
}

impl Stream<'_> {
    /// The mark of a blob or a commit, which gets the next one if it has none.
    fn mark(&mut self, id: Id) -> usize {
        let next = self.marks.len() + 1;
        *self.marks.entry(id).or_insert(next)
    }

    fn data(&mut self, body: Body) -> Result<()> {
        match body {
            Body::Held(bytes) => {
                writeln!(self.out, "data {}", bytes.len())?;
                self.out.write_all(&bytes)?;
            }
            Body::Stored(file, source) => {
                writeln!(self.out, "data {}", file.size)?;
                copy_file(source, file, self.out, self.progress)?;
            }
        }
        Ok(writeln!(self.out)?)
    }
}

/// Trees are not part of a stream.
impl GitSink for Stream<'_> {
    fn put(&mut self, object: GitObject) -> Result<()> {
        if object.kind != GitKind::Blob || self.marks.contains_key(&object.id) {
            return Ok(());
        }
        let mark = self.mark(object.id);
        writeln!(self.out, "blob\nmark :{mark}")?;
        self.data(object.body)
    }
}

struct Export<'a> {
    history: &'a History,
    encodings: Encodings,
    renderer: Renderer<'a, Stream<'a>>,
    ledger: Ledger,
}

impl Export<'_> {
    fn commit(&mut self, revision: &Revision, on: &ExportRef) -> Result<()> {
        let (commit, parents) = (self.history.commit(revision)?, self.ledger.parents(revision)?);
        let tree = self.renderer.root(&*self.history.store, commit.tree, &Quirks::default())?;
        let changes = self.changes(revision.parents.first(), commit.root())?;
        let parents = GitCommit::with_repeats(&commit, parents)?;
        let git = GitCommit::from_revfs(&commit, tree, parents).tidied();
        let git = if self.encodings == Encodings::Keep { git } else { git.without_encoding() };
        self.ledger.enter_commit(revision.number, &commit, &git.body());

        let stream = &mut self.renderer.sink;
        if git.parents.is_empty() {
            writeln!(stream.out, "reset {}", on.name)?;
        }
        let mark = stream.mark(self.ledger.id(revision.number)?);
        writeln!(stream.out, "commit {}\nmark :{mark}", on.name)?;
        let (author, committer) = (git.author.line("author"), git.committer.line("committer"));
        stream.out.write_all(&[&author, &committer, &git.fields[..]].concat())?;
        stream.data(Body::Held(git.message))?;
        for (position, parent) in git.parents.into_iter().enumerate() {
            let (word, mark) = (if position == 0 { "from" } else { "merge" }, stream.mark(parent));
            writeln!(stream.out, "{word} :{mark}")?;
        }
        stream.out.write_all(&changes)?;
        Ok(writeln!(stream.out)?)
    }

    /// The `D` lines and then the `M` lines that make `root` out of the first parent's.
    fn changes(&mut self, parent: Option<&RevNo>, root: Entry) -> Result<Vec<u8>> {
        let store = &*self.history.store;
        let old = parent.map(|parent| self.history.root(&self.history.revision(*parent)?));
        let (mut deleted, mut modified) = (Vec::new(), Vec::new());
        diff_trees(store, &TreePath::root(), old.transpose()?, Some(root), &mut |change| {
            if change.path.names().next_back().is_some_and(|name| is_reserved(&name)) {
                return Ok(false);
            }
            let mut leaf = |entry: &Option<Entry>| match entry {
                Some(entry) => {
                    Ok(GitMode::of(entry).zip(self.renderer.leaf(store, entry, &change.path)?))
                }
                None => Ok::<_, crate::Error>(None),
            };
            let (old, new) = (leaf(&change.old)?, leaf(&change.new)?);
            let (lines, command) = match new {
                _ if old == new => return Ok(true),
                None => (&mut deleted, "D ".to_owned()),
                Some((mode @ GitMode::Submodule, id)) => {
                    (&mut modified, format!("M {} {id} ", mode.octal()))
                }
                Some((mode, id)) => {
                    (&mut modified, format!("M {} :{} ", mode.octal(), self.renderer.sink.mark(id)))
                }
            };
            lines.extend([command.as_bytes(), &spell(change.path.as_bytes()), b"\n"].concat());
            Ok(true)
        })?;
        Ok([deleted, modified].concat())
    }

    fn tip(&mut self, tip: &ExportRef) -> Result<()> {
        let (id, stream) = (self.ledger.id(tip.target)?, &mut self.renderer.sink);
        let (mark, tag) = (stream.mark(id), tip.retagged(id)?);
        self.ledger.enter_ref(tip, tag.as_ref().map(|tag| tag.body(GitKind::Commit)).as_deref());
        let Some(tag) = tag else {
            return Ok(writeln!(stream.out, "reset {}\nfrom :{mark}\n", tip.name)?);
        };
        let tagger = tag.tagger.map(|tagger| tagger.line("tagger")).unwrap_or_default();
        stream.out.write_all(
            &[b"tag ", &tag.name[..], format!("\nfrom :{mark}\n").as_bytes(), &tagger].concat(),
        )?;
        stream.data(Body::Held(tag.message))
    }
}
