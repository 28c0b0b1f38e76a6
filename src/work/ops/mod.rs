//! What a mount asks of `work/`: one function for each filesystem operation.

mod acl;
mod attributes;
pub(super) mod data;
mod names;

pub(crate) use acl::{ACCESS as ACCESS_ACL, DEFAULT as DEFAULT_ACL};
pub(crate) use attributes::{AttrChange, XattrMode, remove_xattr, set_attrs, set_xattr, xattrs};
pub(crate) use data::{CopySource, copy, extend, read, seek, write, zero};
pub(crate) use names::{
    Creation, RenameMode, create, link, list, lookup, parent, read_link, remove, rename,
};
