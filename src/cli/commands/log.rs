use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use crate::cli::args::operands::{OperandReader, Operands};
use crate::cli::args::revision_filter::FilterArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::changes::ChangeFormat;
use crate::cli::output::log::{LogEntry, LogPrinter};
use crate::daemon::{Exit, Hosting};
use crate::error::{Error, Result};
use crate::history::{
    Ancestry, FileChange, Follow, History, PathFilter, Pickaxe, RevNo, Revision, file_changes,
    find_renames, follow_renames, revisions_touching,
};
use crate::object::TreePath;

/// List revisions, newest first
#[derive(clap::Args)]
pub(in crate::cli) struct Log {
    /// List this revision and its ancestors [default: latest]; A..B leaves out those of A. Then any paths
    #[arg(value_name = "REV|PATH")]
    words: Vec<OsString>,

    /// List only the revisions that changed these files or directories
    #[arg(last = true, value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// List the revisions of every branch, and those on none
    #[arg(long)]
    all: bool,

    /// Stop after this many; -5 is -n 5
    #[arg(short = 'n', long, value_name = "COUNT", overrides_with = "max_count")]
    max_count: Option<usize>,

    /// Carry on under the former names of the one file that is named
    #[arg(long, conflicts_with = "all")]
    follow: bool,

    /// Leave out the revisions that merges brought in
    #[arg(long, conflicts_with_all = ["all", "follow"])]
    first_parent: bool,

    /// List the same revisions, oldest first
    #[arg(long)]
    reverse: bool,

    /// Give each revision one line: number, short id and the start of the message
    #[arg(long)]
    oneline: bool,

    /// Show what each revision changed, except merges
    #[arg(short, long)]
    patch: bool,

    /// Count the changed lines of each file
    #[arg(long)]
    stat: bool,

    /// List each changed path after a letter, as `diff` does
    #[arg(long, conflicts_with_all = ["patch", "stat", "name_only"])]
    name_status: bool,

    /// List only the changed paths
    #[arg(long, conflicts_with_all = ["patch", "stat"])]
    name_only: bool,

    #[command(flatten)]
    filter: FilterArgs,

    /// Only those that changed how often this text occurs in a file
    #[arg(short = 'S', value_name = "TEXT", allow_hyphen_values = true)]
    pickaxe: Option<OsString>,
}

/// Revisions, newest first. They are read one at a time, so a short listing reads few.
type NewestFirst<'a> = Box<dyn Iterator<Item = Result<Revision>> + 'a>;

/// Finds the changes of a revision that the listing is about.
struct ChangeFinder<'a> {
    cx: &'a CommandContext<'a>,
    filter: PathFilter,
    pickaxe: Option<Pickaxe<'a>>,
}

impl CliCommand for Log {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn is_paged(&self) -> bool {
        true
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let history = cx.history();
        let Operands { revisions, paths, .. } =
            OperandReader::new(cx, None).read(&self.words, 1, &self.paths)?;
        let filter = self.filter.filter(cx)?;
        let range = revisions.first().map(|text| cx.resolve_range(text)).transpose()?;
        let head = match &range {
            Some(_) if self.all => {
                return Err(Error::usage("--all cannot be used with a revision"));
            }
            Some(range) => Some(range.last.clone()),
            None if self.all => None,
            None => history.head(&cx.branch()?)?,
        };
        let followed = self.followed(cx, &paths, head.as_ref())?;
        if head.is_none() && !self.all {
            // The branch has no revision yet.
            return Ok(Exit::Done);
        }
        let hidden = ancestry_of(history, range.and_then(|range| range.since), Follow::AllParents)?;
        let follow = if self.first_parent { Follow::FirstParents } else { Follow::AllParents };
        let within = ancestry_of(history, head, follow)?;

