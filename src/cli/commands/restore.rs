use std::path::PathBuf;

use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::revisions::read_revision_json;
use crate::cli::rescue::with_rescue;
use crate::daemon::Exit;
use crate::error::Result;
use crate::object::TreePath;
use crate::repo;

/// Put a revision's files back in work/, without copying data
///
/// The result is a pending edit. Pending edits that it would overwrite are committed first.
#[derive(clap::Args)]
pub(in crate::cli) struct Restore {
    /// The revision to take them from
    #[arg(value_name = "REV")]
    revision: String,

    /// The files and directories to restore [default: the whole tree]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl CliCommand for Restore {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let paths = if self.paths.is_empty() {
            vec![TreePath::root()]
        } else {
            cx.tree_paths(&self.paths)?
        };
        let occasion = format!("restoring from {}", self.revision);
        let restored = with_rescue(cx, &occasion, |rescue| {
            repo::restore(cx.repo(), &cx.caller(), &self.revision, &paths, rescue)
        })?;
        let (from, is_changed) = restored.value;

        let mut value = read_revision_json(cx.history(), &from)?;
        value["changed"] = is_changed.into();
        value["saved"] = json!(restored.saved);
        let number = from.number;
        cx.console.report(&value, || match &paths[..] {
            _ if !is_changed => format!("Nothing differs from revision {number}"),
            [path] if path.is_root() => format!("Restored revision {number}"),
            [path] => format!("Restored {path} from revision {number}"),
            _ => format!("Restored {} paths from revision {number}", paths.len()),
        })?;
        Ok(Exit::Done)
    }
}
