//! Bundles: a header, and then one pack, in a file or a pipe.

pub(super) mod apply;
pub(super) mod create;
mod header;
pub(super) mod selection;