        let candidates = if self.follow {
            read_each(history, followed.keys().rev().copied())
        } else if let Some(within) =
            within.as_ref().filter(|_| paths.is_empty() || self.first_parent)
        {
            read_each(history, within.numbers())
        } else if !paths.is_empty() {
            read_each(history, touching(history, &paths, within.as_deref())?.into_iter().rev())
        } else {
            Box::new(history.revisions_back_from(RevNo::MAX))
        };
        // The path index does not say what a merge changed from its first parent.
        let needs_change = self.pickaxe.is_some() || (self.first_parent && !paths.is_empty());
        let finder = ChangeFinder { cx, filter: PathFilter(paths), pickaxe: self.pickaxe(cx)? };
        let mut printer = LogPrinter::new(cx, self.oneline, self.formats());
        let mut print = |revision: &Revision| {
            let followed_path = followed.get(&revision.number);
            let has_changes = !printer.formats.is_empty() && self.shows_changes_of(revision);
            let changes = has_changes.then(|| finder.find(revision, followed_path)).transpose()?;
            printer.print(LogEntry { revision, followed_path, changes })
        };

        let mut left = self.max_count.unwrap_or(usize::MAX);
        let mut held_back = Vec::new();
        for revision in candidates {
            if left == 0 {
                break;
            }
            let revision = revision?;
            cx.progress().advance(1)?;
            let is_shown = !hidden.as_ref().is_some_and(|hidden| hidden.contains(revision.number))
                && filter.admits(&revision)
                && filter.admits_commit(&history.commit(&revision)?)
                && (!needs_change
                    || (self.shows_changes_of(&revision)
                        && !finder.find(&revision, followed.get(&revision.number))?.is_empty()));
            if !is_shown {
                continue;
            }
            left -= 1;
            if self.reverse {
                held_back.push(revision);
            } else {
                print(&revision)?;
            }
        }
        for revision in held_back.iter().rev() {
            print(revision)?;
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

    fn pickaxe<'a>(&self, cx: &'a CommandContext) -> Result<Option<Pickaxe<'a>>> {
        let Some(text) = &self.pickaxe else { return Ok(None) };
        if text.is_empty() {
            return Err(Error::usage("-S needs some text"));
        }
        Ok(Some(Pickaxe::new(cx.store(), cx.progress(), text.as_bytes(), self.filter.ignore_case)))
    }

    /// As in Git, a merge has none, unless the revisions that it brought in are left out.
    fn shows_changes_of(&self, revision: &Revision) -> bool {
        revision.parents.len() < 2 || self.first_parent
    }

    fn formats(&self) -> Vec<ChangeFormat> {
        let flags = [
            (self.name_only, ChangeFormat::NameOnly),
            (self.name_status, ChangeFormat::NameStatus),
            (self.stat, ChangeFormat::Stat),
            (self.patch, ChangeFormat::Patch),
        ];
        flags.into_iter().filter_map(|(is_set, format)| is_set.then_some(format)).collect()
    }
}

impl ChangeFinder<'_> {
    fn find(
        &self,
        revision: &Revision,
        followed_path: Option<&TreePath>,
    ) -> Result<Vec<FileChange>> {
        let cx = self.cx;
        let roots = cx.history().roots_before_and_after(revision)?;
        // A followed file may have come from anywhere.
        let filter = if followed_path.is_some() { &PathFilter::default() } else { &self.filter };
        let mut changes = file_changes(cx.store(), roots, filter, cx.progress())?;
        if let Some(path) = followed_path {
            changes.retain(|change| change.after().is_none_or(|new| new.path == *path));
        }
        // Pairing costs more than counting, and only takes hits away.
        if self.pickaxe.is_some() && self.hits(changes.clone())?.is_empty() {
            return Ok(Vec::new());
        }
        let mut changes = find_renames(cx.store(), changes, cx.progress())?;
        changes.retain(|change| followed_path.is_none_or(|path| change.subject().path == *path));
        self.hits(changes)
    }

    fn hits(&self, changes: Vec<FileChange>) -> Result<Vec<FileChange>> {
        let Some(pickaxe) = &self.pickaxe else { return Ok(changes) };
        let mut hits = Vec::new();
        for change in changes {
            if pickaxe.is_hit_by(&change)? {
                hits.push(change);
            }
        }
        Ok(hits)
    }
}

fn ancestry_of(
    history: &History,
    tip: Option<Revision>,
    follow: Follow,
) -> Result<Option<Arc<Ancestry>>> {
    tip.map(|tip| history.ancestry(tip.number, follow)).transpose()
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
