//! Putting `work/` on another stored tree, at a cost that follows what differs.

use std::mem::replace;
use std::sync::Arc;

use super::layer::{Stale, State};
use super::node::{Body, NodeId};
use super::tree::Tree;
use super::{BranchLock, Merging};
use crate::error::{Error, ErrorKind, Result};
use crate::history::{Impact, RefName, Revision, Transaction};
use crate::object::{DirRef, Entry, Kind, Name, Source, Time, with_stack};

/// What a layer rests on.
#[derive(Clone)]
pub(super) struct Base {
    pub branch: RefName,
    pub root: Entry,
    pub merging: Option<Arc<Merging>>,
}

/// Makes `work/` show `root` in place of the root that `stage` or `snapshot` last stored, in
/// one durable step with whatever `also` does to history. The objects must have been flushed.
///
/// Ignored files and newer edits stay. If one is in the way, this fails with
/// [`ErrorKind::PendingEdits`] and changes nothing. Mounts are up to date when it returns.
pub(crate) fn replace_tree<T>(
    lock: &BranchLock,
    root: &Entry,
    also: impl FnOnce(&mut Transaction) -> Result<T>,
) -> Result<T> {
    let (branch, merging) = (lock.work.branch(), lock.work.merging());
    set_base(lock, Base { branch, root: root.clone(), merging }, also)
}

/// Makes `head` the branch's newest revision, and what `work/` shows.
pub(super) fn move_to(lock: &BranchLock, head: &Revision) -> Result<()> {
    let (branch, root) = (lock.work.branch(), lock.work.history.root(head)?);
    replace_tree(lock, &root, |transaction| transaction.set_head(&branch, head.number))
}

/// As `replace`, for any part of the base.
pub(super) fn set_base<T>(
    lock: &BranchLock,
    base: Base,
    also: impl FnOnce(&mut Transaction) -> Result<T>,
) -> Result<T> {
    invalidating(lock, |stale| shift(lock, base, also, stale))
}

/// Runs `change`, and then tells the mounts what it made stale, even if it failed.
pub(super) fn invalidating<T>(lock: &BranchLock, change: impl FnOnce(&mut Vec<Stale>) -> T) -> T {
    let mut stale = Vec::new();
    let outcome = change(&mut stale);
    lock.work.watchers().iter().for_each(|watcher| watcher.invalidate(&stale));
    lock.work.state.lock().is_ahead_of_mounts = false;
    outcome
}

/// The part of `set_base` during which the layer is locked.
pub(super) fn shift<T>(
    lock: &BranchLock,
    base: Base,
    also: impl FnOnce(&mut Transaction) -> Result<T>,
    stale: &mut Vec<Stale>,
) -> Result<T> {
    let (history, watchers) = (&lock.work.history, lock.work.watchers());
    let mut state = lock.work.lock_between_writers(&watchers, &base.root)?;
    let mut transaction = Transaction::begin(history)?;
    let value = also(&mut transaction)?;
    let old = state.set_base(&*history.store, base, stale)?;
    match state.checkpoint(transaction) {
        Ok(_) => state.follow_head(history).map(|()| value),
        Err(error) => state.set_base(&*history.store, old, stale).and(Err(error)),
    }
}

impl State {
    /// Changes the base in memory, and returns the old one.
    fn set_base(&mut self, source: &dyn Source, new: Base, stale: &mut Vec<Stale>) -> Result<Base> {
        let (mut moves, roots) = (Vec::new(), (Some(&self.staged), Some(&new.root)));
        self.tree.plan_rebase(source, NodeId::ROOT, roots, &mut moves)?;
        (self.checkpointed, self.is_ahead_of_mounts) = (None, true);
        stale.extend(self.tree.rebase(moves)?);
        Ok(Base {
            branch: replace(&mut self.branch, new.branch),
            root: replace(&mut self.staged, new.root),
            merging: replace(&mut self.merging, new.merging),
        })
    }
}

/// What happens to one directory that is in memory. Those that are not need nothing done.
struct Move {
    dir: NodeId,
    base: DirRef,
    /// The directory's new metadata, if it has any.
    attrs: Option<crate::object::Attrs>,
    /// The names that lead to something else, with their entries before and after.
    replaced: Vec<(Name, Option<Entry>, Option<Entry>)>,
}

