//! Walking the objects of a tree, and leaving out most of what it shares with others, its bases.

use rustc_hash::FxHashSet;

use crate::error::{Context, Error, Result};
use crate::object::{Id, Object, ObjectKind, Part, Source, malformed, with_stack};

/// A changed page is compared with at most this many pages that it may have replaced.
const MAX_BASES: usize = 8;

pub(crate) trait ObjectVisitor {
    /// Whether this object, and so what it is made of, is to be visited.
    fn should_visit(&mut self, part: Part) -> Result<bool>;

    /// Chunks are not read for the visitor.
    fn visit_chunk(&mut self, part: Part) -> Result<()>;

    /// A page comes after all that it is made of.
    fn visit_page(&mut self, part: Part, page: Object) -> Result<()>;

    /// A page could not be read. Unless this fails, the walk goes on without it.
    fn miss_page(&mut self, _: Part, error: Error) -> Result<()> {
        Err(error)
    }
}

/// Visits `part` and what it is made of. Anything that is in `bases` or below them may be left out.
pub(crate) fn walk(
    source: &dyn Source,
    part: Part,
    bases: &[Part],
    visitor: &mut dyn ObjectVisitor,
) -> Result<()> {
    if bases.contains(&part) || !visitor.should_visit(part)? {
        return Ok(());
    }
    if part.kind == ObjectKind::Chunk {
        return visitor.visit_chunk(part);
    }
    let page = match load(source, part) {
        Ok(page) => page,
        Err(error) => return visitor.miss_page(part, error),
    };
    let children = page.parts().context(|| format!("object {}", part.id))?;
    let old_children = children_of_bases(source, bases, part.kind);
    let child_bases = replaced_pages(&old_children, &children);
    for child in children {
        if !old_children.contains(&child) {
            with_stack(|| walk(source, child, &child_bases, visitor))?;
        }
    }
    visitor.visit_page(part, page)
}

/// What the bases of this kind are made of.
fn children_of_bases(source: &dyn Source, bases: &[Part], kind: ObjectKind) -> FxHashSet<Part> {
    let mut children = FxHashSet::default();
    for base in bases.iter().filter(|base| base.kind == kind) {
        // A base only saves work, so one that cannot be read is no failure.
        if let Ok(parts) = load(source, *base).and_then(|page| page.parts()) {
            children.extend(parts);
        }
    }
    children
}

/// The pages of `old` that `new` lacks, of which its new pages are probably later versions.
/// None at all if there are too many to be worth reading.
fn replaced_pages(old: &FxHashSet<Part>, new: &[Part]) -> Vec<Part> {
    let mut pages: FxHashSet<&Part> =
        old.iter().filter(|part| part.kind != ObjectKind::Chunk).collect();
    for part in new {
        pages.remove(part);
    }
    if pages.len() > MAX_BASES {
        return Vec::new();
    }
    pages.into_iter().copied().collect()
}

/// Reads an object, and checks that it is of the kind that `part` says.
pub(crate) fn load(source: &dyn Source, part: Part) -> Result<Object> {
    let object = source.object(part.id)?;
    if object.kind != part.kind {
        return Err(malformed(&format!("object {} is not a {:?}", part.id, part.kind)));
    }
    Ok(object)
}

/// Collects every object of the trees that it is walked over.
#[derive(Default)]
pub(crate) struct ReachableObjects {
    pub ids: FxHashSet<Id>,
}

impl ObjectVisitor for ReachableObjects {
    fn should_visit(&mut self, part: Part) -> Result<bool> {
        Ok(self.ids.insert(part.id))
    }

    fn visit_chunk(&mut self, _: Part) -> Result<()> {
        Ok(())
    }

    fn visit_page(&mut self, _: Part, _: Object) -> Result<()> {
        Ok(())
    }
}
