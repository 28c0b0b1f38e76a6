//! What the commands that read history share: naming revisions and paths, and showing them.

use std::path::PathBuf;

use jiff::tz::TimeZone;
use serde_json::{Value, json};

use super::Context;
use super::report::{Colour, printable, with_path};
use crate::error::Result;
use crate::history::{Follow, Occurrence, PathFilter, RevNo, Revision, find_occurrences};
use crate::object::{Commit, TreePath};
use crate::progress::{Progress, Unit};

impl Context<'_> {
    pub fn path_filter(&self, typed: &[PathBuf]) -> Result<PathFilter> {
        typed.iter().map(|path| self.tree_path(path)).collect::<Result<_>>().map(PathFilter)
    }

    /// Reads `B` or `A..B`. An end of a range that is left out is `latest`.
    pub fn resolve_range(&self, text: &str) -> Result<(Option<Revision>, Revision)> {
        let Some((from, to)) = text.split_once("..") else {
            return Ok((None, self.resolve(text)?));
        };
        let end = |name: &str| self.resolve(if name.is_empty() { "latest" } else { name });
        Ok((Some(end(from)?), end(to)?))
    }

    /// Writes a line of a user's file: exactly, unless it could command a terminal.
    pub fn content_line(&self, colour: Option<Colour>, line: &[u8]) -> Result<()> {
        if !self.invocation.is_terminal {
            return self.write(&[line, b"\n"].concat());
        }
        match colour {
            Some(colour) => self.line(self.paint(colour, printable(line))),
            None => self.line(printable(line)),
        }
    }

    /// The lines that `log` and `show` give for a revision, with its time in `zone`.
    pub fn describe(&self, revision: &Revision, commit: &Commit, zone: &TimeZone) -> String {
        let title = format!("revision {} {}", revision.number, revision.id);
        let mut lines = vec![self.paint(Colour::Yellow, title)];
        if revision.parents.len() > 1 {
            let parents: Vec<String> = revision.parents.iter().map(RevNo::to_string).collect();
            lines.push(format!("Merge:  {}", parents.join(" ")));
        }
        lines.extend(commit.git_id().map(|id| format!("Git:    {id}")));
        let author = printable(commit.author.to_string().as_bytes()).replace('\n', "\\n");
        lines.push(format!("Author: {author}"));
        let time = jiff::ZonedDateTime::new(commit.time.timestamp(), zone.clone());
        lines.push(format!("Date:   {}", time.strftime("%Y-%m-%d %H:%M:%S%:z")));
        let message = printable(commit.message.trim_ascii_end());
        lines.extend((!message.is_empty()).then(String::new));
        lines.extend(message.lines().map(|line| format!("    {line}")));
        lines.join("\n")
    }
}

/// The part of history that a search covers.
#[derive(clap::Args)]
pub(super) struct SearchArea {
    /// Search only this revision and its ancestors [default: every revision]
    #[arg(long, value_name = "REV")]
    rev: Option<String>,

    /// Search only these files and directories
    #[arg(last = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl SearchArea {
    /// Each version of each path that is `wanted`.
    pub fn occurrences(
        &self,
        cx: &Context,
        wanted: &dyn Fn(&TreePath) -> bool,
    ) -> Result<Vec<Occurrence>> {
        let head = self.rev.as_deref().map(|name| cx.resolve(name)).transpose()?;
        let within = head.map(|head| cx.history().ancestry(head.number, Follow::AllParents));
        let (within, filter) = (within.transpose()?, cx.path_filter(&self.paths)?);
        cx.stage("Listing versions", Unit::Items, None);
        find_occurrences(cx.history(), (&filter, within.as_deref()), wanted, cx)
    }
}

pub(super) fn occurrence_json(found: &Occurrence) -> Value {
    with_path(json!({ "revision": found.revision }), &found.path)
}
