//! Giving mtimes to a tree that was built without its parents' Git trees at hand.
//!
//! The rule is that of `convert`, so a commit gets the same id by either way.

use super::{Discard, GitMode, Quirks, Renderer};
use crate::error::Result;
use crate::object::{Content, DirRef, Entry, Sink, Source, Time, with_stack};

pub(in crate::git) struct Stamper<'a, 'p> {
    pub renderer: &'a mut Renderer<'p, Discard>,
    /// Has the pages of the draft, and all that `sink` has.
    pub source: &'a dyn Source,
    pub sink: &'a dyn Sink,
    pub time: Time,
}

impl Stamper<'_, '_> {
    /// The final form of `draft`, where the commit's parents have the entries `parents`.
    pub fn stamp(&mut self, draft: &Entry, parents: &[Entry]) -> Result<Entry> {
        for parent in parents {
            if self.are_same_in_git(parent, draft)? {
                return Ok(parent.clone());
            }
        }
        let Some(drafted) = draft.as_dir() else {
            return Ok(Entry::new(draft.content.clone(), draft.attrs.mode, self.time));
        };
        let dirs: Vec<DirRef> = parents.iter().filter_map(Entry::as_dir).collect();
        let (base, mut edits) = (dirs.first().copied().unwrap_or_else(DirRef::empty), Vec::new());
        for step in base.compare(drafted, self.source) {
            let (name, _, new) = step?;
            let below =
                dirs.iter().filter_map(|dir| dir.get(self.sink, name.as_bytes()).transpose());
            let below = below.collect::<Result<Vec<Entry>>>()?;
            edits.push((name, new.map(|new| with_stack(|| self.stamp(&new, &below))).transpose()?));
        }
        Ok(GitMode::Tree.entry(Content::Dir(base.edit(self.sink, edits)?), self.time))
    }

    fn are_same_in_git(&mut self, a: &Entry, b: &Entry) -> Result<bool> {
        let Some((a, b)) = a.as_dir().zip(b.as_dir()) else {
            return Ok(a.attrs.mode == b.attrs.mode && a.content == b.content);
        };
        let mut id = |dir| self.renderer.root(self.source, dir, &Quirks::default());
        Ok(a.entries == b.entries && id(a)? == id(b)?)
    }
}
