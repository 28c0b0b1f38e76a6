//! Exporting into a bare Git repository. Streams share `plan` and `ids`.
//!
//! An export only reads our repository. Every Git id is worked out afresh, so an imported commit
//! gets its old id back only if its bytes really are the same.

pub(super) mod bare;
pub(super) mod ids;
mod pack_writer;
pub(super) mod plan;
