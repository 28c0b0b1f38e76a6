//! What lets a query skip most revisions. All of it can be worked out again from the revisions.
//!
//! The date and path indexes are tables, written in the same batch as their revision. Ancestries
//! and timelines are made on demand, and cached by `History`.

pub(super) mod ancestry;
mod cursor;
pub(super) mod dates;
pub(super) mod paths;
pub(super) mod timeline;
