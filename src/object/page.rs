//! What the pages of files and of directories have in common.

use super::codec::Encode;
use super::id::Id;
use super::object_kind::ObjectKind;

/// No page has more items.
pub(super) const MAX_ITEMS: usize = 512;
/// No tree is higher. Each level has far fewer items than the one below, so this is out of reach.
pub(super) const MAX_LEVEL: u8 = 15;

/// What a page lists: leaves at level 0, and pages of the level below elsewhere.
pub(super) trait PageItem: Encode + Clone {
    /// The kind of the pages that list such items.
    const KIND: ObjectKind;

    /// The bytes that decide whether a page ends here. `None` never ends one.
    fn boundary_key(&self) -> Option<&[u8]>;

    /// The item that stands for the page `id`, which holds `items`.
    fn summarize(id: Id, items: &[Self]) -> Self;
}
