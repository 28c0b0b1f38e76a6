use std::ffi::OsString;
use std::fs::File;
use std::path::PathBuf;

use indicatif::{HumanBytes, HumanCount};
use nix::errno::Errno;
use serde_json::{Value, json};

use crate::backup::{Action, CheckedOut, CheckoutRequest, IfPresent};
use crate::cli::args::place::{PlaceReading, no_such_path, readings_of_place};
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::problems::{problems_json, tell_problems, warn_of_lesser_rights};
use crate::daemon::{Exit, Hosting};
use crate::error::{Context, Result};
use crate::object::TreePath;
use crate::publish::{revision_json, with_path};
use crate::repo;

/// Write a revision out as ordinary files, with all their metadata
#[derive(clap::Args)]
pub(in crate::cli) struct Checkout {
    /// The revision, or REV:PATH for one path of it
    #[arg(value_name = "REV")]
    rev: OsString,

    /// A new or empty directory, or any with --overwrite
    dir: PathBuf,

    /// Write into a directory that has files, and only what differs
    #[arg(long)]
    overwrite: bool,

    /// Also delete what the revision lacks
    #[arg(long, requires = "overwrite")]
    delete: bool,

    /// Compare every file's bytes, even if it is known to be unchanged
    #[arg(long, requires = "overwrite")]
    reread: bool,

    /// List what would be done, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// Write only these paths, and the directories above them
    #[arg(last = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

impl CliCommand for Checkout {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let repo = launcher.find_repo()?;
        let hint = "choose another directory; `revfs restore` puts old content back in work/";
        repo.require_outside(&self.dir, hint).context(|| self.action())?;
        launcher.dispatch(repo, self.hosting())
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let name = self.rev.to_string_lossy();
        let PlaceReading { revision, path } = match cx.resolve(&name) {
            Ok(revision) => PlaceReading { revision, path: TreePath::root() },
            // If no reading fits, the error for the whole word says the most.
            Err(error) => readings_of_place(cx, &self.rev).find_map(Result::ok).ok_or(error)?,
        };
        let commit = cx.history().commit(&revision)?;
        let mut only = cx.tree_paths(&self.paths)?;
        only.extend(Some(path).filter(|path| !path.is_root()));
        for path in &only {
            if commit.root().find(cx.store(), path)?.is_none() {
                return Err(no_such_path(revision.number, path));
            }
        }
        let target = self.open_target(cx)?;
        warn_of_lesser_rights(&cx.console, cx.user.owner());
        let if_present = match (self.overwrite, self.delete) {
            (false, _) => IfPresent::Refuse,
            (true, false) => IfPresent::Overwrite,
            (true, true) => IfPresent::Mirror,
        };
        let request = CheckoutRequest {
            commit: &commit,
            only: &only,
            target: target.as_ref(),
            if_present,
            reread: self.reread,
            is_dry_run: self.dry_run,
            user: &cx.user,
        };
        let done = repo::check_out(cx.repo(), &request, cx.progress()).context(|| self.action())?;
        if cx.console.is_json() {
            cx.console.line(add_to_json(&done, revision_json(&revision, &commit)))?;
        } else {
            self.print(cx, &done)?;
        }
        tell_problems(&cx.console, &done.problems, "written")
    }
}

impl Checkout {
    fn action(&self) -> String {
        format!("cannot check out into {}", self.dir.display())
    }

    fn open_target(&self, cx: &CommandContext) -> Result<Option<File>> {
        if !self.dry_run {
            return cx.user.open_or_create_dir(&self.dir).map(Some);
        }
        match cx.user.open_dir(&self.dir) {
            Err(error) if error.is(Errno::ENOENT) => Ok(None),
            opened => opened.map(Some),
        }
    }

    fn print(&self, cx: &CommandContext, done: &CheckedOut) -> Result<()> {
        for (action, path) in done.actions.iter().flatten() {
            cx.console.line(format_args!("{:9}{path}", action.word()))?;
        }
        if !self.overwrite && !self.dry_run {
            return Ok(());
        }
        let count = |action| HumanCount(done.count(action));
        cx.console.line(format_args!(
            "{} created, {} replaced, {} given other metadata, {} deleted; {} {}",
            count(Action::Create),
            count(Action::Replace),
            count(Action::Metadata),
            count(Action::Delete),
            HumanBytes(done.bytes_written),
            if self.dry_run { "to write. Nothing was changed" } else { "written" }
        ))
    }
}

fn add_to_json(done: &CheckedOut, mut report: Value) -> Value {
    report["problems"] = problems_json(&done.problems);
    report["created"] = done.count(Action::Create).into();
    report["replaced"] = done.count(Action::Replace).into();
    report["metadata"] = done.count(Action::Metadata).into();
    report["deleted"] = done.count(Action::Delete).into();
    report["bytes_written"] = done.bytes_written.into();
    if let Some(actions) = &done.actions {
        let list = actions
            .iter()
            .map(|(action, path)| with_path(json!({ "action": action.word() }), path));
        report["actions"] = list.collect();
    }
    report
}
