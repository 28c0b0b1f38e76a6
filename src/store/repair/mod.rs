//! Making the store whole again from what is left of its files. Nothing here needs the index.
//!
//! | File | Job |
//! |---|---|
//! | `rebuild` | The steps of building a new index and journal, and putting them in place |
//! | `rows` | The primary tables, from wherever they survive |
//! | `groups` | The groups, from the blob files |
//! | `losses` | The note that some objects are gone for good |
//! | `known_damage` | What a backup mends with no repair |

mod groups;
pub(super) mod known_damage;
pub(super) mod losses;
pub(super) mod rebuild;
mod rows;
#[cfg(test)]
mod tests;
