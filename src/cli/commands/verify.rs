use std::ffi::OsString;

use indicatif::HumanCount;
use serde_json::{Value, json};

use super::Command;
use crate::cli::Context;
use crate::cli::remotes::PasswordArgs;
use crate::cli::report::{Colour, printable, with_path};
use crate::daemon::Exit;
use crate::error::Result;
use crate::history::{Affected, Damage, RevNo};
use crate::object::{Id, TreePath};
use crate::repo::{self, Findings};

/// Rehash everything, and name what any damage affects
#[derive(clap::Args)]
pub(in crate::cli) struct Verify {
    /// First rebuild the indexes of objects, ids, dates and paths from the objects
    #[arg(long)]
    rebuild_indexes: bool,

    /// Show the losses that recovery has recorded one last time, and clear them
    #[arg(long)]
    acknowledge: bool,

    /// Replace damaged and missing objects with the copies in this folder or s3://bucket/prefix
    #[arg(long, value_name = "REMOTE")]
    repair_from: Option<OsString>,

    #[command(flatten)]
    password: PasswordArgs,
}

impl Command for Verify {
    fn run(&self, cx: &Context) -> Result<Exit> {
        if self.rebuild_indexes {
            repo::rebuild_indexes(cx.repo(), cx)?;
        }
        let (found, repaired) = match &self.repair_from {
            Some(remote) => {
                repo::repair(cx.repo(), &cx.session(remote, &self.password, false)?, cx)?
            }
            None => (repo::verify(cx.repo(), cx)?, 0),
        };
        let acknowledged = if self.acknowledge { found.incidents.len() } else { 0 };
        let problems = found.count() - acknowledged;
        let shown = if cx.json {
            cx.line(to_json(&found, problems, repaired))
        } else if repaired > 0 {
            let repaired =
                cx.line(format_args!("Repaired {} objects", HumanCount(repaired as u64)));
            repaired.and_then(|()| describe(cx, &found, problems))
        } else {
            describe(cx, &found, problems)
        };
        // A reader that stops early must not turn damage into success.
        match shown.and_then(|()| cx.flush()) {
            Ok(()) if acknowledged > 0 => cx.store().acknowledge(&found.incidents)?,
            Err(error) if problems == 0 => return Err(error),
            _ => {}
        }
        if problems == 0 {
            return Ok(Exit::Done);
        }
        self.hints(&found).for_each(|hint| _ = cx.tell(format_args!("hint: {hint}")));
        Ok(Exit::Damaged)
    }
}

impl Verify {
    fn hints(&self, found: &Findings) -> impl Iterator<Item = &'static str> {
        let is_needed = |damage: &Damage| !damage.paths.is_empty();
        [
            (
                found.damaged.values().any(is_needed),
                "`revfs verify --repair-from REMOTE`, or storing the same content again, repairs an object",
            ),
            (!found.damaged.values().all(is_needed), "`revfs compact` removes what nothing needs"),
            (!found.pending.is_empty(), "write the files in work/ again, or delete them"),
            (!found.indexes.is_empty(), "`revfs verify --rebuild-indexes` rebuilds the indexes"),
            (
                !found.incidents.is_empty() && !self.acknowledge,
                "`revfs verify --acknowledge` clears the incidents",
            ),
        ]
        .into_iter()
        .filter_map(|(applies, hint)| applies.then_some(hint))
    }
}

fn describe(cx: &Context, found: &Findings, problems: usize) -> Result<()> {
    let headline = |text: String| cx.line(cx.paint(Colour::Red, printable(text.as_bytes())));
    for (id, damage) in &found.damaged {
        headline(format!("damaged object {id}: {}", damage.reason))?;
        for (path, affected) in &damage.paths {
            cx.line(format_args!("  {path} in {}", places(affected)))?;
        }
        if damage.paths.is_empty() {
            cx.line("  nothing that can be read refers to it")?;
        }
    }
    for (branch, path, reason) in &found.pending {
        headline(format!("damaged edit of work/{path} on {branch}: {reason}"))?;
    }
    found.indexes.iter().try_for_each(|flaw| headline(format!("damaged index: {flaw}")))?;
    found.tables.iter().try_for_each(|flaw| headline(format!("damaged table: {flaw}")))?;
    for incident in &found.incidents {
        headline(format!("incident at {}: {}", incident.time.timestamp(), incident.description))?;
    }
    let [objects, revisions] = [found.objects, found.revisions].map(|n| HumanCount(n as u64));
    let verdict = match problems {
        0 => "no damage".to_owned(),
        1 => "1 problem".to_owned(),
        _ => format!("{problems} problems"),
    };
    cx.line(format_args!("Checked {objects} objects in {revisions} revisions: {verdict}"))
}

/// For example `revisions 1-3, 7 and work/ of main`.
fn places(affected: &Affected) -> String {
    let run = |(first, last): &(RevNo, RevNo)| {
        if first == last { first.to_string() } else { format!("{first}-{last}") }
    };
    let revisions = match &affected.revisions[..] {
        [] => None,
        [(first, last)] if first == last => Some(format!("revision {first}")),
        runs => Some(format!("revisions {}", runs.iter().map(run).collect::<Vec<_>>().join(", "))),
    };
    let work = affected.work.iter().map(|branch| format!("work/ of {branch}"));
    revisions.into_iter().chain(work).collect::<Vec<_>>().join(" and ")
}

fn to_json(found: &Findings, problems: usize, repaired: usize) -> Value {
    let path = |(path, affected): (&TreePath, &Affected)| {
        let numbers = affected.revisions.iter().flat_map(|(first, last)| first.0..=last.0);
        with_path(json!({ "revisions": numbers.collect::<Value>(), "work": affected.work }), path)
    };
    let object = |(id, damage): (&Id, &Damage)| {
        let affects: Value = damage.paths.iter().map(path).collect();
        json!({ "id": id.to_string(), "reason": damage.reason, "affects": affects })
    };
    let pending = found.pending.iter().map(|(branch, path, reason)| {
        with_path(json!({ "branch": branch, "reason": reason }), path)
    });
    let incidents = found.incidents.iter().map(|incident| {
        json!({ "time": incident.time.timestamp().to_string(), "description": incident.description })
    });
    json!({
        "objects": found.objects,
        "revisions": found.revisions,
        "problems": problems,
        "repaired": repaired,
        "damaged": found.damaged.iter().map(object).collect::<Value>(),
        "pending": pending.collect::<Value>(),
        "indexes": found.indexes,
        "tables": found.tables,
        "incidents": incidents.collect::<Value>(),
    })
}
