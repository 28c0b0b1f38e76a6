//! Garbage collection, which runs beside writers and may be stopped or killed at any point.
//!
//! | File | Job |
//! |---|---|
//! | `collection` | The protocol: the steps in order, and why each is safe |
//! | `writers` | The writers that are alive, and the objects that they rely on |
//! | `mark` | Finding the objects that are in use, and which are versions of one thing |
//! | `select` | Choosing the groups to replace |
//! | `replace` | Replacing them, in rounds if room is short |
//! | `repack` | Copying what is in use from those into new groups |
//! | `reclaim` | Giving the room of deleted groups back to the disk |
//! | `unrecorded` | Sparing files that the tables do not know, if they may matter |
//! | `evict` | Deleting file data that a lazy clone's remote has |
//! | `scrub` | The request to leave no copy of the garbage in any file |

mod collection;
mod evict;
mod mark;
mod reclaim;
mod repack;
mod replace;
pub(super) mod scrub;
mod select;
#[cfg(test)]
mod tests;
mod unrecorded;
pub(super) mod writers;

pub(crate) use collection::{Collected, begin_collection};
pub(crate) use evict::evict_chunks;
pub(crate) use mark::Roots;
