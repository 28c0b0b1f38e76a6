use std::path::PathBuf;

use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::revisions::read_revision_json;
use crate::cli::output::text::shell_words;
use crate::cli::rescue::with_rescue;
use crate::daemon::Exit;
use crate::error::Result;
use crate::object::TreePath;
use crate::progress::Progress;
use crate::repo;
use crate::repo::Mounted;

/// Put a revision's files back in work/, without copying data
///
/// The result is a pending edit. Pending edits that it would overwrite are saved first, as a revision on
/// no branch. To write ordinary files, use `revfs checkout`.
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
        let branch = cx.branch()?;
        let is_mounted = cx.host.mounts().iter().any(|mount| mount.work().branch() == branch);
        if is_changed && !is_mounted && self.revision != "latest" {
            let only = if self.paths.is_empty() {
                String::new()
            } else {
                format!(" -- {}", shell_words(paths.iter().map(TreePath::as_bytes)))
            };
            cx.console.warn(&format!(
                "that is in work/ of {branch}, which is not mounted. For ordinary files, run `revfs checkout \
                 {number} DIR --overwrite{only}`; `revfs restore latest` discards these edits"
            ));
        }
        Ok(Exit::Done)
    }
}
