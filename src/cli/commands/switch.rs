use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::refs::RefReport;
use crate::cli::rescue::{Rescued, TouchArgs, with_rescue};
use crate::daemon::Exit;
use crate::error::Result;
use crate::history::RefName;
use crate::repo::{self, SwitchTo};

/// Make work/ show another branch
///
/// Pending edits are committed on the old branch first. Ignored files come along.
#[derive(clap::Args)]
pub(in crate::cli) struct Switch {
    /// The branch to switch to
    branch: String,

    /// Where the new branch starts [default: latest]
    #[arg(value_name = "REV", requires = "create")]
    start: Option<String>,

    /// Create the branch first
    #[arg(short, long)]
    create: bool,

    #[command(flatten)]
    touch: TouchArgs,
}

impl CliCommand for Switch {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let target = RefName::new(&self.branch)?;
        let to = if self.create {
            SwitchTo::New { start: self.start.as_deref() }
        } else {
            SwitchTo::Existing
        };
        let occasion = format!("switching to {target}");
        let Rescued { value: has_moved, saved } =
            with_rescue(cx, &occasion, &self.touch, |rescue| {
                repo::switch(cx.repo(), &cx.caller(), &target, to, rescue)
            })?;

        let head = cx.history().head(&target)?;
        let mut value = RefReport::read(cx.history(), &target, head.as_ref())?.to_json();
        value["saved"] = json!(saved);
        let verb = if has_moved { "Switched to" } else { "Already on" };
        cx.console.report(&value, || format!("{verb} {target}"))?;
        Ok(Exit::Done)
    }
}
