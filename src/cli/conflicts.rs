//! How a merge that is waiting for the user is shown.

use serde_json::{Value, json};

use super::Context;
use super::report::{Colour, set_bytes, with_path};
use crate::error::Result;
use crate::history::{Clash, Conflict};
use crate::work::Merging;

pub(super) fn merge_json(merging: &Merging, unresolved: &[&Conflict]) -> Value {
    let conflict = |conflict: &&Conflict| {
        let mut value = with_path(json!({ "kind": conflict.clash, "copy": null }), &conflict.path);
        conflict.copy.as_ref().inspect(|copy| set_bytes(&mut value, "copy", copy.as_bytes()));
        value
    };
    let (name, number) = merging.sides.theirs();
    let conflicts: Value = unresolved.iter().map(conflict).collect();
    json!({ "name": name, "number": number, "conflicts": conflicts })
}

impl Context<'_> {
    pub fn describe_merge(&self, merging: &Merging, unresolved: &[&Conflict]) -> Result<()> {
        let (name, number) = merging.sides.theirs();
        let state = if unresolved.is_empty() { "no conflicts left" } else { "conflicts:" };
        self.line(format_args!("Merging {name} (revision {number}), with {state}"))?;
        for Conflict { path, clash, copy } in unresolved {
            let cause = match clash {
                Clash::Lines => "both changed the same lines",
                Clash::Content => "both changed it",
                Clash::Removed => "one side changed it and the other removed it",
                Clash::Type => "it is a different kind of file on each side",
                Clash::Metadata => "both changed its mode, owner or xattrs",
            };
            let trace = copy.as_ref().map_or("the markers in it".into(), ToString::to_string);
            let line = format!("  conflict {path}: {cause}; see {trace}");
            self.line(self.paint(Colour::Red, line))?;
        }
        self.line(if unresolved.is_empty() {
            "Finish with `revfs merge --continue`"
        } else {
            "Remove the markers and copies and run `revfs merge --continue`, or `revfs merge --abort`"
        })
    }
}
