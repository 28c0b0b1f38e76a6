use std::ffi::OsString;

use indicatif::HumanCount;
use serde_json::{Value, json};

use crate::cli::args::password::PasswordArgs;
use crate::cli::args::verify_remote::RemoteCheckArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::console::Console;
use crate::cli::output::findings::{
    LOST_CONTENTS_HINT, damage_json, edit_json, incidents_json, print_findings,
};
use crate::cli::output::text::counted;
use crate::cli::remotes::{IfMissing, open_session};
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::repo::{self, Findings, RepairRequest, Repaired};
use crate::store::RepairMode;

/// Rehash everything, and name what any damage affects
#[derive(clap::Args)]
pub(in crate::cli) struct Verify {
    /// First rebuild the indexes of objects, ids, dates and paths from the objects
    #[arg(long)]
    rebuild_indexes: bool,

    /// Show the losses that recovery has recorded one last time, and clear them
    #[arg(long)]
    acknowledge: bool,

    /// Replace damaged and missing objects with the copies in this remote
    #[arg(long, value_name = "REMOTE")]
    repair_from: Option<OsString>,

    #[command(flatten)]
    of_remote: RemoteCheckArgs,

    #[command(flatten)]
    password: PasswordArgs,
}

impl CliCommand for Verify {
    fn hosting(&self) -> Hosting {
        if self.repairs() || self.acknowledge || self.of_remote.repair {
            Hosting::Here
        } else {
            Hosting::Inspecting
        }
    }

    fn upgrades_first(&self) -> bool {
        false
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        if self.of_remote.remote.is_some() && !(self.of_remote.repair && launcher.names_a_repo()?) {
            return launcher.dispatch_without_repo(self.hosting());
        }
        let repo =
            if self.repairs() { launcher.find_repo_to_repair() } else { launcher.find_repo() };
        launcher.dispatch(repo?, self.hosting())
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        if let Some(remote) = &self.of_remote.remote {
            return self.of_remote.run(cx, remote, &self.password);
        }
        let Repaired { remaining: found, fetched: repaired, .. } = self.check(cx)?;
        let acknowledged = if self.acknowledge { found.incidents.len() } else { 0 };
        let problems = found.count() - acknowledged;

        let report = VerifyReport { found: &found, problems, repaired };
        let shown = report.show(&cx.console);
        // Incidents are cleared only once they have been sent to the user.
        if shown.is_ok() && acknowledged > 0 {
            repo::acknowledge(cx.repo(), &found.incidents)?;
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
    fn repairs(&self) -> bool {
        self.rebuild_indexes || self.repair_from.is_some()
    }

    fn check(&self, cx: &CommandContext) -> Result<Repaired> {
        if !self.repairs() {
            let remaining = repo::verify(cx.repo(), cx.progress())?;
            return Ok(Repaired { remaining, ..Repaired::default() });
        }
        let open = |remote: &OsString| open_session(cx, remote, &self.password, IfMissing::Fail);
        let session = self.repair_from.as_ref().map(open).transpose()?;
        let request = RepairRequest {
            mode: RepairMode::Real,
            remote: session.as_ref(),
            forces_rebuild: self.rebuild_indexes,
            gives_up_losses: false,
        };
        repo::repair(cx.repo(), &request, cx.progress())
    }

    fn hints(&self, found: &Findings) -> Vec<&'static str> {
        let mut hints = Vec::new();
        if found.count() > found.incidents.len() {
            hints.push("`revfs repair` mends all that has another copy, and lists what is lost");
        }
        if found.damaged.values().any(|damage| !damage.paths.is_empty()) {
            hints.push(LOST_CONTENTS_HINT);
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
        console.deliver()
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
        json!({
            "objects": found.objects,
            "revisions": found.revisions,
            "problems": self.problems,
            "repaired": self.repaired,
            "damaged": found.damaged.iter().map(|(id, damage)| damage_json(id, damage)).collect::<Value>(),
            "pending": found.pending.iter().map(edit_json).collect::<Value>(),
            "files": found.files,
            "indexes": found.indexes,
            "tables": found.tables,
            "incidents": incidents_json(&found.incidents),
        })
    }
}
