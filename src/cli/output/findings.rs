//! Damage and losses, as `verify`, `repair` and `status` show them.

use serde_json::{Value, json};

use super::console::{Colour, Console};
use super::text::printable;
use crate::error::Result;
use crate::history::{Affected, Damage, RevNo};
use crate::object::{Id, TreePath};
use crate::publish::with_path;
use crate::repo::Findings;
use crate::store::Incident;
use crate::work::DamagedEdit;

pub(in crate::cli) const LOST_CONTENTS_HINT: &str = "`revfs repair --from REMOTE` brings contents back, and after a repair so does a snapshot of \
     the same files; or forget those revisions";

pub(in crate::cli) fn print_findings(console: &Console, found: &Findings) -> Result<()> {
    let headline = |text: String| print_in_red(console, &text);
    for (id, damage) in &found.damaged {
        headline(format!("damaged object {id}: {}", damage.reason))?;
        for (path, affected) in &damage.paths {
            console.line(format_args!("  {path} in {}", describe_affected(affected)))?;
        }
        if damage.paths.is_empty() {
            console.line("  nothing that can be read refers to it")?;
        }
    }
    for DamagedEdit { branch, path, reason, .. } in &found.pending {
        headline(format!("damaged edit of work/{path} on {branch}: {reason}"))?;
    }
    for flaw in &found.files {
        headline(format!("damaged copy: {flaw}"))?;
    }
    for flaw in &found.indexes {
        headline(format!("damaged index: {flaw}"))?;
    }
    for flaw in &found.tables {
        headline(format!("damaged table: {flaw}"))?;
    }
    print_incidents(console, &found.incidents)
}

pub(in crate::cli) fn print_incidents(console: &Console, incidents: &[Incident]) -> Result<()> {
    for Incident { time, description, .. } in incidents {
        print_in_red(console, &format!("incident at {}: {description}", time.timestamp()))?;
    }
    Ok(())
}

pub(in crate::cli) fn print_in_red(console: &Console, text: &str) -> Result<()> {
    console.line(console.paint(Colour::Red, printable(text.as_bytes())))
}

/// For example `revisions 1-3, 7 and work/ of main`.
pub(in crate::cli) fn describe_affected(affected: &Affected) -> String {
    let describe_run = |(first, last): &(RevNo, RevNo)| {
        if first == last { first.to_string() } else { format!("{first}-{last}") }
    };
    let mut places = Vec::new();
    match &affected.revisions[..] {
        [] => {}
        [(first, last)] if first == last => places.push(format!("revision {first}")),
        runs => {
            let runs: Vec<String> = runs.iter().map(describe_run).collect();
            places.push(format!("revisions {}", runs.join(", ")));
        }
    }
    for branch in &affected.work {
        places.push(format!("work/ of {branch}"));
    }
    places.join(" and ")
}

pub(in crate::cli) fn damage_json(id: &Id, damage: &Damage) -> Value {
    let affects: Value =
        damage.paths.iter().map(|(path, affected)| affected_json(path, affected)).collect();
    json!({ "id": id.to_string(), "reason": damage.reason, "affects": affects })
}

pub(in crate::cli) fn affected_json(path: &TreePath, affected: &Affected) -> Value {
    let runs = affected.revisions.iter();
    let numbers: Value = runs.flat_map(|(RevNo(first), RevNo(last))| *first..=*last).collect();
    with_path(json!({ "revisions": numbers, "work": affected.work }), path)
}

pub(in crate::cli) fn edit_json(edit: &DamagedEdit) -> Value {
    with_path(json!({ "branch": edit.branch, "reason": edit.reason }), &edit.path)
}

pub(in crate::cli) fn incidents_json(incidents: &[Incident]) -> Value {
    let incident_json = |incident: &Incident| {
        let time = incident.time.timestamp().to_string();
        json!({ "time": time, "description": incident.description })
    };
    incidents.iter().map(incident_json).collect()
}
