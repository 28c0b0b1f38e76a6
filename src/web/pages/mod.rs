//! The viewer's pages. All are built with `html!`, which escapes whatever it is given.

mod content;
pub(super) mod diff;
mod diff_table;
mod file;
mod graph;
pub(super) mod layout;
pub(super) mod page;
mod paging;
pub(super) mod refs;
pub(super) mod timeline;
pub(super) mod tree;
