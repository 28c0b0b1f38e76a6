use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde_json::json;

use crate::cli::args::operands::{OperandReader, Operands};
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
    /// The revision to take them from, or REV:PATH. If this is a path, they come from latest
    #[arg(value_name = "REV")]
    first: OsString,

    /// The files and directories to restore [default: the whole tree]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,

    #[command(flatten)]
    touch: TouchArgs,
}

impl CliCommand for Restore {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let Operands { revisions, mut paths, has_place } = match self.first == "latest" {
            // The branch may have no revision yet.
            true => Operands::default(),
            false => {
                OperandReader::new(cx, None).read(std::slice::from_ref(&self.first), 1, &[])?
            }
        };
        let name = revisions.first().map_or("latest", String::as_str);
        let mut typed = Vec::from_iter(self.paths.iter().map(|path| path.as_os_str().as_bytes()));
        if !paths.is_empty() && !has_place {
            typed.insert(0, self.first.as_bytes());
        }
        let place = paths.first().filter(|_| has_place).cloned();
        paths.extend(cx.tree_paths(&self.paths)?);
        let is_whole = paths.is_empty();
        if is_whole {
            paths.push(TreePath::root());
        }
        let occasion = format!("restoring from {name}");
        if name == "latest" && is_whole {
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
            repo::restore(cx.repo(), &cx.caller(), name, &paths, rescue)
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
            let mut first = saved.to_string().into_bytes();
            first.extend(place.iter().flat_map(|path| [b":", path.as_bytes()].concat()));
            typed.insert(0, &first);
            let command = format!("revfs restore {}", shell_words(typed));
            cx.console.tell(format_args!("`{}` brings back what was overwritten", command))?;
        }
        let branch = cx.branch()?;
        let is_mounted = cx.host.mounts().iter().any(|mount| mount.work().branch() == branch);
        if is_changed && !is_mounted && name != "latest" {
            let only = if is_whole {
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
