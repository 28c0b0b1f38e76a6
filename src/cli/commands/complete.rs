use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::cli::args::place::Place;
use crate::cli::command::CliCommand;
use crate::cli::completion::{Cursor, Wanted, split_line};
use crate::cli::context::CommandContext;
use crate::cli::entry::definition;
use crate::cli::launcher::Launcher;
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::history::{RevNo, names_ever_in, path_versions};
use crate::mount_table::MountRecord;

/// How many revisions are offered by number.
const MAX_NUMBERS: usize = 20;
/// In a directory with more names that fit, the user has to type some more.
const MAX_NAMES: usize = 2000;

/// Print the words that may end a command line, one a line. An empty line asks for the user's own files
#[derive(clap::Args)]
#[command(hide = true)]
pub(in crate::cli) struct Complete {
    /// The end of the last word, if the shell replaces only that
    #[arg(long)]
    word: Option<OsString>,

    /// Up to the cursor
    line: OsString,
}

impl CliCommand for Complete {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let cursor = self.cursor();
        let mut needs_repo = false;
        for wanted in &cursor.wanted {
            let candidates = match wanted {
                Wanted::OneOf(words) => {
                    words.iter().map(|word| word.clone().into_bytes()).collect()
                }
                Wanted::Mount => mount_points(&cursor.typed)?,
                Wanted::File => {
                    launcher.terminal.print(b"\n")?;
                    continue;
                }
                _ => {
                    needs_repo = true;
                    continue;
                }
            };
            launcher.terminal.print(&self.lines(&cursor, candidates))?;
        }
        if !needs_repo {
            return Ok(Exit::Done);
        }
        let repo = match cursor.repo {
            Some(path) => Launcher::new(launcher.program, Vec::new(), Some(with_home(path)), false)
                .find_repo()?,
            None => launcher.find_repo()?,
        };
        launcher.dispatch(repo, Hosting::Reading)
    }

    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let cursor = self.cursor();
        let typed = &cursor.typed[..];
        let mut candidates = Vec::new();
        for wanted in &cursor.wanted {
            candidates.extend(match wanted {
                Wanted::Branch => branches(cx)?,
                Wanted::Tag => tags(cx)?,
                Wanted::Revision => revisions(cx, typed)?,
                // What has been typed may be no path, or no place. Then there is nothing to offer.
                Wanted::Place => paths_in_revision(cx, typed).unwrap_or_default(),
                Wanted::TreePath => paths_in_history(cx, typed).unwrap_or_default(),
                Wanted::OneOf(_) | Wanted::Mount | Wanted::File => Vec::new(),
            });
        }
        cx.console.write(&self.lines(&cursor, candidates))?;
        Ok(Exit::Done)
    }
}

impl Complete {
    fn cursor(&self) -> Cursor {
        let mut revfs = definition();
        revfs.build();
        Cursor::at_end_of(&revfs, self.line.as_bytes())
    }

    /// Those of the candidates that fit, as the shell wants them.
    fn lines(&self, cursor: &Cursor, candidates: Vec<Vec<u8>>) -> Vec<u8> {
        let whole_bytes = cursor.flag.len() + cursor.typed.len();
        let replaced =
            self.word.as_ref().map(|word| split_line(word.as_bytes()).join(OsStr::new(" ")));
        let kept_bytes = replaced.map_or(0, |word| whole_bytes.saturating_sub(word.len()));
        let mut lines = Vec::new();
        for candidate in BTreeSet::from_iter(candidates) {
            // A shell would print a name's control characters as they are.
            let is_plain = !String::from_utf8_lossy(&candidate).contains(char::is_control);
            let word = [&cursor.flag[..], &candidate].concat();
            if candidate.starts_with(&cursor.typed) && is_plain && word.len() > kept_bytes {
                lines.extend(&word[kept_bytes..]);
                lines.push(b'\n');
            }
        }
        lines
    }
}

fn with_home(path: OsString) -> OsString {
    let rest = ["~", "$HOME"].iter().find_map(|start| Path::new(&path).strip_prefix(start).ok());
    match rest.zip(std::env::home_dir()) {
        Some((rest, home)) => home.join(rest).into(),
        None => path,
    }
}

