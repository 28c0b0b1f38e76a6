use std::ffi::OsString;

use indicatif::HumanCount;
use serde_json::{Value, json};

use crate::cli::args::password::PasswordArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::console::{Colour, Console};
use crate::cli::output::text::{counted, printable};
use crate::cli::remotes::{IfMissing, open_session};
use crate::daemon::Exit;
use crate::error::Result;
use crate::history::{Affected, Damage, RevNo};
use crate::object::Id;
use crate::publish::with_path;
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

impl CliCommand for Verify {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        if self.rebuild_indexes {
            repo::rebuild_indexes(cx.repo(), cx.progress())?;
        }
        let (found, repaired) = match &self.repair_from {
            Some(remote) => {
                let session = open_session(cx, remote, &self.password, IfMissing::Fail)?;
                repo::repair(cx.repo(), &session, cx.progress())?
            }
            None => (repo::verify(cx.repo(), cx.progress())?, 0),
        };
        let acknowledged = if self.acknowledge { found.incidents.len() } else { 0 };
        let problems = found.count() - acknowledged;

        let report = VerifyReport { found: &found, problems, repaired };
        let shown = report.show(&cx.console);
        // Incidents are cleared only once they have been sent to the user.
        if shown.is_ok() && acknowledged > 0 {
            cx.store().acknowledge_incidents(&found.incidents)?;
        }
        if problems == 0 {
            shown?;
            return Ok(Exit::Done);
        }
        // From here on a failure to print is passed over: a reader that stops early must not turn
        // damage into success.
        for hint in self.hints(&found) {
            _ = cx.console.tell(format_args!("hint: {hint}"));
        }
        Ok(Exit::Damaged)
    }
}

impl Verify {
    fn hints(&self, found: &Findings) -> Vec<&'static str> {
        let mut hints = Vec::new();
        if found.damaged.values().any(|damage| !damage.paths.is_empty()) {
            hints.push(
                "`revfs verify --repair-from REMOTE`, or storing the same content again, \
                 repairs an object",
            );
        }
        if found.damaged.values().any(|damage| damage.paths.is_empty()) {
            hints.push("`revfs compact` removes what nothing needs");
        }
        if !found.pending.is_empty() {
            hints.push("write the files in work/ again, or delete them");
        }
        if !found.indexes.is_empty() {
            hints.push("`revfs verify --rebuild-indexes` rebuilds the indexes");
        }
        if !found.incidents.is_empty() && !self.acknowledge {
            hints.push("`revfs verify --acknowledge` clears the incidents");
        }
        hints
    }
}

struct VerifyReport<'a> {
    found: &'a Findings,
    /// The findings that still count, which acknowledged incidents do not.
    problems: usize,
    /// The objects that were replaced from a remote.
    repaired: usize,
}

impl VerifyReport<'_> {
    /// Prints the report, and sends it at once.
    fn show(&self, console: &Console) -> Result<()> {
        if console.is_json() {
            console.line(self.to_json())?;
        } else {
            self.print(console)?;
        }
        console.flush()
    }

    fn print(&self, console: &Console) -> Result<()> {
        if self.repaired > 0 {
            console.line(format_args!("Repaired {} objects", HumanCount(self.repaired as u64)))?;
        }
        print_findings(console, self.found)?;
        let objects = HumanCount(self.found.objects as u64);
        let revisions = HumanCount(self.found.revisions as u64);
        let verdict = match self.problems {
            0 => "no damage".to_owned(),
            count => counted(count as u64, "problem"),
        };
        console.line(format_args!("Checked {objects} objects in {revisions} revisions: {verdict}"))
    }

    fn to_json(&self) -> Value {
        let found = self.found;
        let damaged = found.damaged.iter().map(|(id, damage)| damage_json(id, damage));
        let pending = found.pending.iter().map(|(branch, path, reason)| {
            with_path(json!({ "branch": branch, "reason": reason }), path)
        });
        let incidents = found.incidents.iter().map(|incident| {
            let time = incident.time.timestamp().to_string();
            json!({ "time": time, "description": incident.description })
        });
        json!({
            "objects": found.objects,
            "revisions": found.revisions,
            "problems": self.problems,
            "repaired": self.repaired,
            "damaged": damaged.collect::<Value>(),
            "pending": pending.collect::<Value>(),
            "indexes": found.indexes,
            "tables": found.tables,
            "incidents": incidents.collect::<Value>(),
        })
    }
}

fn print_findings(console: &Console, found: &Findings) -> Result<()> {
    let headline =
        |text: String| console.line(console.paint(Colour::Red, printable(text.as_bytes())));
    for (id, damage) in &found.damaged {
        headline(format!("damaged object {id}: {}", damage.reason))?;
        for (path, affected) in &damage.paths {
            console.line(format_args!("  {path} in {}", describe_affected(affected)))?;
        }
        if damage.paths.is_empty() {
            console.line("  nothing that can be read refers to it")?;
        }
    }
    for (branch, path, reason) in &found.pending {
        headline(format!("damaged edit of work/{path} on {branch}: {reason}"))?;
    }
    for flaw in &found.indexes {
        headline(format!("damaged index: {flaw}"))?;
    }
    for flaw in &found.tables {
        headline(format!("damaged table: {flaw}"))?;
    }
    for incident in &found.incidents {
        headline(format!("incident at {}: {}", incident.time.timestamp(), incident.description))?;
    }
    Ok(())
}

/// For example `revisions 1-3, 7 and work/ of main`.
fn describe_affected(affected: &Affected) -> String {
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

fn damage_json(id: &Id, damage: &Damage) -> Value {
    let mut affects = Vec::new();
    for (path, affected) in &damage.paths {
        let runs = affected.revisions.iter();
        let numbers: Value = runs.flat_map(|(RevNo(first), RevNo(last))| *first..=*last).collect();
        affects.push(with_path(json!({ "revisions": numbers, "work": affected.work }), path));
    }
    json!({ "id": id.to_string(), "reason": damage.reason, "affects": affects })
}
