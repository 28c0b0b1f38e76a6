//! The arguments of `find` and `grep` that say where to search.

use std::ffi::OsString;
use std::path::PathBuf;

use super::operands::OperandReader;
use crate::cli::context::CommandContext;
use crate::error::Result;
use crate::history::{Follow, Occurrence, PathFilter, find_occurrences};
use crate::object::TreePath;
use crate::progress::Unit;

/// The part of history that a search covers.
#[derive(clap::Args)]
pub(in crate::cli) struct SearchArea {
    /// Search only this revision and its ancestors [default: every revision]
    #[arg(long, value_name = "REV")]
    rev: Option<String>,

    /// Search only these files and directories
    #[arg(last = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl SearchArea {
    /// Each version of each path that is `wanted`. `words` are paths that have no `--` before them.
    pub fn occurrences(
        &self,
        cx: &CommandContext,
        words: &[OsString],
        wanted: &dyn Fn(&TreePath) -> bool,
    ) -> Result<Vec<Occurrence>> {
        let within = match &self.rev {
            Some(name) => {
                Some(cx.history().ancestry(cx.resolve(name)?.number, Follow::AllParents)?)
            }
            None => None,
        };
        let filter = PathFilter(OperandReader::new(cx, None).read(words, 0, &self.paths)?.paths);
        cx.progress().stage("Listing versions", Unit::Items, None);
        find_occurrences(cx.history(), &filter, within.as_deref(), wanted, cx.progress())
    }
}
