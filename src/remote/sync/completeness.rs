//! Whether all of a revision can be had. Its pages are read, and its chunks only looked up.

use rustc_hash::FxHashMap;

use super::walk::load;
use crate::error::Result;
use crate::object::{CommitId, Id, ObjectKind, Part, Source, with_stack};
use crate::progress::Progress;
use crate::remote::fetch::is_lost;

pub(crate) struct Completeness<'a> {
    source: &'a dyn Source,
    has: &'a dyn Fn(Id) -> Result<bool>,
    progress: &'a dyn Progress,
    /// For each page that has been looked at.
    known: FxHashMap<Id, bool>,
}

impl<'a> Completeness<'a> {
    /// `has` says whether an object is where it should be.
    pub fn new(
        source: &'a dyn Source,
        has: &'a dyn Fn(Id) -> Result<bool>,
        progress: &'a dyn Progress,
    ) -> Self {
        Self { source, has, progress, known: FxHashMap::default() }
    }

    pub fn is_whole(&mut self, commit: CommitId) -> Result<bool> {
        self.has_all_of(Part { id: commit.0, kind: ObjectKind::Commit })
    }

    fn has_all_of(&mut self, part: Part) -> Result<bool> {
        if let Some(known) = self.known.get(&part.id) {
            return Ok(*known);
        }
        let is_there = part.is_implicit() || (self.has)(part.id)?;
        if !is_there || part.kind == ObjectKind::Chunk || part.is_implicit() {
            return Ok(is_there);
        }
        self.progress.advance(0)?;
        let is_whole = match load(self.source, part) {
            Ok(page) => with_stack(|| self.has_each(&page.parts()?))?,
            Err(error) if is_lost(&error) => false,
            Err(error) => return Err(error),
        };
        self.known.insert(part.id, is_whole);
        Ok(is_whole)
    }

    fn has_each(&mut self, parts: &[Part]) -> Result<bool> {
        for part in parts {
            if !self.has_all_of(*part)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
