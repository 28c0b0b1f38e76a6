use super::Command;
use crate::cli::Context;
use crate::cli::changes::ChangeOptions;
use crate::cli::report::revision_json;
use crate::daemon::Exit;
use crate::error::Result;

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

impl Command for Show {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let revision = cx.resolve(&self.rev)?;
        let commit = cx.history().commit(&revision)?;
        let compare = || {
            self.options.compare(cx, cx.store(), cx.history().roots_before_and_after(&revision)?)
        };
        let comparison = (!self.no_patch).then(compare).transpose()?;
        if cx.json {
            let mut value = revision_json(&revision, &commit);
            if let Some(comparison) = comparison {
                let changes = comparison.changes.iter().map(|change| comparison.json(change));
                value["changes"] = changes.collect::<Result<_>>()?;
            }
            return cx.line(value).map(|()| Exit::Done);
        }
        cx.line(cx.describe(&revision, &commit, cx.now().time_zone()))?;
        if let Some(comparison) = comparison.filter(|comparison| !comparison.changes.is_empty()) {
            cx.line("")?;
            comparison.print(cx)?;
        }
        Ok(Exit::Done)
    }
}
