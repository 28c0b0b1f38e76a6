//! The entries of `log`.

use jiff::ZonedDateTime;
use jiff::tz::TimeZone;

use super::changes::{ChangeFormat, Comparison};
use super::console::Colour;
use super::entries::shown_path;
use super::revisions::describe_revision;
use super::text::printable;
use crate::cli::context::CommandContext;
use crate::error::Result;
use crate::history::{FileChange, Patcher, PathFilter, Revision, file_changes};
use crate::object::{Commit, TreePath};
use crate::publish::{revision_json, with_path};

/// How many changed files are named in place of a message.
const MAX_NAMED_FILES: usize = 3;

pub(in crate::cli) struct LogEntry<'a> {
    pub revision: &'a Revision,
    /// With `--follow`, the file's path in this revision.
    pub followed_path: Option<&'a TreePath>,
    pub changes: Option<Vec<FileChange>>,
}

pub(in crate::cli) struct LogPrinter<'a> {
    cx: &'a CommandContext<'a>,
    is_oneline: bool,
    /// The ways in which changes are shown, the most detailed last.
    pub formats: Vec<ChangeFormat>,
    zone: TimeZone,
    has_printed: bool,
}

impl<'a> LogPrinter<'a> {
    pub fn new(cx: &'a CommandContext<'a>, is_oneline: bool, formats: Vec<ChangeFormat>) -> Self {
        Self { cx, is_oneline, formats, zone: cx.user.zone(), has_printed: false }
    }

    pub fn print(&mut self, LogEntry { revision, followed_path, changes }: LogEntry) -> Result<()> {
        let cx = self.cx;
        let console = &cx.console;
        let commit = cx.history().commit(revision)?;
        let patcher = Patcher { source: cx.store(), progress: cx.progress(), with_binary: false };
        let comparison = changes.zip(self.formats.last().copied());
        let comparison =
            comparison.map(|(changes, format)| Comparison { changes, format, patcher });
        if console.is_json() {
            let mut value = revision_json(revision, &commit);
            if let Some(path) = followed_path {
                value = with_path(value, path);
            }
            if let Some(comparison) = comparison {
                value["changes"] = comparison.to_json()?;
            }
            return console.line(value);
        }
        if self.is_oneline {
            console.line(self.one_line(revision, &commit)?.trim_end())?;
        } else {
            if self.has_printed {
                console.line("")?;
            }
            console.line(describe_revision(console, revision, &commit, &self.zone))?;
        }
        self.has_printed = true;
        let Some(mut comparison) = comparison.filter(|it| !it.changes.is_empty()) else {
            return Ok(());
        };
        for (index, format) in self.formats.iter().enumerate() {
            if index > 0 || !self.is_oneline {
                console.line("")?;
            }
            comparison.format = *format;
            comparison.print(console)?;
        }
        Ok(())
    }

    /// Scripts read it, so only a terminal gets more than the number, the id and the subject.
    fn one_line(&self, revision: &Revision, commit: &Commit) -> Result<String> {
        let console = &self.cx.console;
        let name =
            console.paint(Colour::Yellow, format_args!("{} {:.10}", revision.number, revision.id));
        let subject = commit.message.trim_ascii().split(|byte| *byte == b'\n').next();
        let subject = printable(subject.unwrap_or_default().trim_ascii_end());
        if !console.is_terminal() {
            return Ok(format!("{name} {subject}"));
        }
        let time = ZonedDateTime::new(commit.time.timestamp(), self.zone.clone());
        let date = console.paint(Colour::Green, time.strftime("%Y-%m-%d %H:%M"));
        let subject = if subject.is_empty() { self.name_changes(revision)? } else { subject };
        Ok(format!("{name} {date} {subject}"))
    }

    /// As in `(+new.txt, edited.txt, -gone.txt and 4 more)`.
    fn name_changes(&self, revision: &Revision) -> Result<String> {
        let cx = self.cx;
        let roots = cx.history().roots_before_and_after(revision)?;
        let changes = file_changes(cx.store(), roots, &PathFilter::default(), cx.progress())?;
        let names = changes.iter().take(MAX_NAMED_FILES).map(|change| {
            let sign = match change {
                FileChange::Added(_) => "+",
                FileChange::Removed(_) => "-",
                _ => "",
            };
            format!("{sign}{}", shown_path(change.subject()))
        });
        let names = Vec::from_iter(names).join(", ");
        Ok(match changes.len() {
            0 => "(no change)".to_owned(),
            1..=MAX_NAMED_FILES => format!("({names})"),
            count => format!("({names} and {} more)", count - MAX_NAMED_FILES),
        })
    }
}
