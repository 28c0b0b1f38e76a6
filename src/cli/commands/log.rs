use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use jiff::tz::TimeZone;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::console::Colour;
use crate::cli::output::revisions::describe_revision;
use crate::cli::output::text::printable;
use crate::daemon::{Exit, Hosting};
use crate::error::{Error, Result};
use crate::history::{
    Ancestry, Follow, History, RevNo, Revision, follow_renames, revisions_touching,
};
use crate::object::TreePath;
use crate::publish::{revision_json, with_path};

/// List revisions, newest first
#[derive(clap::Args)]
pub(in crate::cli) struct Log {
    /// List this revision and its ancestors; A..B leaves out those of A [default: latest]
    rev: Option<String>,

    /// List the revisions of every branch, and those on none
    #[arg(long, conflicts_with = "rev")]
    all: bool,

    /// Stop after this many
    #[arg(short = 'n', long, value_name = "COUNT")]
    max_count: Option<usize>,

    /// Give each revision one line: number, short id and the start of the message
    #[arg(long)]
    oneline: bool,

    /// Carry on under the former names of the one file that is named
    #[arg(long, conflicts_with = "all")]
    follow: bool,

    /// List only the revisions that changed these files or directories
    #[arg(last = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

/// Revisions, newest first. They are read one at a time, so a short listing reads few.
type NewestFirst<'a> = Box<dyn Iterator<Item = Result<Revision>> + 'a>;

impl CliCommand for Log {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let history = cx.history();
        let paths = cx.tree_paths(&self.paths)?;
        let range = self.rev.as_deref().map(|text| cx.resolve_range(text)).transpose()?;
        let head = match &range {
            Some(range) => Some(range.last.clone()),
            None if self.all => None,
            None => history.head(&cx.branch()?)?,
        };
        let followed = self.followed(cx, &paths, head.as_ref())?;
        if head.is_none() && !self.all {
            // The branch has no revision yet.
            return Ok(Exit::Done);
        }
        let hidden = ancestry_of(history, range.and_then(|range| range.since))?;
        let within = ancestry_of(history, head)?;

        let candidates = if self.follow {
            read_each(history, followed.keys().rev().copied())
        } else if !paths.is_empty() {
            read_each(history, touching(history, &paths, within.as_deref())?.into_iter().rev())
        } else if let Some(within) = &within {
            read_each(history, within.numbers())
        } else {
            Box::new(history.revisions_back_from(RevNo::MAX))
        };
        let is_shown = |revision: &Result<Revision>| match (revision, &hidden) {
            (Ok(revision), Some(hidden)) => !hidden.contains(revision.number),
            _ => true,
        };
        let shown = candidates.filter(is_shown).take(self.max_count.unwrap_or(usize::MAX));

        let zone = cx.user.zone();
        for (index, revision) in shown.enumerate() {
            let revision = revision?;
            if index > 0 && !self.oneline && !cx.console.is_json() {
                cx.console.line("")?;
            }
            self.print(cx, &revision, followed.get(&revision.number), &zone)?;
            cx.progress().advance(1)?;
        }
        Ok(Exit::Done)
    }
}

impl Log {
    /// With `--follow`, the revisions to list and the file's path in each.
    fn followed(
        &self,
        cx: &CommandContext,
        paths: &[TreePath],
        head: Option<&Revision>,
    ) -> Result<BTreeMap<RevNo, TreePath>> {
        if !self.follow {
            return Ok(BTreeMap::new());
        }
        let [path] = paths else {
            return Err(Error::usage("--follow takes exactly one file")
                .with_hint("write `revfs log --follow -- PATH`"));
        };
        match head {
            Some(head) => follow_renames(cx.history(), path, head.number, cx.progress()),
            None => Ok(BTreeMap::new()),
        }
    }

    fn print(
        &self,
        cx: &CommandContext,
        revision: &Revision,
        followed_path: Option<&TreePath>,
        zone: &TimeZone,
    ) -> Result<()> {
        let console = &cx.console;
        let commit = cx.history().commit(revision)?;
        if console.is_json() {
            let mut value = revision_json(revision, &commit);
            if let Some(path) = followed_path {
                value = with_path(value, path);
            }
            return console.line(value);
        }
        if !self.oneline {
            return console.line(describe_revision(console, revision, &commit, zone));
        }
        let name =
            console.paint(Colour::Yellow, format_args!("{} {:.10}", revision.number, revision.id));
        let subject = commit.message.trim_ascii().split(|byte| *byte == b'\n').next();
        console.line(format!("{name} {}", printable(subject.unwrap_or_default())).trim_end())
    }
}

fn ancestry_of(history: &History, tip: Option<Revision>) -> Result<Option<Arc<Ancestry>>> {
    tip.map(|tip| history.ancestry(tip.number, Follow::AllParents)).transpose()
}

/// The revisions with these numbers. One that has been forgotten meanwhile is left out.
fn read_each<'a>(
    history: &'a History,
    numbers: impl Iterator<Item = RevNo> + 'a,
) -> NewestFirst<'a> {
    Box::new(numbers.filter_map(|number| history.find(number).transpose()))
}

/// The revisions that changed any of the paths.
fn touching(
    history: &History,
    paths: &[TreePath],
    within: Option<&Ancestry>,
) -> Result<BTreeSet<RevNo>> {
    let mut numbers = BTreeSet::new();
    for path in paths {
        numbers.append(&mut revisions_touching(history, path, within)?);
    }
    Ok(numbers)
}
