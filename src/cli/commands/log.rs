use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use jiff::tz::TimeZone;

use super::Command;
use crate::cli::Context;
use crate::cli::report::{Colour, printable, revision_json, with_path};
use crate::daemon::Exit;
use crate::error::{Error, Result};
use crate::history::{Ancestry, Follow, RevNo, Revision, follow_renames, revisions_touching};
use crate::object::TreePath;
use crate::progress::Progress;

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

impl Command for Log {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let (history, paths) = (cx.history(), cx.path_filter(&self.paths)?.0);
        let (base, head) = match &self.rev {
            Some(range) => cx.resolve_range(range).map(|(base, head)| (base, Some(head)))?,
            None if self.all => (None, None),
            None => (None, history.head(&cx.branch()?)?),
        };
        let followed = self.followed(cx, &paths, head.as_ref())?;
        let ancestry = |tip: Option<Revision>| {
            tip.map(|tip| history.ancestry(tip.number, Follow::AllParents)).transpose()
        };
        let (hidden, within) = (ancestry(base)?, ancestry(head)?);

        let at = |number| history.find(number).transpose();
        let revisions: Box<dyn Iterator<Item = Result<Revision>>> = match within.as_deref() {
            None if !self.all => return Ok(Exit::Done),
            _ if self.follow => Box::new(followed.keys().rev().copied().filter_map(at)),
            within if !paths.is_empty() => {
                Box::new(touching(cx, &paths, within)?.into_iter().rev().filter_map(at))
            }
            Some(within) => Box::new(within.numbers().filter_map(at)),
            None => Box::new(history.revisions_back_from(RevNo::MAX)),
        };
        let is_hidden = |revision: &Revision| {
            hidden.as_ref().is_some_and(|hidden| hidden.contains(revision.number))
        };
        let shown = revisions.filter(|revision| !revision.as_ref().is_ok_and(is_hidden));
        let zone = cx.now().time_zone().clone();
        for (index, revision) in shown.take(self.max_count.unwrap_or(usize::MAX)).enumerate() {
            let revision = revision?;
            if index > 0 && !self.oneline && !cx.json {
                cx.line("")?;
            }
            self.print(cx, &revision, followed.get(&revision.number), &zone)?;
            cx.advance(1)?;
        }
        Ok(Exit::Done)
    }
}

impl Log {
    /// With `--follow`, the revisions to list and the file's path in each.
    fn followed(
        &self,
        cx: &Context,
        paths: &[TreePath],
        head: Option<&Revision>,
    ) -> Result<BTreeMap<RevNo, TreePath>> {
        match (self.follow, paths, head) {
            (true, [path], Some(head)) => follow_renames(cx.history(), path, head.number, cx),
            (true, [] | [_, _, ..], _) => Err(Error::usage("--follow takes exactly one file")
                .with_hint("write `revfs log --follow -- PATH`")),
            _ => Ok(BTreeMap::new()),
        }
    }

    fn print(
        &self,
        cx: &Context,
        revision: &Revision,
        path: Option<&TreePath>,
        zone: &TimeZone,
    ) -> Result<()> {
        let commit = cx.history().commit(revision)?;
        if cx.json {
            return cx.line(path.into_iter().fold(revision_json(revision, &commit), with_path));
        }
        if !self.oneline {
            return cx.line(cx.describe(revision, &commit, zone));
        }
        let name =
            cx.paint(Colour::Yellow, format_args!("{} {:.10}", revision.number, revision.id));
        let subject = commit.message.trim_ascii().split(|byte| *byte == b'\n').next();
        cx.line(format!("{name} {}", printable(subject.unwrap_or_default())).trim_end())
    }
}

fn touching(
    cx: &Context,
    paths: &[TreePath],
    within: Option<&Ancestry>,
) -> Result<BTreeSet<RevNo>> {
    let mut numbers = BTreeSet::new();
    for path in paths {
        numbers.append(&mut revisions_touching(cx.history(), path, within)?);
    }
    Ok(numbers)
}
