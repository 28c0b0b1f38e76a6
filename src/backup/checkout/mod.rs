//! Writing a stored tree out as ordinary files, into an empty directory or over what is there.
//!
//! A file is made under a temporary name, given its content and metadata, and only then renamed. So a
//! real name never has part of a file, and nothing is written through a symlink or a hard link. A
//! checkout that is cut off is carried on by the next, which finds most files the same.
//!
//! | File | Job |
//! |---|---|
//! | `writer` | The walk |
//! | `compare`, `known` | Whether a file that is there is the revision's, and knowing so without reading it |
//! | `create`, `attrs` | Making one file, and giving it its metadata |
//! | `removal` | Deleting what the revision lacks, and what is spared |
//! | `report` | What has been done |

mod attrs;
mod compare;
mod create;
mod known;
mod removal;
mod report;
mod writer;

pub(crate) use report::{Action, CheckedOut};
pub(crate) use writer::{CheckoutRequest, IfPresent, checkout};
