use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use serde_json::json;

use super::Command;
use crate::cli::Context;
use crate::cli::conflicts::merge_json;
use crate::cli::report::revision_json;
use crate::daemon::Exit;
use crate::error::{ErrorKind, Result};
use crate::history::{RevNo, Revision};
use crate::repo::{self, Mounted};
use crate::work::Merged;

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
}

impl Command for Merge {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let (work, message) = (cx.work()?, self.message.clone().map(OsString::into_vec));
        if let Some(name) = &self.revision {
            return self.begin(cx, name, message);
        }
        if self.abort {
            let ((), saved) = cx.rescuing("aborting a merge", |r| repo::abort_merge(&work, r))?;
            if cx.json {
                cx.line(json!({ "result": "aborted", "saved": saved }))?;
            }
        } else {
            let head = repo::conclude_merge(&work, cx.note(message.unwrap_or_default()), cx)?;
            head.iter().try_for_each(|head| report(cx, "merged", head, &[]))?;
        }
        // The timed snapshots that the merge held up are free to run again.
        for mount in cx.host.mounts().iter().filter(|mount| Arc::ptr_eq(mount.work(), &work)) {
            mount.failure.lock().take_if(|(_, error)| error.kind() == ErrorKind::Conflicts);
        }
        Ok(Exit::Done)
    }
}

impl Merge {
    fn begin(&self, cx: &Context, name: &str, message: Option<Vec<u8>>) -> Result<Exit> {
        let (merged, saved) = cx.rescuing(&format!("merging {name}"), |rescue| {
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
                cx.tell("Already up to date")?;
                report(cx, "up-to-date", &head, &saved)?;
            }
            Merged::FastForward(head) => report(cx, "fast-forward", &head, &saved)?,
            Merged::Committed(head) => report(cx, "merged", &head, &saved)?,
            Merged::Conflicted(merging) => {
                let conflicts: Vec<_> = merging.conflicts.iter().collect();
                if cx.json {
                    let merge = merge_json(&merging, &conflicts);
                    cx.line(json!({ "result": "conflicts", "merge": merge, "saved": saved }))?;
                } else {
                    cx.describe_merge(&merging, &conflicts)?;
                }
                return Ok(Exit::Conflicts);
            }
        }
        Ok(Exit::Done)
    }
}

fn report(cx: &Context, result: &str, head: &Revision, saved: &[RevNo]) -> Result<()> {
    let mut value = revision_json(head, &cx.history().commit(head)?);
    (value["result"], value["saved"]) = (result.into(), json!(saved));
    cx.report(&value, || format!("{} {}", head.number, head.id))
}
