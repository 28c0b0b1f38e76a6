use crate::cli::args::changes::ChangeOptions;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::revisions::describe_revision;
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::publish::revision_json;

/// Show a revision, and what it changed from its first parent
#[derive(clap::Args)]
pub(in crate::cli) struct Show {
    /// The revision
    #[arg(default_value = "latest")]
    rev: String,

    /// Leave the changes out
    #[arg(short = 's', long, group = "format")]
    no_patch: bool,

    #[command(flatten)]
    options: ChangeOptions,
}

impl CliCommand for Show {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let console = &cx.console;
        let revision = cx.resolve(&self.rev)?;
        let commit = cx.history().commit(&revision)?;
        let comparison = if self.no_patch {
            None
        } else {
            let (before, after) = cx.history().roots_before_and_after(&revision)?;
            Some(self.options.compare(cx, cx.store(), before, after)?)
        };
        if console.is_json() {
            let mut value = revision_json(&revision, &commit);
            if let Some(comparison) = comparison {
                value["changes"] = comparison.to_json()?;
            }
            console.line(value)?;
            return Ok(Exit::Done);
        }
        console.line(describe_revision(console, &revision, &commit, &cx.user.zone()))?;
        if let Some(comparison) = comparison
            && !comparison.changes.is_empty()
        {
            console.line("")?;
            comparison.print(console)?;
        }
        Ok(Exit::Done)
    }
}
