//! Giving mtimes to a tree that was built without its parents' Git trees at hand.
//!
//! An entry that a parent has unchanged at the same path is taken from the first such parent,
//! mtime and all. Every other entry gets the time of the commit. `trees.rs` follows the same rule,
//! and must: mtimes are part of a commit's id, which may not depend on the way that it came.

use crate::error::Result;
use crate::git::format::mode::GitMode;
use crate::git::mapping::anomalies::TreeAnomalies;
use crate::git::mapping::render::GitRenderer;
use crate::git::mapping::sink::Discard;
use crate::object::{Attrs, Content, DirRef, Entry, Name, Sink, Source, Time, with_stack};

pub(in crate::git) struct MtimeAssigner<'a, 'p> {
    pub renderer: &'a mut GitRenderer<'p, Discard>,
    /// Has the pages of the tree that is to get mtimes, and all that `sink` has.
    pub source: &'a dyn Source,
    /// Has the parents' trees, and takes the result.
    pub sink: &'a dyn Sink,
    /// The time of the commit.
    pub time: Time,
}

impl MtimeAssigner<'_, '_> {
    /// `entry` with its final mtimes. `parents` are what the commit's parents have at its path.
    pub fn assign(&mut self, entry: &Entry, parents: &[Entry]) -> Result<Entry> {
        for parent in parents {
            if self.are_same_in_git(parent, entry)? {
                return Ok(parent.clone());
            }
        }
        let Some(dir) = entry.as_dir() else {
            let attrs = Attrs { mtime: self.time, ..entry.attrs.clone() };
            return Ok(Entry { attrs, ..entry.clone() });
        };
        let parent_dirs: Vec<DirRef> = parents.iter().filter_map(Entry::as_dir).collect();
        // What equals the first parent's entry, mtime and all, is final already.
        let base = parent_dirs.first().copied().unwrap_or_else(DirRef::empty);
        let mut edits = Vec::new();
        for difference in base.compare(dir, self.source) {
            let (name, _, child) = difference?;
            let in_parents = self.children_named(&parent_dirs, &name)?;
            let assigned = match child {
                Some(child) => Some(with_stack(|| self.assign(&child, &in_parents))?),
                None => None,
            };
            edits.push((name, assigned));
        }
        Ok(GitMode::Tree.entry(Content::Dir(base.edit(self.sink, edits)?), self.time))
    }

    fn children_named(&self, dirs: &[DirRef], name: &Name) -> Result<Vec<Entry>> {
        dirs.iter().filter_map(|dir| dir.get(self.sink, name.as_bytes()).transpose()).collect()
    }

    fn are_same_in_git(&mut self, a: &Entry, b: &Entry) -> Result<bool> {
        let Some((a_dir, b_dir)) = a.as_dir().zip(b.as_dir()) else {
            return Ok(a.attrs.mode == b.attrs.mode
                && a.attrs.xattrs == b.attrs.xattrs
                && a.content == b.content);
        };
        if a_dir.entries != b_dir.entries {
            return Ok(false);
        }
        // Our id of a directory covers the mtimes in it, so only Git's can tell.
        let canonical = TreeAnomalies::default();
        let a_id = self.renderer.root(self.source, a_dir, &canonical)?;
        let b_id = self.renderer.root(self.source, b_dir, &canonical)?;
        Ok(a_id == b_id)
    }
}
