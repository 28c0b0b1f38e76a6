//! Importing a stream. Each commit gets the Git id that `git fast-import` would give it, and is
//! then the same revision as if it had been read from that Git repository.

use std::collections::{BTreeMap, HashMap};
use std::io::BufRead;

use bytes::Bytes;

use super::Dialect;
use super::draft::Draft;
use super::input::{Blob, Input, excerpt};
use super::parser::{Command, CommitStart, Data, FileChange, Handle, Parser, TagCommand};
use super::path::Path;
use crate::error::{Context, Error, Result};
use crate::git::{
    Arrivals, BRANCHES, DETACHED, Discard, GitCommit, GitKind, GitMode, GitTag, ImportOptions,
    ImportReport, Quirks, Recorder, Renderer, SourceRef, Stamper, TAGS,
};
use crate::history::{History, Imported, RefName, Revision};
use crate::object::{CommitId, Content, Entry, FileRef, Id, Scratch, Time, TreePath, quote};
use crate::progress::{Progress, Unit};
use crate::store::Writer;
use crate::work::Branches;

/// Adds the commits of a stream. Its branches and tags are set only if all of it is sound.
pub(crate) fn import_stream(
    branches: &Branches,
    stream: &mut dyn BufRead,
    options: ImportOptions,
    progress: &dyn Progress,
) -> Result<ImportReport> {
    read_stream(branches, stream, Dialect::Git, progress)?.settle(branches, options, progress)
}

/// A stream whose commits are all recorded, and whose references are not set yet.
pub(super) struct ReadStream {
    refs: Vec<SourceRef>,
    revisions: u64,
}

impl ReadStream {
    pub fn settle(
        self,
        branches: &Branches,
        options: ImportOptions,
        progress: &dyn Progress,
    ) -> Result<ImportReport> {
        let mut others = self.refs.iter().filter(|tip| options.place(&tip.name).is_none());
        if let Some(first) = others.next() {
            let (name, count) = (quote(&first.name), 1 + others.count());
            progress.warn(&format!("references that are neither branches nor tags are left out: {count}, such as {name}"));
        }
        Arrivals { branches, progress, options }.settle(self.refs, None, self.revisions)
    }
}

pub(super) fn read_stream(
    branches: &Branches,
    stream: &mut dyn BufRead,
    dialect: Dialect,
    progress: &dyn Progress,
) -> Result<ReadStream> {
    let (history, writer) = (&*branches.history, branches.store.writer());
    progress.stage("Importing", Unit::Bytes, None);
    let mut import = Import {
        parser: Parser::new(Input::new(stream, progress), &writer, dialect),
        dialect,
        history,
        writer: &writer,
        progress,
        renderer: Renderer::for_import(progress),
        recorder: Recorder::new(history, &writer),
        marks: HashMap::new(),
        blobs: HashMap::new(),
        commits: HashMap::new(),
        refs: BTreeMap::new(),
    };
    let outcome = import.run();
    outcome.context(|| format!("at byte {} of the stream", import.parser.input.line_start))?;
    if import.parser.seems_cut && dialect == Dialect::Git {
        progress.warn(
            "the last commit may be truncated: no empty line ends it, as one does the others; \
             `git fast-export --use-done-feature` removes the doubt",
        );
    }
    let source_ref = |(name, tip): (Vec<u8>, Object)| SourceRef {
        name,
        commit: tip.id,
        annotations: tip.annotations,
    };
    let refs = import.refs.into_iter().map(source_ref).collect();
    Ok(ReadStream { refs, revisions: import.recorder.finish()? })
}

/// A blob or a commit, perhaps by way of tags.
#[derive(Clone)]
struct Object {
    id: Id,
    /// The tag objects, outermost first.
    annotations: Vec<Bytes>,
}

impl From<Id> for Object {
    fn from(id: Id) -> Self {
        Self { id, annotations: Vec::new() }
    }
}

/// A commit that others can be built on.
#[derive(Clone)]
struct Parent {
    git_id: Id,
    id: CommitId,
    root: Entry,
}

struct Import<'a> {
    parser: Parser<'a>,
    dialect: Dialect,
    history: &'a History,
    writer: &'a Writer<'a>,
    progress: &'a dyn Progress,
    renderer: Renderer<'a, Discard>,
    recorder: Recorder<'a>,
    marks: HashMap<u64, Object>,
    blobs: HashMap<Id, FileRef>,
    commits: HashMap<Id, Parent>,
    refs: BTreeMap<Vec<u8>, Object>,
}

