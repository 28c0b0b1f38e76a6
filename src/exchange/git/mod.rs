//! Git's objects and repositories, in both directions. `docs/git.md` describes the mapping.

mod arrival;
mod bare;
mod commit;
mod convert;
mod delta;
mod export;
mod ident;
mod import;
mod losses;
mod object;
mod pack;
mod quirks;
mod recorder;
mod render;
mod repository;
mod stamp;
mod tag;
mod tree;

pub(super) use arrival::{Arrivals, BRANCHES, DETACHED, SourceRef, TAGS};
pub(crate) use arrival::{ImportOptions, ImportReport};
pub(crate) use bare::export_git;
pub(super) use commit::GitCommit;
pub(crate) use commit::disown;
pub(crate) use export::ExportReport;
pub(super) use export::{ExportRef, Ledger, Plan};
pub(super) use ident::Ident;
pub(crate) use import::import_git;
pub(super) use object::{GitHasher, GitKind, parse_id};
pub(super) use quirks::Quirks;
pub(super) use recorder::Recorder;
pub(super) use render::{Body, Discard, GitObject, GitSink, Renderer, copy_file};
pub(crate) use repository::GitRepository;
pub(super) use stamp::Stamper;
pub(super) use tag::GitTag;
pub(super) use tree::is_reserved;
pub(super) use tree::{GitMode, MAX_DEPTH, checked_name};
