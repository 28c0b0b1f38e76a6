use std::ffi::OsString;

use serde_json::{Value, json};

use crate::cli::args::password::PasswordArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::console::Console;
use crate::cli::output::findings::{
    LOST_CONTENTS_HINT, affected_json, describe_affected, edit_json, incidents_json, print_in_red,
    print_incidents,
};
use crate::cli::output::text::{counted, printable};
use crate::cli::remotes::{IfMissing, open_session};
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::history::MovedBranch;
use crate::repo::{self, RepairRequest, Repaired};
use crate::store::RepairMode;
use crate::work::LostEdit;

/// Make a damaged repository whole, even one that does not open, and list what is lost
///
/// It deletes nothing: what it replaces goes to damaged/ in the repository. The status is 0 if
/// nothing is lost, and otherwise 4.
#[derive(clap::Args)]
pub(in crate::cli) struct Repair {
    /// Take what is missing from this remote
    #[arg(long, value_name = "REMOTE")]
    from: Option<OsString>,

    /// Say what would be mended and what is lost, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,

    #[command(flatten)]
    password: PasswordArgs,
}

impl CliCommand for Repair {
    fn hosting(&self) -> Hosting {
        if self.dry_run { Hosting::Inspecting } else { Hosting::Here }
    }

    fn upgrades_first(&self) -> bool {
        false
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        launcher.dispatch(launcher.find_repo_to_repair()?, self.hosting())
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let open = |remote: &OsString| open_session(cx, remote, &self.password, IfMissing::Fail);
        let session = self.from.as_ref().map(open).transpose()?;
        let request = RepairRequest {
            mode: if self.dry_run { RepairMode::DryRun } else { RepairMode::Real },
            remote: session.as_ref(),
            forces_rebuild: false,
            gives_up_losses: true,
        };
        let done = repo::repair(cx.repo(), &request, cx.progress())?;
        drop(session);

        let shown = self.show(cx, &done);
        // Incidents are cleared only once they have been sent to the user.
        if shown.is_ok() && !self.dry_run {
            repo::acknowledge(cx.repo(), &done.incidents())?;
        }
        if !done.has_lost_any() {
            shown?;
            return Ok(Exit::Done);
        }
        // From here on a failure to print is passed over: a reader that stops early must not turn
        // a loss into success.
        if !done.lost_paths().is_empty() {
            _ = cx.console.tell(format_args!("hint: {LOST_CONTENTS_HINT}"));
        }
        Ok(Exit::Damaged)
    }
}

impl Repair {
    /// Prints the report, and sends it at once.
    fn show(&self, cx: &CommandContext, done: &Repaired) -> Result<()> {
        if cx.console.is_json() {
            cx.console.line(self.to_json(done))?;
        } else {
            self.print_mended(&cx.console, done)?;
            print_losses(cx, done)?;
            cx.console.line(self.verdict(done))?;
        }
        cx.console.deliver()
    }

    fn print_mended(&self, console: &Console, done: &Repaired) -> Result<()> {
        let verb = if self.dry_run { "would mend" } else { "mended" };
        for flaw in &done.mended {
            console.line(format_args!("{verb}: {}", printable(flaw.as_bytes())))?;
        }
        if done.fetched > 0 {
            let objects = counted(done.fetched as u64, "object");
            console.line(format_args!("{verb}: {objects}, from the remote"))?;
        }
        for MovedBranch { name, from, to } in &done.branches {
            console.line(match (from, to) {
                (None, Some(to)) => {
                    format!("found again: revision {to} and those before it, as the branch {name}")
                }
                (Some(from), Some(to)) => {
                    format!("moved: the branch {name}, from the lost revision {from} to {to}")
                }
                (_, None) => format!("deleted: the branch {name}, whose revisions are all lost"),
            })?;
        }
        Ok(())
    }

    fn verdict(&self, done: &Repaired) -> String {
        let revisions = counted(done.remaining.revisions as u64, "revision");
        let paths = done.lost_paths().len() + done.lost_edits.len();
        let losses = match paths {
            0 if done.has_lost_any() => "some data is lost".to_owned(),
            0 => "nothing is lost".to_owned(),
            _ => format!("data is lost at {}", counted(paths as u64, "path")),
        };
        let is_unchanged = done.mended.is_empty() && done.fetched + done.copied_groups == 0;
        let action = match (self.dry_run, is_unchanged && !done.has_lost_any()) {
            (_, true) => "Found no damage in",
            (true, false) => "Would repair",
            (false, false) => "Repaired",
        };
        format!("{action} {revisions}: {losses}")
    }

    fn to_json(&self, done: &Repaired) -> Value {
        let found = &done.remaining;
        let lost_edit = |LostEdit { edit, kept_as, .. }: &LostEdit| {
            let mut value = edit_json(edit);
            value["kept_as"] = json!(kept_as);
            value
        };
        let branch = |MovedBranch { name, from, to }: &MovedBranch| json!({ "name": name, "from": from, "to": to });
        json!({
            "dry_run": self.dry_run,
            "revisions": found.revisions,
            "mended": done.mended,
            "fetched_objects": done.fetched,
            "branches": done.branches.iter().map(branch).collect::<Value>(),
            "lost": done.lost_paths().iter().map(|(path, affected)| affected_json(path, affected)).collect::<Value>(),
            "lost_edits": done.lost_edits.iter().map(lost_edit).collect::<Value>(),
            "incidents": incidents_json(&found.incidents),
            "unmended": unmended(done).collect::<Vec<_>>(),
        })
    }
}

fn print_losses(cx: &CommandContext, done: &Repaired) -> Result<()> {
    let console = &cx.console;
    for (path, affected) in done.lost_paths() {
        print_in_red(console, &format!("lost: {path} in {}", describe_affected(&affected)))?;
    }
    for LostEdit { edit, kept_as, .. } in &done.lost_edits {
        print_in_red(console, &format!("lost: the edit of work/{} on {}", edit.path, edit.branch))?;
        if let Some(name) = kept_as {
            let path = cx.store().dir().path().join(name);
            let path = printable(path.as_os_str().as_encoded_bytes());
            console.line(format_args!("  what could be read of it is in {path}"))?;
        }
    }
    print_incidents(console, &done.remaining.incidents)?;
    for flaw in unmended(done) {
        print_in_red(console, &format!("not mended: {flaw}"))?;
    }
    Ok(())
}

fn unmended(done: &Repaired) -> impl Iterator<Item = &String> {
    let found = &done.remaining;
    found.files.iter().chain(&found.indexes).chain(&found.tables)
}
