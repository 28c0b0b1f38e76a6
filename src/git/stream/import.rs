//! Importing a stream. Each commit gets the Git id that `git fast-import` would give it, and is
//! then the same revision as if it had been read from that Git repository.

use std::collections::{BTreeMap, HashMap};
use std::io::BufRead;

use bytes::Bytes;

use super::command::{CommitCommand, DataRef, FileCommand, ObjectSpec, StreamCommand, TagCommand};
use super::input::{StoredBlob, StreamInput, excerpt};
use super::parser::StreamParser;
use super::pending_tree::PendingTree;
use crate::error::{Context, Error, Result};
use crate::git::format::commit::GitCommit;
use crate::git::format::lfs::LfsPointer;
use crate::git::format::mode::GitMode;
use crate::git::format::object::GitKind;
use crate::git::format::refs::{BRANCH_PREFIX, PeeledRef, TAG_PREFIX};
use crate::git::format::tag::GitTag;
use crate::git::import::batch::RevisionBatcher;
use crate::git::import::left_behind::{LeftBehind, Omission};
use crate::git::import::mtimes::MtimeAssigner;
use crate::git::import::ref_updates::{DETACHED_BRANCH, ImportOptions, ImportReport, RefUpdater};
use crate::git::mapping::anomalies::TreeAnomalies;
use crate::git::mapping::commit::from_git_commit;
use crate::git::mapping::render::GitRenderer;
use crate::git::mapping::sink::Discard;
use crate::history::{History, Imported, RefName};
use crate::object::{CommitId, Content, Entry, FileRef, Id, Name, Scratch, Time, TreePath, quote};
use crate::progress::{Progress, Unit};
use crate::store::Writer;
use crate::work::Branches;

/// After `from`, this stands for no commit.
const NULL_ID: Id = Id([0; 20]);

/// Adds the commits of a stream. Its branches and tags are set only if all of it is sound.
pub(crate) fn import_stream(
    branches: &Branches,
    stream: &mut dyn BufRead,
    options: ImportOptions,
    progress: &dyn Progress,
) -> Result<ImportReport> {
    import_commits(branches, stream, progress)?.update_refs(branches, None, options, progress)
}

/// A stream whose commits are all revisions, and whose refs are not set yet.
pub(in crate::git) struct ImportedStream {
    /// In the order of their names.
    refs: Vec<PeeledRef>,
    revisions_added: u64,
}

impl ImportedStream {
    pub fn has_ref(&self, full_name: &[u8]) -> bool {
        self.refs.binary_search_by(|tip| tip.name[..].cmp(full_name)).is_ok()
    }

    /// `head` is the full name of the branch that the source has checked out, if that is known.
    pub fn update_refs(
        self,
        branches: &Branches,
        head: Option<&[u8]>,
        options: ImportOptions,
        progress: &dyn Progress,
    ) -> Result<ImportReport> {
        let mut left_out = self.refs.iter().filter(|tip| options.classify(&tip.name).is_none());
        if let Some(first) = left_out.next() {
            let name = quote(&first.name);
            let count = 1 + left_out.count();
            progress.warn(&format!(
                "references that are neither branches nor tags are left out: {count}, such as {name}"
            ));
        }
        RefUpdater { branches, progress, options }.update_all(self.refs, head, self.revisions_added)
    }
}

/// Reads a stream to its end, and makes its commits revisions. No ref moves.
pub(in crate::git) fn import_commits(
    branches: &Branches,
    stream: &mut dyn BufRead,
    progress: &dyn Progress,
) -> Result<ImportedStream> {
    let history = &*branches.history;
    // Garbage collection spares what a live writer has put, even a blob that only a mark names.
    let writer = branches.store.writer();
    progress.stage("Importing", Unit::Bytes, None);
    let mut import = StreamImport {
        parser: StreamParser::new(StreamInput::new(stream, progress), &writer),
        left_behind: LeftBehind::default(),
        history,
        writer: &writer,
        progress,
        renderer: GitRenderer::for_import(progress),
        batcher: RevisionBatcher::new(history, &writer),
        marks: HashMap::new(),
        blobs: HashMap::new(),
        commits: HashMap::new(),
        refs: BTreeMap::new(),
    };
    import.run().context(|| format!("at byte {} of the stream", import.parser.line_start()))?;
    if import.parser.seems_truncated() {
        progress.warn(
            "the last commit may be truncated: no empty line ends it, as one does the others; \
             `git fast-export --use-done-feature` removes the doubt",
        );
    }
    import.left_behind.warn(progress);
    let mut refs = Vec::with_capacity(import.refs.len());
    for (name, tip) in import.refs {
        refs.push(PeeledRef { name, commit: tip.id, annotations: tip.annotations });
    }
    Ok(ImportedStream { refs, revisions_added: import.batcher.finish()? })
}

