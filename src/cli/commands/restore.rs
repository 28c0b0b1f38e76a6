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
use crate::error::{Error, Result};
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
    /// The revision to take them from [default: latest], or REV:PATH; and the files and directories
    /// [default: the whole tree]
    #[arg(value_name = "REV|PATH", required_unless_present = "after_dashes")]
    words: Vec<OsString>,

    /// Files and directories, even if a revision has such a name
    #[arg(last = true, value_name = "PATH")]
    after_dashes: Vec<PathBuf>,

    #[command(flatten)]
    touch: TouchArgs,
}

struct Request {
    /// Of the revision.
    name: String,
    /// The path of a `REV:PATH`.
    place: Option<TreePath>,
    /// The other paths.
    typed: Vec<PathBuf>,
}

impl CliCommand for Restore {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let Request { name, place, typed } = self.request(cx)?;
        let name = name.as_str();
        let mut paths = Vec::from_iter(place.clone());
        paths.extend(cx.tree_paths(&typed)?);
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
            let words = [&first[..]]
                .into_iter()
                .chain(typed.iter().map(|path| path.as_os_str().as_bytes()));
            let command = format!("revfs restore {}", shell_words(words));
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

impl Restore {
    /// Only the first word can be a revision. After `--` it is one only if no revision has such a path.
    fn request(&self, cx: &CommandContext) -> Result<Request> {
        let reader = OperandReader::new(cx, None);
        let mut typed =
            Vec::from_iter(self.words.iter().map(PathBuf::from).chain(self.after_dashes.clone()));
        if typed.iter().skip(1).any(|path| path.as_os_str().is_empty()) {
            return Err(
                Error::usage("a path is empty").with_hint("leave it out to restore the whole tree")
            );
        }
        let mut request = Request { name: "latest".to_owned(), place: None, typed: Vec::new() };
        let first = typed.first().cloned().unwrap_or_default();
        if self.words.is_empty() && reader.known_path(&first)?.is_some() {
            return Ok(Request { typed, ..request });
        }
        // The branch may have no revision yet.
        if first.as_os_str() != "latest" {
            let Operands { mut revisions, paths, .. } = reader.read(&[first.into()], 1, &[])?;
            let Some(name) = revisions.pop() else { return Ok(Request { typed, ..request }) };
            request.name = name;
            request.place = paths.into_iter().find(|path| !path.is_root());
        }
        Ok(Request { typed: typed.split_off(1), ..request })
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
