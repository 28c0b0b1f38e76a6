//! Putting `work/` on another stored tree, at a cost that follows what differs.

use super::layer::Stale;
use super::node::{Body, NodeId};
use super::tree::Tree;
use crate::error::{Error, Fault, Result};
use crate::object::{DirRef, Entry, Kind, Name, Source, Time, descend};

/// What happens to one directory that is in memory. Those that are not need nothing done.
pub(super) struct Move {
    dir: NodeId,
    base: DirRef,
    /// The directory's new metadata, if it has any.
    attrs: Option<crate::object::Attrs>,
    /// The names that lead to something else, with their entries before and after.
    replaced: Vec<(Name, Option<Entry>, Option<Entry>)>,
}

impl Tree {
    /// Works out how to take `dir` from the stored entry `old` to `new`, and changes nothing.
    /// Fails with [`Fault::PendingEdits`] if that would overwrite anything that is not stored.
    pub fn plan_rebase(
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
                Some(child) => descend(|| {
                    self.plan_rebase(source, child, (before.as_ref(), after.as_ref()), moves)
                })?,
                None if is_edited => return Err(self.in_the_way(dir, Some(&name))),
                None => replaced.push((name.detached(), before, after)),
            }
        }
        let attrs = new.filter(|new| old.is_none_or(|old| old.attrs != new.attrs));
        moves.push(Move { dir, base, attrs: attrs.map(|new| new.attrs.clone()), replaced });
        Ok(())
    }

    /// Carries out a plan, and returns what the kernel must forget.
    pub fn rebase(&mut self, moves: Vec<Move>) -> Result<Vec<Stale>> {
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

    fn in_the_way(&self, dir: NodeId, name: Option<&Name>) -> Error {
        let mut path = self.path(dir).unwrap_or_default();
        name.inspect(|name| path.push(name));
        Error::new(
            Fault::PendingEdits,
            format!("work/{path} would be overwritten, and is in no revision"),
        )
        .with_hint("it is ignored or being written to; move it away, or try again")
    }
}
