//! How a revision is shown.

use jiff::ZonedDateTime;
use jiff::tz::TimeZone;
use serde_json::Value;

use super::console::{Colour, Console};
use super::text::printable;
use crate::error::Result;
use crate::history::{History, Origin, RevNo, Revision};
use crate::object::{Commit, quote};
use crate::publish::revision_json;

/// Reads a revision's commit, and returns the JSON of both.
pub(in crate::cli) fn read_revision_json(history: &History, revision: &Revision) -> Result<Value> {
    Ok(revision_json(revision, &history.commit(revision)?))
}

/// The JSON of a branch's head after a snapshot, with `created` saying whether that made it.
pub(in crate::cli) fn head_json(history: &History, head: &Revision, is_new: bool) -> Result<Value> {
    let mut value = read_revision_json(history, head)?;
    value["created"] = is_new.into();
    Ok(value)
}

/// `NUMBER ID`, which the commands that commit print for scripts to read.
pub(in crate::cli) fn head_line(head: &Revision) -> String {
    format!("{} {}", head.number, head.id)
}

/// The lines that `log` and `show` give for a revision, with its time in `zone`.
pub(in crate::cli) fn describe_revision(
    console: &Console,
    revision: &Revision,
    commit: &Commit,
    zone: &TimeZone,
) -> String {
    let title = format!("revision {} {}", revision.number, revision.id);
    let mut lines = vec![console.paint(Colour::Yellow, title)];
    if revision.parents.len() > 1 {
        let parents: Vec<String> = revision.parents.iter().map(RevNo::to_string).collect();
        lines.push(format!("Merge:  {}", parents.join(" ")));
    }
    if let Some(id) = commit.git_id() {
        lines.push(format!("Git:    {id}"));
    }
    // A newline in a name could pass for another field.
    let author = printable(commit.author.to_string().as_bytes()).replace('\n', "\\n");
    lines.push(format!("Author: {author}"));
    let time = ZonedDateTime::new(commit.time.timestamp(), zone.clone());
    lines.push(format!("Date:   {}", time.strftime("%Y-%m-%d %H:%M:%S%:z")));
    let Origin { host, sources } = Origin::of(commit);
    if let Some(host) = host {
        lines.push(format!("Host:   {}", quote(&host)));
    }
    for source in sources {
        lines.push(format!("Source: {source}"));
    }

    let message = printable(commit.message.trim_ascii_end());
    if !message.is_empty() {
        lines.push(String::new());
    }
    for line in message.lines() {
        lines.push(format!("    {line}"));
    }
    lines.join("\n")
}
