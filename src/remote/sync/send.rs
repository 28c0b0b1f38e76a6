//! Working out which objects the other side lacks, and handing them over in a safe order.
//!
//! Each commit goes after its tree and its parents. So wherever the stream is cut, the commits that
//! came before the cut are complete.

use rustc_hash::FxHashSet;

use super::walk::{ObjectVisitor, load, walk};
use crate::error::{Context, Error, Result};
use crate::history::{History, RevNo, Revision};
use crate::object::{Id, Object, ObjectKind, Part, Source};
use crate::progress::Progress;
use crate::remote::pack::table::{CommitState, PackedCommit};
use crate::store::BulkReader;

/// The other side: the packs of a remote, or a bundle.
pub(crate) trait ObjectReceiver {
    /// Whether it has the object and all that it refers to, so that none of that need be looked at.
    fn has_all_of(&self, _: Id) -> bool {
        false
    }

    /// Whether it has the object itself, or has been given it.
    fn has(&self, part: Part) -> Result<bool>;

    fn add(&mut self, id: Id, object: Object) -> Result<()>;

    /// An object could not be read. Unless this fails, the rest is sent without it.
    fn miss(&mut self, error: Error) -> Result<()> {
        Err(error)
    }
}

/// A revision to send, or what is left of a forgotten one.
pub(crate) struct OutgoingCommit {
    pub revision: Revision,
    /// It has been forgotten, and goes without its tree.
    pub is_bare: bool,
}

impl OutgoingCommit {
    /// Every commit that has or had a number. They are in order of number, and so parents first.
    pub fn all(history: &History) -> Result<Vec<Self>> {
        // Both scans begin before either is read, so that they show nearly the same moment.
        let revisions = history.revisions_from(RevNo(1));
        let forgotten = history.forgotten();
        let mut all = Vec::new();
        for revision in revisions {
            all.push(Self { revision: revision?, is_bare: false });
        }
        for revision in forgotten {
            all.push(Self { revision: revision?, is_bare: true });
        }
        all.sort_by_key(|commit| commit.revision.number);
        Ok(all)
    }

    /// How it is listed in a pack.
    pub fn as_packed(&self, history: &History) -> Result<PackedCommit> {
        let id = self.revision.id;
        let mut lacks_parents = false;
        for parent in history.store.commit(id)?.parents {
            lacks_parents |= history.number_of(parent)?.is_none();
        }
        let state = if self.is_bare { CommitState::Bare } else { CommitState::Live };
        Ok(PackedCommit { id, state, lacks_parents })
    }
}

/// Sends the trees of revisions.
pub(crate) struct TreeSender<'a, R> {
    history: &'a History,
    source: &'a dyn Source,
    chunks: BulkReader<'a>,
    pub receiver: R,
    progress: &'a dyn Progress,
    visited_pages: FxHashSet<Id>,
}

impl<'a, R: ObjectReceiver> TreeSender<'a, R> {
    pub fn new(
        history: &'a History,
        source: &'a dyn Source,
        receiver: R,
        progress: &'a dyn Progress,
    ) -> Self {
        let chunks = BulkReader::new(&history.store);
        Self { history, source, chunks, receiver, progress, visited_pages: FxHashSet::default() }
    }

    /// The receiver has all of `base`, so it is not asked about what the two share.
    pub fn send_tree(&mut self, revision: &Revision, base: Option<&Revision>) -> Result<()> {
        let tree_of = |revision| self.history.commit(revision).map(|commit| Part::dir(commit.tree));
        let bases = Vec::from_iter(base.map(tree_of).transpose()?);
        let tree = tree_of(revision)?;
        walk(self.source, tree, &bases, self)
            .context(|| format!("cannot send revision {}", revision.number))
    }

    fn send_object(&mut self, id: Id, object: Object) -> Result<()> {
        self.progress.advance(object.payload.len() as u64)?;
        self.receiver.add(id, object)
    }
}

impl<R: ObjectReceiver> ObjectVisitor for TreeSender<'_, R> {
    fn should_visit(&mut self, part: Part) -> Result<bool> {
        if self.receiver.has_all_of(part.id) {
            return Ok(false);
        }
        if part.kind == ObjectKind::Chunk {
            return Ok(!self.receiver.has(part)?);
        }
        // A page that is there may have outlived what it refers to.
        self.progress.advance(0)?;
        Ok(self.visited_pages.insert(part.id))
    }

    fn visit_chunk(&mut self, part: Part) -> Result<()> {
        let local = self.chunks.read(part.id).filter(|object| object.kind == part.kind);
        match local.map_or_else(|| load(self.source, part), Ok) {
            Ok(chunk) => self.send_object(part.id, chunk),
            Err(error) => self.receiver.miss(error),
        }
    }

    fn visit_page(&mut self, part: Part, page: Object) -> Result<()> {
        if self.receiver.has(part)? { Ok(()) } else { self.send_object(part.id, page) }
    }

    fn miss_page(&mut self, _: Part, error: Error) -> Result<()> {
        self.receiver.miss(error)
    }
}