/// From the current directory if they lie below it, unless an absolute path has been begun.
fn mount_points(typed: &[u8]) -> Result<Vec<Vec<u8>>> {
    let here = std::env::current_dir()?;
    let points = MountRecord::all()?.into_iter().map(|mount| {
        let below = mount.point.strip_prefix(&here).ok();
        let below = below.filter(|rest| !typed.starts_with(b"/") && !rest.as_os_str().is_empty());
        [below.unwrap_or(&mount.point).as_os_str().as_bytes(), ending(true)].concat()
    });
    Ok(points.collect())
}

fn branches(cx: &CommandContext) -> Result<Vec<Vec<u8>>> {
    cx.history().branches("").map(|row| Ok(row?.0.key().to_vec())).collect()
}

fn tags(cx: &CommandContext) -> Result<Vec<Vec<u8>>> {
    cx.history().tags("").map(|row| Ok(row?.0.key().to_vec())).collect()
}

/// Numbers are offered once a digit has been typed, the highest first.
fn revisions(cx: &CommandContext, typed: &[u8]) -> Result<Vec<Vec<u8>>> {
    let range_end = typed.windows(2).position(|pair| pair == b"..").map_or(0, |dots| dots + 2);
    let (start, typed) = typed.split_at(range_end);
    let mut names = [branches(cx)?, tags(cx)?, vec![b"latest".to_vec()]].concat();
    if let Some(begun) = str::from_utf8(typed).ok().and_then(RevNo::parse) {
        let mut numbers = Vec::new();
        // Those that start with 12 are 12, 120 to 129, 1200 to 1299, and so on.
        for scale in (0..9).rev().map(|digits| 10u64.pow(digits)) {
            let first = u64::from(begun.0) * scale;
            let last = RevNo((first + scale - 1).min(RevNo::MAX.0.into()) as u32);
            for revision in cx.history().revisions_back_from(last).take(MAX_NUMBERS) {
                numbers
                    .extend(Some(revision?.number).filter(|number| u64::from(number.0) >= first));
            }
        }
        names
            .extend(numbers.iter().take(MAX_NUMBERS).map(|number| number.to_string().into_bytes()));
    }
    Ok(names.into_iter().map(|name| [start, &name].concat()).collect())
}

/// `typed` up to the start of its last name, and that name.
fn split_last_name<'a>(typed: &'a [u8], separators: &[u8]) -> (&'a [u8], &'a [u8]) {
    typed.split_at(typed.iter().rposition(|byte| separators.contains(byte)).map_or(0, |at| at + 1))
}

fn paths_in_revision(cx: &CommandContext, typed: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (dir, begun) = split_last_name(typed, b"/:");
    let mut paths = Vec::new();
    if dir.contains(&b':')
        && let Some(listed) = Place::find(cx, OsStr::from_bytes(dir))?.entry.as_dir()
    {
        for child in listed.entries(cx.store()) {
            let (name, entry) = child?;
            if name.as_bytes().starts_with(begun) && paths.len() < MAX_NAMES {
                paths.push([dir, name.as_bytes(), ending(entry.as_dir().is_some())].concat());
            }
        }
    }
    Ok(paths)
}

/// Deleted files are among them.
fn paths_in_history(cx: &CommandContext, typed: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (typed_dir, begun) = split_last_name(typed, b"/");
    let dir = cx.tree_path(Path::new(OsStr::from_bytes(typed_dir)))?;
    let names = names_ever_in(cx.history(), &dir, None)?;
    let mut paths = Vec::new();
    for name in names.iter().filter(|name| name.as_bytes().starts_with(begun)).take(MAX_NAMES) {
        let newest = path_versions(cx.history(), &dir.join(name), None)?
            .into_iter()
            .rev()
            .find_map(|it| it.entry);
        let is_dir = newest.is_some_and(|entry| entry.as_dir().is_some());
        paths.push([typed_dir, name.as_bytes(), ending(is_dir)].concat());
    }
    Ok(paths)
}

fn ending(is_dir: bool) -> &'static [u8] {
    if is_dir { b"/" } else { b"" }
}
