//! The Git objects that a revision stands for.
//!
//! No Git object is stored, except for tags. An imported commit keeps in its headers only what
//! cannot be derived, and an export renders every object again and works out its id afresh. An
//! import renders too, where it has to learn the id of a tree.

pub(super) mod anomalies;
pub(super) mod commit;
mod losses;
pub(super) mod render;
pub(super) mod sink;
