//! Git's own formats, as bytes. Nothing here knows of revisions or of the store.
//!
//! gix finds and inflates objects, but they are parsed here: an old history holds malformed ones,
//! and an export must give those back byte for byte.

pub(super) mod commit;
pub(super) mod delta;
mod fields;
pub(super) mod ident;
pub(super) mod lfs;
pub(super) mod mode;
pub(super) mod object;
pub(super) mod pack;
pub(super) mod pack_index;
pub(super) mod refs;
pub(super) mod tag;
pub(super) mod tree;
