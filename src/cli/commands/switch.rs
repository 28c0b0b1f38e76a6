use serde_json::json;

use super::Command;
use crate::cli::Context;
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
}

impl Command for Switch {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let target = RefName::new(&self.branch)?;
        let to = if self.create {
            SwitchTo::New { start: self.start.as_deref() }
        } else {
            SwitchTo::Existing
        };
        let occasion = format!("switching to {target}");
        let (has_moved, saved) = cx.rescuing(&occasion, |rescue| {
            repo::switch(cx.repo(), &cx.caller(), &target, to, rescue)
        })?;
        let mut value = cx.ref_json(&target, cx.history().head(&target)?.as_ref())?;
        value["saved"] = json!(saved);
        let verb = if has_moved { "Switched to" } else { "Already on" };
        cx.report(&value, || format!("{verb} {target}")).map(|()| Exit::Done)
    }
}