impl Tree {
    /// Works out how to take `dir` from the stored entry `old` to `new`, and changes nothing.
    /// Fails with [`ErrorKind::PendingEdits`] if that would overwrite anything that is not stored.
    fn plan_rebase(
        &self,
        source: &dyn Source,
        dir: NodeId,
        (old, new): (Option<&Entry>, Option<&Entry>),
        moves: &mut Vec<Move>,
    ) -> Result<()> {
        let stored =
            |entry: Option<&Entry>| entry.and_then(Entry::as_dir).unwrap_or_else(DirRef::empty);
        let (body, base) = (self.dir(dir)?, stored(new));
        if body.base != stored(old) {
            return Err(self.in_the_way(dir, None));
        }
        let mut replaced = Vec::new();
        for step in body.base.compare(base, source) {
            let (name, before, after) = step?;
            let is_dir =
                |entry: &Option<Entry>| entry.as_ref().map(|entry| entry.as_dir().is_some());
            let loaded_dir = self.known(dir, &name).filter(|child| self.dir(*child).is_ok());
            let is_edited = body.edits.contains_key(&name);
            // A pending directory stays, with what is pending in it, even if the new tree lacks it.
            let stays = match (is_dir(&before), is_dir(&after)) {
                (Some(false), _) | (_, Some(false)) => false,
                (before, after) => is_edited || before == after,
            };
            match loaded_dir.filter(|_| stays) {
                Some(child) => with_stack(|| {
                    self.plan_rebase(source, child, (before.as_ref(), after.as_ref()), moves)
                })?,
                None if is_edited => return Err(self.in_the_way(dir, Some(&name))),
                None => replaced.push((name.detached(), before, after)),
            }
        }
        let attrs = new.filter(|new| old.is_none_or(|old| old.attrs != new.attrs));
        let current = self.node(dir)?.base_entry();
        if attrs.is_some() && Impact::between(old, Some(&current)) == Impact::Metadata {
            return Err(self.in_the_way(dir, None));
        }
        moves.push(Move { dir, base, attrs: attrs.map(|new| new.attrs.clone()), replaced });
        Ok(())
    }

    /// Carries out a plan, and returns what the kernel must forget.
    fn rebase(&mut self, moves: Vec<Move>) -> Result<Vec<Stale>> {
        let (now, mut stale) = (Time::now(), Vec::new());
        for Move { dir, base, attrs, replaced } in moves {
            let node = self.node_mut(dir)?;
            node.meta.ctime = now;
            node.meta.attrs = attrs.unwrap_or_else(|| node.meta.attrs.clone());
            if let Body::Dir(body) = &mut node.body {
                body.base = base;
                let is_dir = |entry: &Entry| entry.content.kind() == Kind::Dir;
                for (_, before, after) in &replaced {
                    body.entries =
                        body.entries + u64::from(after.is_some()) - u64::from(before.is_some());
                    body.subdirs += u64::from(after.as_ref().is_some_and(is_dir));
                    body.subdirs -= u64::from(before.as_ref().is_some_and(is_dir));
                }
            }
            self.linking_dirs.extend(base.links.map(|_| dir));
            for (name, _, after) in replaced {
                if let Some(old) = self.point(dir, &name, None)? {
                    self.note_removal(old, &mut stale);
                    self.reap(old);
                }
                if let Some(entry) = after
                    && self.listing(dir)?.has_passed(&name)
                {
                    self.load(dir, &name, &entry)?;
                }
                stale.push(Stale::Name(dir, name));
            }
            stale.push(Stale::Directory(dir));
        }
        Ok(stale)
    }

    /// A directory that loses its name may be some process's current one, with its listing cached.
    fn note_removal(&self, top: NodeId, stale: &mut Vec<Stale>) {
        let mut nodes = vec![top];
        while let Some(id) = nodes.pop() {
            let Some(slot) = self.slots.get(&id) else { continue };
            if slot.holds > 0 && slot.node.as_dir().is_some() {
                stale.push(Stale::Directory(id));
            }
            nodes.extend(slot.listing.iter().flat_map(|listing| listing.nodes()));
        }
    }

    fn in_the_way(&self, dir: NodeId, name: Option<&Name>) -> Error {
        let mut path = self.path(dir).unwrap_or_default();
        name.inspect(|name| path.push(name));
        Error::new(
            ErrorKind::PendingEdits,
            format!("work/{path} would be overwritten, and is in no revision"),
        )
        .with_hint("it is ignored or being written to; move it away, or try again")
    }
}
