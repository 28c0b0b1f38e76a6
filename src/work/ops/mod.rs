//! What a mount asks of `work/`: one function for each filesystem operation.
//!
//! The kernel has checked permissions. A function that changes something logs one record for it, so
//! the change survives a crash whole or not at all. Each node that is returned is held until the
//! mount gives it up with `Work::release`.

mod acl;
mod attributes;
mod create;
mod data;
mod lookup;
mod name_change;
mod rename;
mod revive;
#[cfg(test)]
mod tests;

pub(crate) use acl::{ACCESS_ACL, DEFAULT_ACL};
pub(crate) use attributes::{AttrChange, XattrMode, remove_xattr, set_attrs, set_xattr, xattrs};
pub(crate) use create::{Creation, create, link};
pub(in crate::work) use data::log_write;
pub(crate) use data::{
    CopySource, copy, extend, read, require_nothing_held, seek, write, write_back, zero,
};
pub(crate) use lookup::{list, lookup, parent, read_link};
pub(crate) use rename::{RenameMode, remove, rename, rename_with_whiteout};
pub(in crate::work) use revive::REVIVED_SUFFIX;
