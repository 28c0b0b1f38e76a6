//! Printing the differences between two trees, for `diff` and `show`.

use serde_json::{Value, json};

use super::console::{Colour, Console};
use super::diffstat::print_diffstat;
use super::entries::{kind_name, shown_path};
use crate::error::Result;
use crate::history::{FileChange, Impact, PatchLine, Patcher, PathEntry};
use crate::publish::{set_bytes, with_path};

/// How much is said of each change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::cli) enum ChangeFormat {
    NameOnly,
    NameStatus,
    Stat,
    Patch,
}

/// The differences between two trees, ready to be shown.
pub(in crate::cli) struct Comparison<'a> {
    pub changes: Vec<FileChange>,
    pub format: ChangeFormat,
    pub patcher: Patcher<'a>,
}

impl Comparison<'_> {
    pub fn print(&self, console: &Console) -> Result<()> {
        if console.is_json() {
            for change in &self.changes {
                console.line(self.change_json(change)?)?;
            }
            return Ok(());
        }
        match self.format {
            ChangeFormat::NameOnly => {
                for change in &self.changes {
                    console.line(shown_path(change.subject()))?;
                }
            }
            ChangeFormat::NameStatus => {
                for change in &self.changes {
                    console.line(name_status(change))?;
                }
            }
            ChangeFormat::Stat => print_diffstat(console, &self.patcher, &self.changes)?,
            ChangeFormat::Patch => {
                let mut print_line =
                    |kind, line: &[u8]| console.content_line(colour_of(kind), line);
                for change in &self.changes {
                    self.patcher.write(change, &mut print_line)?;
                }
            }
        }
        Ok(())
    }

    /// All the changes, as one array.
    pub fn to_json(&self) -> Result<Value> {
        self.changes.iter().map(|change| self.change_json(change)).collect()
    }

    fn change_json(&self, change: &FileChange) -> Result<Value> {
        let value = json!({
            "change": verb(change),
            "old": change.before().map(side_json),
            "new": change.after().map(side_json),
        });
        let mut value = with_path(value, &change.subject().path);
        if let FileChange::Renamed(old, _, similarity) = change {
            set_bytes(&mut value, "old_path", old.path.as_bytes());
            value["similarity"] = (*similarity).into();
        }
        if matches!(self.format, ChangeFormat::Stat | ChangeFormat::Patch) {
            let counts = self.patcher.count(change)?;
            value["binary"] = counts.is_none().into();
            value["lines_added"] = counts.map(|counts| counts.added).into();
            value["lines_removed"] = counts.map(|counts| counts.removed).into();
        }
        if self.format == ChangeFormat::Patch {
            set_bytes(&mut value, "patch", &self.text_patch(change)?);
        }
        Ok(value)
    }

    fn text_patch(&self, change: &FileChange) -> Result<Vec<u8>> {
        // A binary patch can be larger than memory, and a JSON string is made whole.
        let patcher = Patcher { with_binary: false, ..self.patcher };
        let mut patch = Vec::new();
        patcher.write(change, &mut |_, line| {
            patch.extend_from_slice(line);
            patch.push(b'\n');
            Ok(())
        })?;
        Ok(patch)
    }
}

fn verb(change: &FileChange) -> &'static str {
    match change {
        FileChange::Added(_) => "added",
        FileChange::Removed(_) => "removed",
        FileChange::Modified(old, new) => match Impact::between(Some(&old.entry), Some(&new.entry))
        {
            Impact::Metadata => "metadata",
            _ => "modified",
        },
        FileChange::Renamed(..) => "renamed",
    }
}

fn side_json(PathEntry { entry, .. }: &PathEntry) -> Value {
    json!({
        "kind": kind_name(&entry.content),
        "mode": format!("{:04o}", entry.attrs.mode),
        "size": entry.content.size(),
    })
}

fn name_status(change: &FileChange) -> String {
    let kind = |side: &PathEntry| kind_name(&side.entry.content);
    let path = shown_path(change.subject());
    match change {
        FileChange::Added(_) => format!("A\t{path}"),
        FileChange::Removed(_) => format!("D\t{path}"),
        FileChange::Modified(old, new) if kind(old) != kind(new) => format!("T\t{path}"),
        FileChange::Modified(..) => format!("M\t{path}"),
        FileChange::Renamed(old, _, similarity) => {
            format!("R{similarity:03}\t{}\t{path}", old.path)
        }
    }
}

fn colour_of(line: PatchLine) -> Option<Colour> {
    match line {
        PatchLine::Added => Some(Colour::Green),
        PatchLine::Removed => Some(Colour::Red),
        PatchLine::Header | PatchLine::Range | PatchLine::Note => Some(Colour::Yellow),
        PatchLine::Context => None,
    }
}
