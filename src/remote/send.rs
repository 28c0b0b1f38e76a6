//! Working out which objects the other side lacks, and handing them over in a safe order.
//!
//! Each object goes after all that it refers to, and each commit after its parents. So wherever
//! the stream is cut, what came before the cut is complete in itself.

use rustc_hash::FxHashSet;

use super::pack::PackedCommit;
use super::walk::{Visitor, load, walk};
use crate::error::{Context, Result};
use crate::history::{History, Revision};
use crate::object::{CommitId, Id, Object, Part, Source};
use crate::progress::{Progress, Unit};
use crate::store::Store;

/// Where objects go. Whatever it says that it has, it has with all that that refers to.
pub(super) trait Outlet {
    fn has(&mut self, id: Id) -> Result<bool>;

    /// Hears that what follows builds on this commit, which it has or was given.
    fn builds_on(&mut self, commit: PackedCommit);

    fn add(&mut self, id: Id, object: Object) -> Result<()>;

    /// Hears that the object which it was given last is this commit.
    fn list(&mut self, commit: PackedCommit);
}

/// A revision to send, or what is left of a forgotten one.
pub(super) struct Outgoing {
    pub revision: Revision,
    pub is_bare: bool,
}

impl Outgoing {
    /// Every commit that has or had a number, in order.
    pub fn all(history: &History) -> Result<Vec<Self>> {
        let tag =
            |is_bare| move |row: Result<Revision>| row.map(|revision| Self { revision, is_bare });
        let whole = history.revisions_from(crate::history::RevNo(1)).map(tag(false));
        let mut all =
            whole.chain(history.forgotten().map(tag(true))).collect::<Result<Vec<_>>>()?;
        all.sort_by_key(|outgoing| outgoing.revision.number);
        Ok(all)
    }
}

/// The outlet must have the parents of `commits` that are not among them.
pub(super) fn send(
    history: &History,
    commits: &[Outgoing],
    outlet: &mut dyn Outlet,
    progress: &dyn Progress,
) -> Result<()> {
    let store = &*history.store;
    // Compacting waits for writers, so this keeps what is forgotten meanwhile readable.
    let _hold = store.writer();
    progress.stage("Sending", Unit::Bytes, None);
    let mut sender = Sender { store, outlet, progress, seen: FxHashSet::default() };
    for Outgoing { revision, is_bare } in commits {
        let mut send_one = || {
            if !is_bare {
                sender.send_tree(history, revision)?;
            }
            sender.send_commit(revision.id, *is_bare)
        };
        send_one().context(|| format!("cannot send revision {}", revision.number))?;
    }
    Ok(())
}

struct Sender<'a> {
    store: &'a Store,
    outlet: &'a mut dyn Outlet,
    progress: &'a dyn Progress,
    seen: FxHashSet<Id>,
}

impl Sender<'_> {
    fn send_tree(&mut self, history: &History, revision: &Revision) -> Result<()> {
        let mut forerunners = Vec::new();
        if let Some(parent) = history.first_parent(revision)? {
            self.outlet.builds_on(PackedCommit { id: parent.id, is_bare: false });
            forerunners.push(Part::dir(history.commit(&parent)?.tree));
        }
        walk(self.store, Part::dir(history.commit(revision)?.tree), &forerunners, self)
    }

    fn send_commit(&mut self, id: CommitId, is_bare: bool) -> Result<()> {
        for id in self.store.commit(id)?.parents {
            self.outlet.builds_on(PackedCommit { id, is_bare: true });
        }
        self.add(id.0, self.store.object(id.0)?)?;
        self.outlet.list(PackedCommit { id, is_bare });
        Ok(())
    }

    fn add(&mut self, id: Id, object: Object) -> Result<()> {
        self.progress.advance(object.payload.len() as u64)?;
        self.outlet.add(id, object)
    }
}

impl Visitor for Sender<'_> {
    fn wants(&mut self, part: Part) -> Result<bool> {
        Ok(self.seen.insert(part.id) && !self.outlet.has(part.id)?)
    }

    fn chunk(&mut self, part: Part) -> Result<()> {
        self.add(part.id, load(self.store, part)?)
    }

    fn page(&mut self, part: Part, page: Object) -> Result<()> {
        self.add(part.id, page)
    }
}
