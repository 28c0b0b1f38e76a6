//! Printing the differences between two trees, for `diff` and `show`.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::report::{Colour, set_bytes, with_path};
use super::{Context, diffstat};
use crate::error::Result;
use crate::history::{FileChange, Impact, PatchLine, Patcher, Placed, file_changes, find_renames};
use crate::object::{Content, Entry, Source};

#[derive(clap::Args)]
pub(super) struct ChangeOptions {
    /// Count the changed lines of each file
    #[arg(long, group = "format")]
    stat: bool,

    /// List each changed path after A (added), D (deleted), M (modified), T (type) or R (renamed)
    #[arg(long, group = "format")]
    name_status: bool,

    /// List only the changed paths
    #[arg(long, group = "format")]
    name_only: bool,

    /// Write binary files out, so that `git apply` can make them
    #[arg(long, group = "format")]
    binary: bool,

    /// Show a moved file as deleted and added
    #[arg(long)]
    no_renames: bool,

    /// Compare only these files and directories
    #[arg(last = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

/// The differences between two trees, ready to be shown.
pub(super) struct Comparison<'a> {
    options: &'a ChangeOptions,
    patcher: Patcher<'a>,
    pub changes: Vec<FileChange>,
}

impl ChangeOptions {
    pub fn compare<'a>(
        &'a self,
        cx: &'a Context,
        source: &'a dyn Source,
        roots: (Option<Entry>, Entry),
    ) -> Result<Comparison<'a>> {
        let mut changes = file_changes(source, roots, &cx.path_filter(&self.paths)?, cx)?;
        if !self.no_renames {
            changes = find_renames(source, changes, cx)?;
        }
        let patcher = Patcher { source, progress: cx, with_binary: self.binary };
        Ok(Comparison { options: self, patcher, changes })
    }
}

impl Comparison<'_> {
    pub fn print(&self, cx: &Context) -> Result<()> {
        if self.options.stat && !cx.json {
            return diffstat::print(cx, &self.patcher, &self.changes);
        }
        self.changes.iter().try_for_each(|change| match self.options {
            _ if cx.json => cx.line(self.json(change)?),
            ChangeOptions { name_only: true, .. } => cx.line(shown_path(change.subject())),
            ChangeOptions { name_status: true, .. } => cx.line(name_status(change)),
            _ => self.patcher.write(change, &mut |kind, line| cx.content_line(colour(kind), line)),
        })
    }

    pub fn json(&self, change: &FileChange) -> Result<Value> {
        let verb = match change {
            FileChange::Added(_) => "added",
            FileChange::Removed(_) => "removed",
            FileChange::Modified(old, new) if is_metadata(old, new) => "metadata",
            FileChange::Modified(..) => "modified",
            FileChange::Renamed(..) => "renamed",
        };
        let side = |side: Option<&Placed>| {
            side.map(|Placed { entry, .. }| {
                let (kind, mode) = (kind_name(&entry.content), format!("{:04o}", entry.attrs.mode));
                json!({ "kind": kind, "mode": mode, "size": entry.content.size() })
            })
        };
        let value =
            json!({ "change": verb, "old": side(change.before()), "new": side(change.after()) });
        let mut value = with_path(value, &change.subject().path);
        if let FileChange::Renamed(old, _, similarity) = change {
            set_bytes(&mut value, "old_path", old.path.as_bytes());
            value["similarity"] = (*similarity).into();
        }
        if self.options.name_only || self.options.name_status {
            return Ok(value);
        }
        let counts = self.patcher.count(change)?;
        value["binary"] = counts.is_none().into();
        value["lines_added"] = counts.map(|counts| counts.added).into();
        value["lines_removed"] = counts.map(|counts| counts.removed).into();
        if !self.options.stat {
            // A binary patch can be larger than memory, and a JSON string is made whole.
            let (patcher, mut patch) = (Patcher { with_binary: false, ..self.patcher }, Vec::new());
            patcher.write(change, &mut |_, line| {
                patch.extend([line, b"\n"].concat());
                Ok(())
            })?;
            set_bytes(&mut value, "patch", &patch);
        }
        Ok(value)
    }
}

fn is_metadata(old: &Placed, new: &Placed) -> bool {
    Impact::between(Some(&old.entry), Some(&new.entry)) == Impact::Metadata
}

fn name_status(change: &FileChange) -> String {
    let kind = |side: &Placed| kind_name(&side.entry.content);
    let status = match change {
        FileChange::Added(_) => "A".into(),
        FileChange::Removed(_) => "D".into(),
        FileChange::Modified(old, new) if kind(old) != kind(new) => "T".into(),
        FileChange::Modified(..) => "M".into(),
        FileChange::Renamed(old, _, similarity) => format!("R{similarity:03}\t{}", old.path),
    };
    format!("{status}\t{}", shown_path(change.subject()))
}

/// The path, with a slash after a directory.
pub(super) fn shown_path(Placed { path, entry }: &Placed) -> String {
    format!("{path}{}", if entry.as_dir().is_some() { "/" } else { "" })
}

pub(super) fn kind_name(content: &Content) -> &'static str {
    match content {
        Content::File(_) => "file",
        Content::Dir(_) => "directory",
        Content::Symlink(_) => "symlink",
        Content::Fifo => "fifo",
        Content::Socket => "socket",
        Content::CharDevice(_) => "character-device",
        Content::BlockDevice(_) => "block-device",
        Content::Submodule(_) => "submodule",
    }
}

fn colour(line: PatchLine) -> Option<Colour> {
    match line {
        PatchLine::Added => Some(Colour::Green),
        PatchLine::Removed => Some(Colour::Red),
        PatchLine::Header | PatchLine::Range | PatchLine::Note => Some(Colour::Yellow),
        PatchLine::Context => None,
    }
}
