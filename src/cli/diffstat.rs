//! `--stat`: a line for each changed file, and the totals.

use super::Context;
use super::changes::shown_path;
use super::report::{Colour, counted};
use crate::error::Result;
use crate::history::{FileChange, LineCounts, Patcher, Placed};

const MAX_BAR: u64 = 40;
/// A longer name pushes only its own line out.
const MAX_NAME_COLUMN: usize = 60;

pub(super) fn print(cx: &Context, patcher: &Patcher, changes: &[FileChange]) -> Result<()> {
    if changes.is_empty() {
        return Ok(());
    }
    let counts = changes.iter().map(|change| patcher.count(change)).collect::<Result<Vec<_>>>()?;
    let names: Vec<String> = changes.iter().map(name).collect();
    let width = names.iter().map(|name| name.chars().count()).max().unwrap_or(0);
    let width = width.min(MAX_NAME_COLUMN);
    let most = counts.iter().flatten().map(|lines| lines.added + lines.removed).max().unwrap_or(0);
    let digits = most.to_string().len();
    let bar = |colour, sign: &str, lines: u64| match lines {
        0 => String::new(),
        _ => cx.paint(colour, sign.repeat((lines * MAX_BAR).div_ceil(most.max(MAX_BAR)) as usize)),
    };
    for ((change, name), counts) in changes.iter().zip(&names).zip(&counts) {
        let size = |side: Option<&Placed>| side.map_or(0, |side| side.entry.content.size());
        let amount = match *counts {
            Some(LineCounts { added, removed }) => {
                let (plus, minus) =
                    (bar(Colour::Green, "+", added), bar(Colour::Red, "-", removed));
                format!("{:digits$} {plus}{minus}", added + removed)
            }
            None => format!("Bin {} -> {} bytes", size(change.before()), size(change.after())),
        };
        cx.line(format_args!(" {name:width$} | {}", amount.trim_end()))?;
    }
    let total = |part: fn(&LineCounts) -> u64| counts.iter().flatten().map(part).sum::<u64>();
    let mut summary = format!(" {} changed", counted(changes.len() as u64, "file"));
    let (added, removed) = (total(|lines| lines.added), total(|lines| lines.removed));
    for (lines, noun, sign) in [(added, "insertion", '+'), (removed, "deletion", '-')] {
        summary.extend((lines > 0).then(|| format!(", {}({sign})", counted(lines, noun))));
    }
    cx.line(summary)
}

fn name(change: &FileChange) -> String {
    match change {
        FileChange::Renamed(old, new, _) => format!("{} => {}", old.path, new.path),
        _ => shown_path(change.subject()),
    }
}
