//! The arguments of `diff` and `show` that say which changes are shown, and how.

use std::path::PathBuf;

use crate::cli::context::CommandContext;
use crate::cli::output::changes::{ChangeFormat, Comparison};
use crate::error::Result;
use crate::history::{Patcher, PathFilter, file_changes, find_renames};
use crate::object::{Entry, Source, TreePath};

#[derive(clap::Args)]
pub(in crate::cli) struct ChangeOptions {
    /// Count the changed lines of each file
    #[arg(long, group = "format")]
    stat: bool,

    /// List each changed path after A (added), D (deleted), M (modified), T (type) or R (renamed)
    #[arg(long, group = "format")]
    name_status: bool,

    /// List only the changed paths
    #[arg(long, group = "format")]
    name_only: bool,

    /// Write binary files out, so that `git apply` can make them
    #[arg(long, group = "format")]
    binary: bool,

    /// Show a moved file as deleted and added
    #[arg(long)]
    no_renames: bool,

    /// Compare only these files and directories
    #[arg(last = true, value_name = "PATH")]
    pub paths: Vec<PathBuf>,
}

impl ChangeOptions {
    /// Compares the roots of two trees in `source`. With no old one, everything is new.
    pub fn compare<'a>(
        &self,
        cx: &'a CommandContext,
        source: &'a dyn Source,
        old: Option<Entry>,
        new: Entry,
        paths: Vec<TreePath>,
    ) -> Result<Comparison<'a>> {
        let progress = cx.progress();
        let filter = PathFilter(paths);
        let mut changes = file_changes(source, (old, new), &filter, progress)?;
        if !self.no_renames {
            changes = find_renames(source, changes, progress)?;
        }
        let patcher = Patcher { source, progress, with_binary: self.binary };
        Ok(Comparison { changes, format: self.format(), patcher })
    }

    /// The parser allows at most one of these flags.
    fn format(&self) -> ChangeFormat {
        if self.stat {
            ChangeFormat::Stat
        } else if self.name_status {
            ChangeFormat::NameStatus
        } else if self.name_only {
            ChangeFormat::NameOnly
        } else {
            ChangeFormat::Patch
        }
    }
}