impl Import<'_> {
    fn run(&mut self) -> Result<()> {
        while let Some(command) = self.parser.command()? {
            let (mark, object) = match command {
                Command::Blob { mark, blob } => (mark, self.remember(blob).into()),
                Command::Commit(start) => (start.mark, self.commit(*start)?.into()),
                Command::Tag(tag) => (tag.mark, self.tag(*tag)?),
                Command::Alias { mark, to } => (Some(mark), self.object(&to)?),
                Command::Reset { name, from } => {
                    match self.start(from.as_ref())? {
                        Some(tip) => self.refs.insert(full_name(&name), tip.git_id.into()),
                        None => self.refs.remove(&full_name(&name)),
                    };
                    continue;
                }
            };
            self.marks.extend(mark.map(|mark| (mark, object)));
        }
        Ok(())
    }

    fn remember(&mut self, Blob { file, git_id }: Blob) -> Id {
        self.blobs.insert(git_id, file);
        self.renderer.remember(file, git_id);
        git_id
    }

    fn commit(&mut self, start: CommitStart) -> Result<Id> {
        let CommitStart { name, author, committer, fields, message, from, merges, .. } = start;
        let tip = self.refs.get(&full_name(&name)).filter(|_| self.dialect == Dialect::Git);
        let first = self.start(from.or(tip.map(|tip| Handle::Id(tip.id))).as_ref())?;
        let base = first.as_ref().map(|first| first.root.clone());
        let merged = merges.iter().map(|merge| self.parent(merge));
        let parents = first.map(Ok).into_iter().chain(merged).collect::<Result<Vec<Parent>>>()?;

        let root = self.tree(base, &parents, committer.moment().0)?;
        let dir = root.as_dir().ok_or_else(|| Error::failed("the root must be a directory"))?;
        let tree = self.renderer.root(self.writer, dir, &Quirks::default())?;
        let (git_parents, ids) = parents.iter().map(|parent| (parent.git_id, parent.id)).unzip();
        let git = GitCommit { tree, parents: git_parents, author, committer, fields, message };
        let body = git.body();
        let git_id = GitKind::Commit.id_of(&body);
        let id = match (self.commits.get(&git_id), self.recorder.earlier(git_id)?) {
            (Some(earlier), _) => earlier.id,
            (_, Some(earlier)) => earlier,
            _ => self.recorder.add(&git.to_revfs(&body, &root, ids, &Quirks::default())?)?,
        };
        self.commits.insert(git_id, Parent { git_id, id, root });
        self.refs.insert(full_name(&name), git_id.into());
        Ok(git_id)
    }

    /// Reads a commit's changes, and makes them to `base`.
    fn tree(&mut self, base: Option<Entry>, parents: &[Parent], time: Time) -> Result<Entry> {
        let scratch = Scratch::new(self.writer);
        let (mut draft, mut deferred) = (Draft::new(&scratch, base, time), Vec::new());
        while let Some(change) = self.parser.change()? {
            match change {
                FileChange::Modify { mode, data, path } => {
                    let entry = Some(mode.entry(self.content(mode, data)?, time));
                    match self.dialect {
                        Dialect::Git => draft.set(path, entry)?,
                        Dialect::Fossil => deferred.push((path, entry)),
                    }
                }
                FileChange::Delete(path) => draft.remove(path)?,
                FileChange::Copy(from, to) => {
                    let entry = existing(&mut draft, &from)?;
                    draft.set(to, Some(entry))?;
                }
                FileChange::Rename(from, to) => {
                    let entry = existing(&mut draft, &from)?;
                    draft.remove(from)?;
                    draft.set(to, Some(entry))?;
                }
            }
        }
        deferred.into_iter().try_for_each(|(path, entry)| draft.set(path, entry))?;
        let roots: Vec<Entry> = parents.iter().map(|parent| parent.root.clone()).collect();
        let renderer = &mut self.renderer;
        Stamper { renderer, source: &scratch, sink: self.writer, time }
            .stamp(&draft.finish()?, &roots)
    }

    fn content(&mut self, mode: GitMode, data: Data) -> Result<Content> {
        let id = match data {
            Data::Earlier(Handle::Id(id)) if mode == GitMode::Submodule => {
                return Ok(Content::Submodule(id));
            }
            Data::Earlier(handle) => self.object(&handle)?.id,
            Data::Inline(blob) => self.remember(blob),
        };
        if mode == GitMode::Submodule {
            return self.parent(&Handle::Id(id)).map(|commit| Content::Submodule(commit.git_id));
        }
        let file = *self.blobs.get(&id).ok_or_else(|| missing(format!("blob {id}")))?;
        if mode != GitMode::Symlink {
            return Ok(Content::File(file));
        }
        let link = Content::symlink(&file.read(self.writer, 0, libc::PATH_MAX as usize)?);
        link.ok_or_else(|| {
            Error::failed("a symlink's target must be 1 to 4,095 bytes, with no NUL")
        })
    }

    fn tag(
        &mut self,
        TagCommand { name, from, tagger, message, .. }: TagCommand,
    ) -> Result<Object> {
        let mut object = self.object(&from)?;
        let is_blob = self.blobs.contains_key(&object.id);
        if !is_blob {
            self.parent(&Handle::Id(object.id))?;
        }
        let (kind, target) = match object.annotations.first() {
            Some(inner) => (GitKind::Tag, GitKind::Tag.id_of(inner)),
            None => (if is_blob { GitKind::Blob } else { GitKind::Commit }, object.id),
        };
        if object.annotations.len() >= GitTag::MAX_NESTING {
            return Err(Error::failed(format!("tags nest over {} deep", GitTag::MAX_NESTING)));
        }
        let full_name = [TAGS.as_bytes(), &name].concat();
        object.annotations.insert(0, GitTag { target, name, tagger, message }.body(kind).into());
        if is_blob {
            self.progress.warn(&format!("{} is left out: it names no commit", quote(&full_name)));
        } else {
            self.refs.insert(full_name, object.clone());
        }
        Ok(object)
    }

    /// What `from` names. An id of zeros stands for nothing.
    fn start(&self, from: Option<&Handle>) -> Result<Option<Parent>> {
        let from = from.filter(|from| !matches!(from, Handle::Id(id) if id.0 == [0; 20]));
        from.map(|from| self.parent(from)).transpose()
    }

    /// A commit of this stream, or else of an earlier import.
    fn parent(&self, handle: &Handle) -> Result<Parent> {
        let git_id = self.object(handle)?.id;
        if let Some(known) = self.commits.get(&git_id) {
            return Ok(known.clone());
        }
        let Some(Imported::Kept(revision)) = self.history.imported(git_id)? else {
            return Err(missing(format!("commit {git_id}")));
        };
        Ok(Parent { git_id, id: revision.id, root: self.history.root(&revision)? })
    }

    fn object(&self, handle: &Handle) -> Result<Object> {
        match handle {
            Handle::Id(id) => Ok(Object::from(*id)),
            Handle::Mark(mark) => {
                self.marks.get(mark).cloned().ok_or_else(|| missing(format!("mark :{mark}")))
            }
            Handle::Ref(name) => match self.refs.get(&full_name(name)) {
                Some(tip) => Ok(tip.clone()),
                None => {
                    let commit = self.local_head(name)?.map(|head| self.history.commit(&head));
                    let git_id = commit.transpose()?.and_then(|commit| commit.git_id());
                    git_id
                        .map(Object::from)
                        .ok_or_else(|| missing(format!("an imported commit on {}", excerpt(name))))
                }
            },
        }
    }

    fn local_head(&self, name: &[u8]) -> Result<Option<Revision>> {
        let branch =
            name.strip_prefix(BRANCHES.as_bytes()).and_then(|name| RefName::from_key(name).ok());
        branch.map_or(Ok(None), |branch| self.history.head(&branch))
    }
}

fn full_name(name: &[u8]) -> Vec<u8> {
    if name == b"HEAD" { DETACHED.into() } else { name.to_vec() }
}

fn existing(draft: &mut Draft, path: &Path) -> Result<Entry> {
    draft.get(path)?.ok_or_else(|| {
        let shown = path.iter().fold(TreePath::root(), |shown, name| shown.join(name));
        Error::failed(format!("there is no {shown} to copy or rename"))
    })
}

fn missing(what: String) -> Error {
    Error::failed(format!("{what} is missing"))
        .with_hint("a stream must hold each object before it uses it; export the whole history")
}
