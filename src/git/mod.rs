//! Importing history from Git, and exporting it with the ids that it had. See `docs/git.md`.
//!
//! Each part uses only those before it:
//!
//! | Part | Job |
//! |---|---|
//! | `format` | Git's objects, refs and packs, as bytes |
//! | `repository` | A Git repository on disk, through gix |
//! | `program` | Running `git` and `fossil` |
//! | `mapping` | The Git objects that a revision stands for |
//! | `import`, `export` | From and to a Git repository, and the steps that streams share |
//! | `stream` | From and to the format of `git fast-import` |
//! | `source` | Choosing the way in for a repository or a bundle |

mod export;
mod format;
mod gix_error;
mod import;
mod mapping;
mod program;
mod repository;
mod source;
pub(crate) mod stream;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;

pub(crate) use export::bare::export_git;
pub(crate) use export::ids::ExportReport;
pub(crate) use import::ref_updates::{ImportOptions, ImportReport};
pub(crate) use mapping::commit::strip_git_identity;
pub(crate) use source::{BUNDLE_MAGICS, GitImporter, tracked_paths};
