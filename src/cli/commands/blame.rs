use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use jiff::ZonedDateTime;
use serde_json::Value;

use crate::cli::args::operands::{OperandReader, Operands};
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::console::Colour;
use crate::cli::output::revisions::read_revision_json;
use crate::cli::output::text::printable;
use crate::daemon::{Exit, Hosting};
use crate::error::{Error, Result};
use crate::history::{self, LineOrigin};
use crate::progress::Progress;
use crate::publish::{set_bytes, with_path};
use crate::repo::Mounted;
use crate::work::is_edited;

/// A longer name is cut.
const MAX_AUTHOR_CHARS: usize = 20;
/// The fields of a revision that each line has in JSON, if the revision does.
const REVISION_FIELDS: [&str; 6] = ["number", "id", "git_id", "time", "author", "author_hex"];

/// Show each line of a file with the revision that brought it
///
/// It follows the file through renames. Pending edits are not shown.
#[derive(clap::Args)]
pub(in crate::cli) struct Blame {
    /// The revision [default: latest] and the file, or REV:PATH
    #[arg(value_name = "REV|PATH", num_args = 0..=2)]
    words: Vec<OsString>,

    /// The file
    #[arg(last = true, value_name = "PATH", required_unless_present = "words")]
    path: Option<PathBuf>,

    /// Only these lines: 40,60 or 40,+21 or 40
    #[arg(short = 'L', value_name = "FIRST,LAST", value_parser = parse_lines)]
    lines: Option<RangeInclusive<usize>>,
}

impl CliCommand for Blame {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn is_paged(&self) -> bool {
        true
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        // A word alone is the file, even if a branch has its name.
        let reader = OperandReader::new(cx, None);
        let alone = (self.words.len() == 1 && self.path.is_none())
            .then(|| reader.read(&self.words, 0, &[]));
        let Operands { revisions, paths, .. } = match alone {
            Some(Ok(operands)) => operands,
            _ => reader.read(&self.words, 1, self.path.as_slice())?,
        };
        let [path] = &paths[..] else {
            return Err(
                Error::usage("name one file").with_hint("write `revfs blame [REV] -- PATH`")
            );
        };
        let revision = cx.resolve(revisions.first().map_or("latest", String::as_str))?;
        let blame = history::Blame::of(cx.history(), revision.number, path, cx.progress())?;
        if let Some(mount) = cx.mount().filter(|_| revisions.is_empty())
            && is_edited(mount.work(), path)?
        {
            cx.console.warn(&format!("{path} has pending edits, which are not shown"));
        }
        let wanted = self.lines.clone().unwrap_or(1..=usize::MAX);
        if self.lines.is_some() && *wanted.start() > blame.line_count() {
            return Err(Error::usage(format!("{path} has only {} lines", blame.line_count())));
        }
        let lines = (1..).zip(blame.lines()).filter(|(number, _)| wanted.contains(number));

        if cx.console.is_json() {
            let origins = blame.origins().iter().map(|origin| origin_json(cx, origin));
            let origins = origins.collect::<Result<Vec<_>>>()?;
            for (number, (text, origin)) in lines {
                let mut value = origins[origin].clone();
                value["line"] = number.into();
                set_bytes(&mut value, "text", text);
                cx.console.line(value)?;
            }
            return Ok(Exit::Done);
        }
        let labels = labels(cx, blame.origins())?;
        let width = blame.line_count().to_string().len();
        for (number, (text, origin)) in lines {
            cx.console.write(format!("{} {number:width$}) ", labels[origin]).as_bytes())?;
            let is_for_eyes = cx.console.is_terminal();
            cx.console.content_line(
                None,
                text.strip_suffix(b"\r").filter(|_| is_for_eyes).unwrap_or(text),
            )?;
        }
        Ok(Exit::Done)
    }
}

fn origin_json(cx: &CommandContext, origin: &LineOrigin) -> Result<Value> {
    let mut value = read_revision_json(cx.history(), &cx.history().revision(origin.revision)?)?;
    if let Some(fields) = value.as_object_mut() {
        fields.retain(|name, _| REVISION_FIELDS.contains(&name.as_str()));
    }
    Ok(with_path(value, &origin.path))
}

/// For each origin, the like of `42 (Ann 2026-12-01`. All are equally wide.
fn labels(cx: &CommandContext, origins: &[LineOrigin]) -> Result<Vec<String>> {
    let zone = cx.user.zone();
    let mut rows = Vec::new();
    for origin in origins {
        let commit = cx.history().commit(&cx.history().revision(origin.revision)?)?;
        let author = printable(&commit.author.name).replace(['\n', '\t'], " ");
        let date = ZonedDateTime::new(commit.time.timestamp(), zone.clone()).date();
        rows.push((origin.revision.to_string(), format!("{author:.MAX_AUTHOR_CHARS$}"), date));
    }
    let number_width = rows.iter().map(|(number, ..)| number.len()).max().unwrap_or(0);
    let author_width = rows.iter().map(|(_, author, _)| author.chars().count()).max().unwrap_or(0);
    let labels = rows.into_iter().map(|(number, author, date)| {
        let number = cx.console.paint(Colour::Yellow, format_args!("{number:>number_width$}"));
        format!("{number} ({author:author_width$} {date}")
    });
    Ok(labels.collect())
}

fn parse_lines(text: &str) -> Result<RangeInclusive<usize>, &'static str> {
    let (first, last) = text.split_once(',').unwrap_or((text, ""));
    let number = |text: &str| text.parse::<usize>().ok().filter(|number| *number > 0);
    let range = || {
        let first = if first.is_empty() { 1 } else { number(first)? };
        let last = match last.strip_prefix('+') {
            Some(count) => first.saturating_add(number(count)? - 1),
            None if last.is_empty() => usize::MAX,
            None => number(last)?,
        };
        Some(first.min(last)..=first.max(last))
    };
    range().ok_or("lines count from 1")
}
