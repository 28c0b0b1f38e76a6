use std::ffi::OsString;

use super::cat::print_files;
use crate::cli::args::changes::ChangeOptions;
use crate::cli::args::operands::OperandReader;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::revisions::describe_revision;
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::publish::revision_json;

/// Show a revision, and what it changed from its first parent
#[derive(clap::Args)]
pub(in crate::cli) struct Show {
    /// The revision [default: latest], and any paths. REV:PATH prints that file
    #[arg(value_name = "REV|PATH")]
    words: Vec<OsString>,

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

    fn is_paged(&self) -> bool {
        true
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let console = &cx.console;
        let operands = OperandReader::new(cx, None).read(&self.words, 1, &self.options.paths)?;
        if let [place] = &self.words[..]
            && operands.has_place
        {
            return print_files(cx, std::slice::from_ref(place));
        }
        let revision = cx.resolve(operands.revisions.first().map_or("latest", String::as_str))?;
        let commit = cx.history().commit(&revision)?;
        let comparison = if self.no_patch {
            None
        } else {
            let (before, after) = cx.history().roots_before_and_after(&revision)?;
            Some(self.options.compare(cx, cx.store(), before, after, operands.paths)?)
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
