//! Walking the objects of a tree, while leaving out most of what it shares with another.

use rustc_hash::FxHashSet;

use crate::error::{Context, Result};
use crate::object::{Object, ObjectKind, Part, Source, malformed, with_stack};

/// A changed page is compared with at most this many pages that it may have replaced.
const MAX_FORERUNNERS: usize = 8;

pub(super) trait Visitor {
    /// Whether this object, and so what it is made of, is to be visited.
    fn wants(&mut self, part: Part) -> Result<bool>;

    /// Chunks are not read for the visitor.
    fn chunk(&mut self, part: Part) -> Result<()>;

    /// A page comes after all that it is made of.
    fn page(&mut self, part: Part, page: Object) -> Result<()>;
}

/// Visits `part` and what it is made of. Anything below `forerunners` may be left out.
pub(super) fn walk(
    source: &dyn Source,
    part: Part,
    forerunners: &[Part],
    visitor: &mut dyn Visitor,
) -> Result<()> {
    if forerunners.contains(&part) || !visitor.wants(part)? {
        return Ok(());
    }
    if part.kind == ObjectKind::Chunk {
        return visitor.chunk(part);
    }
    let page = load(source, part)?;
    let parts = page.parts().context(|| format!("object {}", part.id))?;
    // A forerunner only saves work, so one that cannot be read is no failure.
    let parts_of =
        |old: &Part| load(source, *old).and_then(|page| page.parts()).unwrap_or_default();
    let alike = forerunners.iter().filter(|old| old.kind == part.kind);
    let shared: FxHashSet<Part> = alike.flat_map(parts_of).collect();
    let replaced = replaced_pages(&shared, &parts);
    for part in parts.into_iter().filter(|part| !shared.contains(part)) {
        with_stack(|| walk(source, part, &replaced, visitor))?;
    }
    visitor.page(part, page)
}

fn replaced_pages(old: &FxHashSet<Part>, new: &[Part]) -> Vec<Part> {
    let mut pages: FxHashSet<&Part> = old.iter().filter(|p| p.kind != ObjectKind::Chunk).collect();
    new.iter().for_each(|part| _ = pages.remove(part));
    if pages.len() > MAX_FORERUNNERS { Vec::new() } else { pages.into_iter().copied().collect() }
}

pub(super) fn load(source: &dyn Source, part: Part) -> Result<Object> {
    let object = source.object(part.id)?;
    if object.kind == part.kind {
        return Ok(object);
    }
    Err(malformed(&format!("object {} is not a {:?}", part.id, part.kind)))
}

/// Every object below some trees.
#[derive(Default)]
pub(super) struct Reachable(pub FxHashSet<crate::object::Id>);

impl Visitor for Reachable {
    fn wants(&mut self, part: Part) -> Result<bool> {
        Ok(self.0.insert(part.id))
    }

    fn chunk(&mut self, _: Part) -> Result<()> {
        Ok(())
    }

    fn page(&mut self, _: Part, _: Object) -> Result<()> {
        Ok(())
    }
}