/// What a mark or a ref names: a blob or a commit, perhaps by way of tags.
#[derive(Clone)]
struct PeeledObject {
    id: Id,
    /// The bodies of the tag objects, the outermost first.
    annotations: Vec<Bytes>,
}

impl PeeledObject {
    fn untagged(id: Id) -> Self {
        Self { id, annotations: Vec::new() }
    }
}

/// A commit that others can be built on.
#[derive(Clone)]
struct KnownCommit {
    git_id: Id,
    id: CommitId,
    root: Entry,
}

struct StreamImport<'a> {
    parser: StreamParser<'a>,
    left_behind: LeftBehind,
    history: &'a History,
    writer: &'a Writer<'a>,
    progress: &'a dyn Progress,
    /// Finds the ids that trees have in Git, since a stream does not give them.
    renderer: GitRenderer<'a, Discard>,
    batcher: RevisionBatcher<'a>,
    marks: HashMap<u64, PeeledObject>,
    /// The blobs and the commits of this stream, by their Git ids.
    blobs: HashMap<Id, FileRef>,
    commits: HashMap<Id, KnownCommit>,
    /// The refs as the stream has left them so far, by their full names.
    refs: BTreeMap<Vec<u8>, PeeledObject>,
}

impl StreamImport<'_> {
    fn run(&mut self) -> Result<()> {
        while let Some(command) = self.parser.next_command()? {
            match command {
                StreamCommand::Blob { mark, blob } => {
                    self.remember_blob(blob);
                    self.set_mark(mark, PeeledObject::untagged(blob.git_id));
                }
                StreamCommand::Commit(commit) => self.commit(*commit)?,
                StreamCommand::Tag(tag) => self.tag(*tag)?,
                StreamCommand::Reset { ref_name, from } => self.reset(&ref_name, from.as_ref())?,
                StreamCommand::Alias { mark, to } => self.set_mark(Some(mark), self.resolve(&to)?),
            }
        }
        Ok(())
    }

    fn set_mark(&mut self, mark: Option<u64>, object: PeeledObject) {
        if let Some(mark) = mark {
            self.marks.insert(mark, object);
        }
    }

    fn remember_blob(&mut self, StoredBlob { file, git_id }: StoredBlob) {
        self.blobs.insert(git_id, file);
        self.renderer.remember_blob(file, git_id);
    }

    fn reset(&mut self, ref_name: &[u8], from: Option<&ObjectSpec>) -> Result<()> {
        match self.resolve_from(from)? {
            Some(tip) => self.refs.insert(full_name(ref_name), PeeledObject::untagged(tip.git_id)),
            None => self.refs.remove(&full_name(ref_name)),
        };
        Ok(())
    }

    fn commit(&mut self, command: CommitCommand) -> Result<()> {
        let CommitCommand { ref_name, mark, author, committer, fields, message, from, merges } =
            command;
        let ref_name = full_name(&ref_name);
        // A commit with no `from` goes on from the tip of its ref.
        let from = from.or_else(|| self.refs.get(&ref_name).map(|tip| ObjectSpec::Id(tip.id)));
        let first = self.resolve_from(from.as_ref())?;
        // With `merge` and no `from`, a commit has a parent but starts from an empty tree.
        let base = first.as_ref().map(|first| first.root.clone());
        let mut parents = Vec::from_iter(first);
        for merge in &merges {
            parents.push(self.resolve_commit(merge)?);
        }

        let root = self.read_tree(base, &parents, committer.time())?;
        let dir = root.as_dir().ok_or_else(|| Error::failed("the root must be a directory"))?;
        let git = GitCommit {
            tree: self.renderer.root(self.writer, dir, &TreeAnomalies::default())?,
            parents: parents.iter().map(|parent| parent.git_id).collect(),
            author,
            committer,
            fields,
            message,
        };
        let git_id = self.add_commit(&git, root, &parents)?;
        self.refs.insert(ref_name, PeeledObject::untagged(git_id));
        self.set_mark(mark, PeeledObject::untagged(git_id));
        Ok(())
    }

    /// Makes `git` a revision, unless this or an earlier import has done so. Returns its Git id.
    fn add_commit(&mut self, git: &GitCommit, root: Entry, parents: &[KnownCommit]) -> Result<Id> {
        let body = git.body();
        let git_id = GitKind::Commit.id_of(&body);
        let imported_before = self.batcher.imported_before(git_id)?;
        let repeated = self.commits.get(&git_id).map(|known| known.id);
        let id = match repeated.or(imported_before) {
            Some(id) => id,
            None => {
                let parent_ids = parents.iter().map(|parent| parent.id).collect();
                let canonical = TreeAnomalies::default();
                self.batcher.add(&from_git_commit(git, &body, &root, parent_ids, &canonical)?)?
            }
        };
        self.commits.insert(git_id, KnownCommit { git_id, id, root });
        Ok(git_id)
    }

    /// Reads a commit's file commands, and returns the root that they make of `base`.
    fn read_tree(
        &mut self,
        base: Option<Entry>,
        parents: &[KnownCommit],
        time: Time,
    ) -> Result<Entry> {
        // Pages stay in memory until they have their final mtimes. Only those are stored.
        let scratch = Scratch::new(self.writer);
        let mut tree = PendingTree::new(&scratch, base, time);
        while let Some(command) = self.parser.next_file_command()? {
            match command {
                FileCommand::Modify { mode, data, path } => {
                    let content = self.content(mode, data)?;
                    self.note_if_left_behind(&path, &content)?;
                    tree.insert(path, mode.entry(content, time))?;
                }
                FileCommand::Delete(path) => tree.remove(path)?,
                FileCommand::Copy { from, to } => tree.copy(&from, to)?,
                FileCommand::Rename { from, to } => tree.rename(from, to)?,
            }
        }
        let root = tree.finish()?;
        let parent_roots: Vec<Entry> = parents.iter().map(|parent| parent.root.clone()).collect();
        let renderer = &mut self.renderer;
        let mut mtimes = MtimeAssigner { renderer, source: &scratch, sink: self.writer, time };
        mtimes.assign(&root, &parent_roots)
    }

    fn note_if_left_behind(&self, names: &[Name], content: &Content) -> Result<()> {
        let path = || names.iter().fold(TreePath::root(), |path, name| path.join(name));
        if let Content::Submodule(_) = content {
            self.left_behind.note(Omission::Submodule, &path());
        } else if let Content::File(file) = content
            && LfsPointer::is_stored_in(self.writer, *file)?
        {
            self.left_behind.note(Omission::LfsInStream, &path());
        }
        Ok(())
    }

    fn content(&mut self, mode: GitMode, data: DataRef) -> Result<Content> {
        let id = match data {
            // That is a commit of another repository, so it is not looked up.
            DataRef::Earlier(ObjectSpec::Id(id)) if mode == GitMode::Submodule => {
                return Ok(Content::Submodule(id));
            }
            DataRef::Earlier(spec) => self.resolve(&spec)?.id,
            DataRef::Inline(blob) => {
                self.remember_blob(blob);
                blob.git_id
            }
        };
        if mode == GitMode::Submodule {
            return Ok(Content::Submodule(self.known_commit(id)?.git_id));
        }
        let file = *self.blobs.get(&id).ok_or_else(|| missing(format!("blob {id}")))?;
        if mode != GitMode::Symlink {
            return Ok(Content::File(file));
        }
        // This is one byte more than a target may have, so one that is too long is seen to be.
        let target = file.read(self.writer, 0, libc::PATH_MAX as usize)?;
        Content::symlink(&target).ok_or_else(|| {
            Error::failed("a symlink's target must be 1 to 4,095 bytes, with no NUL")
        })
    }

    fn tag(&mut self, command: TagCommand) -> Result<()> {
        let TagCommand { name, mark, from, tagger, message } = command;
        let mut object = self.resolve(&from)?;
        let is_blob = self.blobs.contains_key(&object.id);
        if !is_blob {
            // A commit that is missing must fail the import now, before any ref has moved.
            self.known_commit(object.id)?;
        }
        let (target_kind, target) = match object.annotations.first() {
            Some(inner) => (GitKind::Tag, GitKind::Tag.id_of(inner)),
            None if is_blob => (GitKind::Blob, object.id),
            None => (GitKind::Commit, object.id),
        };
        if object.annotations.len() >= GitTag::MAX_NESTING {
            return Err(Error::failed(format!("tags nest over {} deep", GitTag::MAX_NESTING)));
        }
        let ref_name = [TAG_PREFIX.as_bytes(), &name].concat();
        let tag = GitTag { target, name, tagger, message };
        object.annotations.insert(0, tag.body(target_kind).into());
        if is_blob {
            self.progress.warn(&format!("{} is left out: it names no commit", quote(&ref_name)));
        } else {
            self.refs.insert(ref_name, object.clone());
        }
        self.set_mark(mark, object);
        Ok(())
    }

    /// The commit that a `from` line names, if any.
    fn resolve_from(&self, from: Option<&ObjectSpec>) -> Result<Option<KnownCommit>> {
        match from {
            None | Some(ObjectSpec::Id(NULL_ID)) => Ok(None),
            Some(spec) => self.resolve_commit(spec).map(Some),
        }
    }

    fn resolve_commit(&self, spec: &ObjectSpec) -> Result<KnownCommit> {
        self.known_commit(self.resolve(spec)?.id)
    }

    /// A commit of this stream, or else of an earlier import.
    fn known_commit(&self, git_id: Id) -> Result<KnownCommit> {
        if let Some(known) = self.commits.get(&git_id) {
            return Ok(known.clone());
        }
        let Some(Imported::Kept(revision)) = self.history.imported(git_id)? else {
            return Err(missing(format!("commit {git_id}")));
        };
        Ok(KnownCommit { git_id, id: revision.id, root: self.history.root(&revision)? })
    }

    /// What `spec` names. An id is taken as it is, whether or not there is such an object.
    fn resolve(&self, spec: &ObjectSpec) -> Result<PeeledObject> {
        match spec {
            ObjectSpec::Id(id) => Ok(PeeledObject::untagged(*id)),
            ObjectSpec::Mark(mark) => {
                self.marks.get(mark).cloned().ok_or_else(|| missing(format!("mark :{mark}")))
            }
            ObjectSpec::Ref(name) => {
                if let Some(tip) = self.refs.get(&full_name(name)) {
                    return Ok(tip.clone());
                }
                match self.imported_head(name)? {
                    Some(git_id) => Ok(PeeledObject::untagged(git_id)),
                    None => Err(missing(format!("an imported commit on {}", excerpt(name)))),
                }
            }
        }
    }

    /// The Git id of the head of a branch of ours, if there is one and it was imported.
    fn imported_head(&self, ref_name: &[u8]) -> Result<Option<Id>> {
        let Some(name) = ref_name.strip_prefix(BRANCH_PREFIX.as_bytes()) else { return Ok(None) };
        // No branch has a name that is not valid.
        let Ok(branch) = RefName::from_key(name) else { return Ok(None) };
        let Some(head) = self.history.head(&branch)? else { return Ok(None) };
        Ok(self.history.commit(&head)?.git_id())
    }
}

/// The name under which a ref of the stream is kept. `HEAD` is taken to be detached.
fn full_name(name: &[u8]) -> Vec<u8> {
    if name == b"HEAD" { DETACHED_BRANCH.into() } else { name.to_vec() }
}

fn missing(what: String) -> Error {
    Error::failed(format!("{what} is missing"))
        .with_hint("a stream must hold each object before it uses it; export the whole history")
}
