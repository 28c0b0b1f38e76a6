//! Working out which objects the other side lacks, and handing them over in a safe order.
//!
//! Each object goes after all that it refers to, and each commit after its parents. So wherever
//! the stream is cut, what came before the cut is complete in itself.

use rustc_hash::FxHashSet;

use super::walk::{ObjectVisitor, load, walk};
use crate::error::{Context, Result};
use crate::history::{History, RevNo, Revision};
use crate::object::{Id, Object, Part, Source};
use crate::progress::{Progress, Unit};
use crate::remote::pack::table::PackedCommit;

/// The other side: the packs of a remote, or a bundle.
pub(crate) trait ObjectReceiver {
    /// Whether it has the object, and all that the object refers to. If so, that is left out.
    fn has(&mut self, id: Id) -> Result<bool>;

    /// Says that what follows builds on this commit, and on its tree unless `commit` is bare.
    fn depend_on(&mut self, commit: PackedCommit);

    fn add(&mut self, id: Id, object: Object) -> Result<()>;

    /// Says that the object which was added last is this commit.
    fn list_commit(&mut self, commit: PackedCommit);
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

    pub fn as_packed(&self) -> PackedCommit {
        PackedCommit { id: self.revision.id, is_bare: self.is_bare }
    }
}

/// Sends `commits`, which are in order. The receiver must have those of their parents that are not
/// among them. It fails if one is forgotten and collected meanwhile.
pub(crate) fn send(
    history: &History,
    commits: &[OutgoingCommit],
    receiver: &mut dyn ObjectReceiver,
    progress: &dyn Progress,
) -> Result<()> {
    progress.stage("Sending", Unit::Bytes, None);
    let mut sender = ObjectSender { history, receiver, progress, seen: FxHashSet::default() };
    for commit in commits {
        let number = commit.revision.number;
        sender.send_commit(commit).context(|| format!("cannot send revision {number}"))?;
    }
    Ok(())
}

struct ObjectSender<'a> {
    history: &'a History,
    receiver: &'a mut dyn ObjectReceiver,
    progress: &'a dyn Progress,
    /// The objects that have been sent, or that the receiver has said that it has.
    seen: FxHashSet<Id>,
}

impl ObjectSender<'_> {
    fn send_commit(&mut self, commit: &OutgoingCommit) -> Result<()> {
        if !commit.is_bare {
            self.send_tree(&commit.revision)?;
        }
        let store = &*self.history.store;
        let id = commit.revision.id;
        for parent in store.commit(id)?.parents {
            self.receiver.depend_on(PackedCommit { id: parent, is_bare: true });
        }
        self.send_object(id.0, store.object(id.0)?)?;
        self.receiver.list_commit(commit.as_packed());
        Ok(())
    }

    fn send_tree(&mut self, revision: &Revision) -> Result<()> {
        let history = self.history;
        let mut bases = Vec::new();
        // The receiver has the parent's tree, so it need not be asked about what the two share.
        if let Some(parent) = history.first_parent(revision)? {
            self.receiver.depend_on(PackedCommit { id: parent.id, is_bare: false });
            bases.push(Part::dir(history.commit(&parent)?.tree));
        }
        walk(&*history.store, Part::dir(history.commit(revision)?.tree), &bases, self)
    }

    fn send_object(&mut self, id: Id, object: Object) -> Result<()> {
        self.progress.advance(object.payload.len() as u64)?;
        self.receiver.add(id, object)
    }
}

impl ObjectVisitor for ObjectSender<'_> {
    fn should_visit(&mut self, part: Part) -> Result<bool> {
        Ok(self.seen.insert(part.id) && !self.receiver.has(part.id)?)
    }

    fn visit_chunk(&mut self, part: Part) -> Result<()> {
        self.send_object(part.id, load(&*self.history.store, part)?)
    }

    fn visit_page(&mut self, part: Part, page: Object) -> Result<()> {
        self.send_object(part.id, page)
    }
}
