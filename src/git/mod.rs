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
pub(crate) mod stream;
mod tag;
mod tree;

use arrival::{Arrivals, BRANCHES, DETACHED, SourceRef, TAGS};
pub(crate) use arrival::{ImportOptions, ImportReport};
pub(crate) use bare::export_git;
use commit::GitCommit;
pub(crate) use commit::disown;
pub(crate) use export::ExportReport;
use export::{ExportRef, Ledger, Plan};
use ident::Ident;
pub(crate) use import::import_git;
use object::{GitHasher, GitKind, parse_id};
use quirks::Quirks;
use recorder::Recorder;
use render::{Body, Discard, GitObject, GitSink, Renderer, copy_file};
pub(crate) use repository::GitRepository;
use stamp::Stamper;
use tag::GitTag;
use tree::{GitMode, MAX_DEPTH, checked_name, is_reserved};
