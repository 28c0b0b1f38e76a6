use crate::cli::args::changes::ChangeOptions;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::daemon::{Exit, Hosting};
use crate::error::{Error, Result};
use crate::history::Revision;
use crate::object::Entry;
use crate::repo;
use crate::store::PreviewSink;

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

/// The revisions to compare. One that is left out has its default.
struct DiffSides {
    old: Option<Revision>,
    new: Option<Revision>,
}

impl CliCommand for Diff {
    fn hosting(&self) -> Hosting {
        Hosting::Inspecting
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let sides = self.sides(cx)?;
        let old = root_of(cx, sides.old)?;
        let new = root_of(cx, sides.new)?;
        // The edits in `work/` are made into objects here, and read back through it.
        let sink = PreviewSink::new(cx.store());
        let comparison = match new {
            Some(new) => self.options.compare(cx, &sink, old, new)?,
            None => {
                let (committed, edited) = repo::preview(&*cx.work()?, &sink, cx.progress())?;
                self.options.compare(cx, &sink, Some(old.unwrap_or(committed)), edited)?
            }
        };
        comparison.print(&cx.console)?;
        let is_negative = self.exit_code && !comparison.changes.is_empty();
        Ok(if is_negative { Exit::Negative } else { Exit::Done })
    }
}

impl Diff {
    fn sides(&self, cx: &CommandContext) -> Result<DiffSides> {
        let Some(first) = &self.old else { return Ok(DiffSides { old: None, new: None }) };
        let range = cx.resolve_range(first)?;
        match (range.since, &self.new) {
            (None, None) => Ok(DiffSides { old: Some(range.last), new: None }),
            (None, Some(new)) => {
                Ok(DiffSides { old: Some(range.last), new: Some(cx.resolve(new)?) })
            }
            (Some(old), None) => Ok(DiffSides { old: Some(old), new: Some(range.last) }),
            (Some(_), Some(_)) => Err(Error::usage("a range names both revisions already")
                .with_hint("write `A B` or `A..B`, and put `--` before paths")),
        }
    }
}

fn root_of(cx: &CommandContext, side: Option<Revision>) -> Result<Option<Entry>> {
    side.map(|revision| cx.history().root(&revision)).transpose()
}
