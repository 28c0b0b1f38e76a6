use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::conflicts::{merge_json, print_merge};
use crate::cli::output::revisions::{head_line, read_revision_json};
use crate::cli::rescue::{Rescued, TouchArgs, with_rescue};
use crate::daemon::Exit;
use crate::error::Result;
use crate::history::{RevNo, Revision};
use crate::repo;
use crate::work::{Merged, Merging, Work};

/// Merge a revision into the current branch
///
/// Pending edits are committed first. After a conflict work/ holds both sides, and the exit status
/// is 5.
#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("action").required(true)))]
pub(in crate::cli) struct Merge {
    /// The branch or other revision to merge
    #[arg(value_name = "REV", group = "action")]
    revision: Option<String>,

    /// Commit the merge, once its conflicts are resolved
    #[arg(long = "continue", group = "action")]
    conclude: bool,

    /// Give up the merge; no edit is lost
    #[arg(long, group = "action")]
    abort: bool,

    /// Describe the merge's revision
    #[arg(short, long, value_name = "MSG", allow_hyphen_values = true, conflicts_with = "abort")]
    message: Option<OsString>,

    /// Add a revision even if the branch could simply move up
    #[arg(long, conflicts_with_all = ["abort", "conclude"])]
    no_ff: bool,

    #[command(flatten)]
    touch: TouchArgs,
}

impl CliCommand for Merge {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let work = cx.work()?;
        let message = self.message.clone().map(OsString::into_vec);
        if let Some(name) = &self.revision {
            return self.begin(cx, name, message);
        }
        if self.abort {
            abort(cx, &work, &self.touch)?;
        } else {
            conclude(cx, &work, message)?;
        }
        cx.host.after_merge(&work);
        Ok(Exit::Done)
    }
}

impl Merge {
    fn begin(&self, cx: &CommandContext, name: &str, message: Option<Vec<u8>>) -> Result<Exit> {
        let occasion = format!("merging {name}");
        let Rescued { value: merged, saved } = with_rescue(cx, &occasion, &self.touch, |rescue| {
            let request = repo::Merge {
                name,
                note: cx.note(""),
                message: message.map(Into::into),
                may_fast_forward: !self.no_ff,
            };
            repo::merge(cx.repo(), &cx.caller(), request, rescue)
        })?;
        match merged {
            Merged::UpToDate(head) => {
                cx.console.tell("Already up to date")?;
                report_head(cx, "up-to-date", &head, &saved)?;
            }
            Merged::FastForward(head) => report_head(cx, "fast-forward", &head, &saved)?,
            Merged::Committed(head) => report_head(cx, "merged", &head, &saved)?,
            Merged::Conflicted(merging) => {
                report_conflicts(cx, &merging, &saved)?;
                return Ok(Exit::Conflicts);
            }
        }
        Ok(Exit::Done)
    }
}

fn abort(cx: &CommandContext, work: &Work, touch: &TouchArgs) -> Result<()> {
    let aborted =
        with_rescue(cx, "aborting a merge", touch, |rescue| repo::abort_merge(work, rescue))?;
    if cx.console.is_json() {
        cx.console.line(json!({ "result": "aborted", "saved": aborted.saved }))?;
    }
    Ok(())
}

fn conclude(cx: &CommandContext, work: &Work, message: Option<Vec<u8>>) -> Result<()> {
    let note = cx.note(message.unwrap_or_default());
    if let Some(head) = repo::conclude_merge(work, note, cx.progress())? {
        report_head(cx, "merged", &head, &[])?;
    }
    Ok(())
}

fn report_head(cx: &CommandContext, result: &str, head: &Revision, saved: &[RevNo]) -> Result<()> {
    let mut value = read_revision_json(cx.history(), head)?;
    value["result"] = result.into();
    value["saved"] = json!(saved);
    cx.console.report(&value, || head_line(head))
}

fn report_conflicts(cx: &CommandContext, merging: &Merging, saved: &[RevNo]) -> Result<()> {
    if !cx.console.is_json() {
        return print_merge(&cx.console, merging, &merging.conflicts);
    }
    let merge = merge_json(merging, &merging.conflicts);
    cx.console.line(json!({ "result": "conflicts", "merge": merge, "saved": saved }))
}
