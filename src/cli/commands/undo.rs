use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::conflicts::{conflict_json, conflict_line};
use crate::cli::output::revisions::read_revision_json;
use crate::cli::rescue::{Rescued, TouchArgs, with_rescue};
use crate::daemon::Exit;
use crate::error::{Error, Result};
use crate::repo;
use crate::work::Undone;

/// Take a revision's changes back out of work/, as pending edits
///
/// Later changes stay. Where they touch the same lines, work/ holds both sides and the exit status is 5.
#[derive(clap::Args)]
#[command(visible_alias = "revert")]
pub(in crate::cli) struct Undo {
    /// The revision whose changes are to go [default: latest]
    #[arg(value_name = "REV")]
    revision: Option<String>,

    #[command(flatten)]
    touch: TouchArgs,
}

impl CliCommand for Undo {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let name = self.revision.as_deref().unwrap_or("latest");
        if self.revision.is_none() && cx.resolve(name)?.parents.is_empty() {
            return Err(Error::failed(
                "the branch has only one revision, and to undo that would remove all its files",
            )
            .with_hint(
                "`revfs restore latest` takes back pending edits; `revfs undo latest` goes ahead",
            ));
        }
        let occasion = format!("undoing {name}");
        let Rescued { value, saved } = with_rescue(cx, &occasion, &self.touch, |rescue| {
            repo::undo(cx.repo(), &cx.caller(), name, rescue)
        })?;
        let (revision, Undone { is_changed, conflicts }) = value;

        let mut report = read_revision_json(cx.history(), &revision)?;
        report["changed"] = is_changed.into();
        report["saved"] = json!(saved);
        report["conflicts"] = conflicts.iter().map(conflict_json).collect();
        let number = revision.number;
        cx.console.report(&report, || match &conflicts[..] {
            [] if !is_changed => format!("work/ has none of the changes of revision {number}"),
            [] => format!("Undid revision {number}, as pending edits"),
            conflicts => {
                let lines = Vec::from_iter(conflicts.iter().map(conflict_line)).join("\n");
                format!("Undid revision {number}, with conflicts:\n{lines}\nRemove the markers and copies before the next snapshot")
            }
        })?;
        if let Some(saved) = saved.last() {
            cx.console
                .tell(format_args!("`revfs restore {saved}` brings back what was overwritten"))?;
        }
        Ok(if conflicts.is_empty() { Exit::Done } else { Exit::Conflicts })
    }
}
