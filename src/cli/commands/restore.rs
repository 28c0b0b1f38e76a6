use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::revisions::read_revision_json;
use crate::cli::rescue::{TouchArgs, with_rescue};
use crate::daemon::Exit;
use crate::error::Result;
use crate::history::RevNo;
use crate::object::TreePath;
use crate::progress::Progress;
use crate::publish::with_path;
use crate::repo;
use crate::repo::Mounted;
use crate::text::shell_words;
use crate::work::Restored;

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

    #[command(flatten)]
    touch: TouchArgs,
}

impl CliCommand for Restore {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let paths = if self.paths.is_empty() {
            vec![TreePath::root()]
        } else {
            cx.tree_paths(&self.paths)?
        };
        let occasion = format!("restoring from {}", self.revision);
        if self.revision == "latest" && self.paths.is_empty() {
            let work = cx.work()?;
            let discarded = with_rescue(cx, &occasion, &self.touch, |rescue| {
                repo::discard_first_edits(&work, rescue)
            })?;
            if discarded.value {
                let value = json!({ "changed": true, "saved": discarded.saved, "removed": [] });
                cx.console.report(&value, || "Emptied work/, since the branch has no revision")?;
                return Ok(Exit::Done);
            }
        }
        let restored = with_rescue(cx, &occasion, &self.touch, |rescue| {
            repo::restore(cx.repo(), &cx.caller(), &self.revision, &paths, rescue)
        })?;
        let (from, Restored { is_changed, removed }) = restored.value;

        let mut value = read_revision_json(cx.history(), &from)?;
        value["changed"] = is_changed.into();
        value["saved"] = json!(restored.saved);
        value["removed"] = removed.iter().map(|path| with_path(json!({}), path)).collect();
        let number = from.number;
        cx.console.report(&value, || match is_changed {
            true => describe(&paths, &removed, number),
            false => format!("Nothing differs from revision {number}"),
        })?;
        if let Some(saved) = restored.saved.last() {
            let typed = self.paths.iter().map(|path| path.as_os_str().as_bytes());
            let command = format!("revfs restore {saved} {}", shell_words(typed));
            cx.console
                .tell(format_args!("`{}` brings back what was overwritten", command.trim_end()))?;
        }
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

fn describe(paths: &[TreePath], removed: &[TreePath], number: RevNo) -> String {
    let mut lines = Vec::new();
    match Vec::from_iter(paths.iter().filter(|path| !removed.contains(path)))[..] {
        [] => {}
        [path] if path.is_root() => lines.push(format!("Restored revision {number}")),
        [path] => lines.push(format!("Restored {path} from revision {number}")),
        ref many => lines.push(format!("Restored {} paths from revision {number}", many.len())),
    }
    lines.extend(
        removed.iter().map(|path| format!("Removed {path}, which revision {number} lacks")),
    );
    lines.join("\n")
}
