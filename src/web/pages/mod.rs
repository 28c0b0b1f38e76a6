//! The viewer's pages. All are built with `html!`, which escapes whatever it is given.

pub(super) mod blame;
mod colours;
mod content;
pub(super) mod deleted;
pub(super) mod diff;
mod diff_table;
mod file;
pub(super) mod forms;
mod graph;
pub(super) mod layout;
pub(super) mod page;
mod paging;
pub(super) mod refs;
pub(super) mod search;
pub(super) mod timeline;
pub(super) mod tree;
