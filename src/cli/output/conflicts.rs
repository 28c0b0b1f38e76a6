//! How a merge that is waiting for the user is shown.

use serde_json::{Value, json};

use super::console::{Colour, Console};
use crate::error::Result;
use crate::history::{Conflict, ConflictKind};
use crate::publish::{set_bytes, with_path};
use crate::work::Merging;

pub(in crate::cli) fn merge_json(merging: &Merging, unresolved: &[Conflict]) -> Value {
    let (name, number) = merging.sides.theirs();
    let conflicts: Value = unresolved.iter().map(conflict_json).collect();
    json!({ "name": name, "number": number, "conflicts": conflicts })
}

pub(in crate::cli) fn conflict_json(conflict: &Conflict) -> Value {
    let mut value = with_path(json!({ "kind": conflict.clash, "copy": null }), &conflict.path);
    if let Some(copy) = &conflict.copy {
        set_bytes(&mut value, "copy", copy.as_bytes());
    }
    value
}

/// Lists the conflicts, and says how to go on.
pub(in crate::cli) fn print_merge(
    console: &Console,
    merging: &Merging,
    unresolved: &[Conflict],
) -> Result<()> {
    let (name, number) = merging.sides.theirs();
    let heading = format!("Merging {name} (revision {number})");
    if unresolved.is_empty() {
        console.line(format_args!("{heading}, with no conflicts left"))?;
        return console.line("Finish with `revfs merge --continue`");
    }
    console.line(format_args!("{heading}, with conflicts:"))?;
    for conflict in unresolved {
        console.line(console.paint(Colour::Red, conflict_line(conflict)))?;
    }
    console.line(
        "Remove the markers and copies and run `revfs merge --continue`, or `revfs merge --abort`",
    )
}

pub(in crate::cli) fn conflict_line(Conflict { path, clash, copy }: &Conflict) -> String {
    let cause = match clash {
        ConflictKind::Lines => "both changed the same lines",
        ConflictKind::Content => "both changed it",
        ConflictKind::Removed => "one side changed it and the other removed it",
        ConflictKind::Type => "it is a different kind of file on each side",
        ConflictKind::Metadata => "both changed its mode, owner or xattrs",
    };
    match copy {
        Some(copy) => format!("  conflict {path}: {cause}; see {copy}"),
        None => format!("  conflict {path}: {cause}; see the markers in it"),
    }
}
