//! Three-way merging of stored trees. Nothing here moves a branch or touches `work/`.

mod bases;
mod conflict;
mod lines;
mod metadata;
mod moves;
mod tree;

pub(crate) use bases::merge_base;
pub(crate) use conflict::{Clash, Conflict, Sides};
pub(crate) use tree::{MergedTree, OnConflict, merge_trees};

/// The three-way rule: the value that differs from the base wins. `None` if they disagree.
fn pick<T: PartialEq>(base: Option<T>, ours: T, theirs: T) -> Option<T> {
    if ours == theirs || base.as_ref() == Some(&theirs) {
        Some(ours)
    } else {
        (base == Some(ours)).then_some(theirs)
    }
}
