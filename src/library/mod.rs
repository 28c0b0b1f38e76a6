//! What other programs use. All that is public here keeps working in every later release.

mod metadata;
mod repository;
mod revision;
#[cfg(test)]
mod tests;

pub use metadata::{FileType, Metadata};
pub use repository::Repository;
pub use revision::Revision;
