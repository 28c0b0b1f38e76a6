use std::ffi::OsString;

use crate::cli::args::changes::ChangeOptions;
use crate::cli::args::operands::{OperandReader, Operands};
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
    /// The old revision [default: latest] and the new one [default: work/], or both as A..B; and any paths
    #[arg(value_name = "REV|PATH")]
    words: Vec<OsString>,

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

    fn is_paged(&self) -> bool {
        true
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        // A `work/` that cannot be opened matters only if it is compared, and is reported then.
        let work = cx.work().ok();
        let Operands { revisions, paths, .. } =
            OperandReader::new(cx, work.as_deref()).read(&self.words, 2, &self.options.paths)?;
        let sides = DiffSides::resolve(cx, &revisions)?;
        let old = root_of(cx, sides.old)?;
        let new = root_of(cx, sides.new)?;
        // The edits in `work/` are made into objects here, and read back through it.
        let sink = PreviewSink::new(cx.store());
        let comparison = match new {
            Some(new) => self.options.compare(cx, &sink, old, new, paths)?,
            None => {
                let (committed, edited) = repo::preview(&*cx.work()?, &sink, cx.progress())?;
                self.options.compare(cx, &sink, Some(old.unwrap_or(committed)), edited, paths)?
            }
        };
        comparison.print(&cx.console)?;
        let is_negative = self.exit_code && !comparison.changes.is_empty();
        Ok(if is_negative { Exit::Negative } else { Exit::Done })
    }
}

impl DiffSides {
    fn resolve(cx: &CommandContext, names: &[String]) -> Result<Self> {
        let Some(first) = names.first() else { return Ok(DiffSides { old: None, new: None }) };
        let range = cx.resolve_range(first)?;
        match (range.since, names.get(1)) {
            (None, None) => Ok(DiffSides { old: Some(range.last), new: None }),
            (None, Some(new)) => {
                Ok(DiffSides { old: Some(range.last), new: Some(cx.resolve(new)?) })
            }
            (Some(old), None) => Ok(DiffSides { old: Some(old), new: Some(range.last) }),
            (Some(_), Some(_)) => Err(Error::usage("a range names both revisions already")
                .with_hint(
                    "write `A B` or `A..B`; put `--` before a path that is also a revision's name",
                )),
        }
    }
}

fn root_of(cx: &CommandContext, side: Option<Revision>) -> Result<Option<Entry>> {
    side.map(|revision| cx.history().root(&revision)).transpose()
}
