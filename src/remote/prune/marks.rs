//! Choosing one copy of each object that is wanted. It takes a byte for each copy on the remote.

use rustc_hash::FxHashSet;

use super::wanted::Wanted;
use crate::error::{Error, Result};
use crate::object::{Id, Object, ObjectKind, Part, Source};
use crate::progress::{Progress, Unit};
use crate::remote::fetch::{StoreOrPacks, is_lost};
use crate::remote::index::{ListedCommit, ObjectLocation, RemoteIndex};
use crate::remote::pack::table::PackClass;
use crate::remote::sync::walk::{ObjectVisitor, walk};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mark {
    Garbage,
    /// Another copy of it is kept.
    Spare,
    Kept,
}

/// By the number of a copy.
pub(super) struct Marks(Vec<Mark>);

impl Marks {
    /// A page that cannot be read fails it, since what lies below could not be told from garbage.
    /// With `passes_damage`, that is taken to be lost with it.
    pub fn of(
        source: StoreOrPacks,
        wanted: &Wanted,
        passes_damage: bool,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let marks = Self(vec![Mark::Garbage; source.packs.index.copy_count() as usize]);
        let mut marker =
            Marker { source, marks, passes_damage, unsent: FxHashSet::default(), progress };
        progress.stage("Finding what is wanted", Unit::Items, Some(wanted.commits.len() as u64));
        let mut previous = None;
        for id in &wanted.commits {
            match source.commit(*id) {
                Ok(commit) => {
                    let tree = Part::dir(commit.tree);
                    walk(&source, tree, previous.as_slice(), &mut marker)?;
                    previous = Some(tree);
                }
                Err(error) => {
                    marker.miss_page(Part { id: id.0, kind: ObjectKind::Commit }, error)?
                }
            }
            progress.advance(1)?;
        }
        for id in &wanted.objects {
            walk(&source, marker.as_part(*id)?, &[], &mut marker)?;
        }
        Ok(marker.marks)
    }

    pub fn of_copy(&self, location: &ObjectLocation) -> Mark {
        self.0[location.number as usize]
    }

    /// Keeps the commit's object in the pack that lists it, unless it is about to be listed anew.
    pub fn keep_listing(
        &mut self,
        index: &RemoteIndex,
        listed: ListedCommit,
        stays: bool,
    ) -> Result<()> {
        let copies = index.copies(listed.commit.id.0)?;
        let kept = copies.iter().find(|copy| stays && copy.pack == listed.pack);
        self.keep(&copies, kept);
        Ok(())
    }

    fn keep(&mut self, copies: &[ObjectLocation], kept: Option<&ObjectLocation>) {
        for copy in copies {
            self.0[copy.number as usize] =
                if Some(copy) == kept { Mark::Kept } else { Mark::Spare };
        }
    }
}

struct Marker<'a> {
    source: StoreOrPacks<'a>,
    marks: Marks,
    passes_damage: bool,
    /// The pages that have been visited and are not on the remote.
    unsent: FxHashSet<Id>,
    progress: &'a dyn Progress,
}

impl Marker<'_> {
    fn as_part(&mut self, id: Id) -> Result<Part> {
        let index = &self.source.packs.index;
        let chunk = Part { id, kind: ObjectKind::Chunk };
        if index.copies(id)?.iter().any(|copy| index.pack(copy.pack).info.class == PackClass::Data)
        {
            return Ok(chunk);
        }
        match self.source.object(id) {
            Ok(object) => Ok(Part { id, kind: object.kind }),
            Err(error) => self.miss_page(chunk, error).map(|()| chunk),
        }
    }
}

impl ObjectVisitor for Marker<'_> {
    fn should_visit(&mut self, part: Part) -> Result<bool> {
        let copies = self.source.packs.index.copies(part.id)?;
        let Some(best) = copies.first() else {
            return Ok(part.kind != ObjectKind::Chunk && self.unsent.insert(part.id));
        };
        let is_new = self.marks.of_copy(best) == Mark::Garbage;
        self.marks.keep(&copies, Some(best));
        Ok(is_new)
    }

    fn visit_chunk(&mut self, _: Part) -> Result<()> {
        Ok(())
    }

    fn visit_page(&mut self, _: Part, _: Object) -> Result<()> {
        self.progress.advance(0)
    }

    fn miss_page(&mut self, part: Part, error: Error) -> Result<()> {
        if !self.source.has(part.id)? || (self.passes_damage && is_lost(&error)) {
            return Ok(());
        }
        Err(error.during("cannot tell what is wanted"))
    }
}
