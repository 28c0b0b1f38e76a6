use super::Command;
use crate::cli::Context;
use crate::cli::changes::ChangeOptions;
use crate::daemon::Exit;
use crate::error::{Error, Result};
use crate::history::Revision;
use crate::repo::{self};

/// Show what differs between two revisions, or between a revision and work/
#[derive(clap::Args)]
pub(in crate::cli) struct Diff {
    /// The old revision, or both as A..B [default: latest]
    #[arg(value_name = "A")]
    old: Option<String>,

    /// The new revision [default: work/]
    #[arg(value_name = "B")]
    new: Option<String>,

    /// Exit with status 1 if anything differs
    #[arg(long)]
    exit_code: bool,

    #[command(flatten)]
    options: ChangeOptions,
}

impl Command for Diff {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let root = |side: Option<Revision>| side.map(|side| cx.history().root(&side)).transpose();
        let (old, new) = self.revisions(cx)?;
        let (old, new, writer) = (root(old)?, root(new)?, cx.store().writer());
        let roots = match new {
            Some(new) => (old, new),
            None => {
                let (committed, edited) = repo::preview(&*cx.work()?, &writer, cx)?;
                (old.or(Some(committed)), edited)
            }
        };
        let comparison = self.options.compare(cx, &writer, roots)?;
        comparison.print(cx)?;
        let is_negative = self.exit_code && !comparison.changes.is_empty();
        Ok(if is_negative { Exit::Negative } else { Exit::Done })
    }
}

impl Diff {
    fn revisions(&self, cx: &Context) -> Result<(Option<Revision>, Option<Revision>)> {
        let Some(first) = &self.old else { return Ok((None, None)) };
        match (cx.resolve_range(first)?, &self.new) {
            ((None, old), new) => {
                Ok((Some(old), new.as_deref().map(|name| cx.resolve(name)).transpose()?))
            }
            ((old, new), None) => Ok((old, Some(new))),
            _ => Err(Error::usage("a range names both revisions already")
                .with_hint("write `A B` or `A..B`, and put `--` before paths")),
        }
    }
}
