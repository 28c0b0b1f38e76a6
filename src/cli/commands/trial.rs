use std::path::PathBuf;

use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::revisions::{head_json, head_line};
use crate::cli::output::text::counted;
use crate::daemon::{self, Exit, MountPlan, fork_point};
use crate::error::{Error, Result};
use crate::history::{FileCounts, Impact, Revision, diff_trees};
use crate::object::TreePath;
use crate::repo::{self, Mounted};
use crate::work::{CommitNote, Rescue, Snapshot};

/// How many of the changed files are named.
const MAX_LISTED: usize = 10;

/// The steps of `run` and `bisect` before and after the command
#[derive(clap::Args)]
#[command(hide = true)]
pub(in crate::cli) struct Trial {
    step: Step,

    lease: PathBuf,

    #[arg(long)]
    command: String,

    #[arg(long)]
    fork: bool,

    #[arg(long)]
    at: Option<String>,

    #[arg(long)]
    discard: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Step {
    Begin,
    End,
}

impl CliCommand for Trial {
    fn start(&self, _: &Launcher) -> Result<Exit> {
        Err(Error::usage("this is a part of `revfs run`"))
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        match self.step {
            Step::Begin if self.fork => self.begin_in_fork(cx)?,
            Step::Begin => self.begin_in_work(cx)?,
            Step::End => self.end(cx)?,
        }
        Ok(Exit::Done)
    }
}

impl Trial {
    fn note_before(&self, cx: &CommandContext) -> CommitNote {
        cx.note(format!("Snapshot before running {}", self.command))
    }

    /// The command's revision is to have its edits alone, and all of them.
    fn begin_in_work(&self, cx: &CommandContext) -> Result<()> {
        cx.clear_abandoned_forks();
        let work = cx.work()?;
        daemon::hold_timers(cx.host, &work.branch(), &self.lease);
        if let Snapshot { head: Some(head), is_new: true, .. } =
            repo::snapshot(&work, self.note_before(cx), cx.progress())?
        {
            cx.console.tell(format_args!("Saved the pending edits as revision {}", head.number))?;
        }
        Ok(())
    }

    fn begin_in_fork(&self, cx: &CommandContext) -> Result<()> {
        cx.clear_abandoned_forks();
        let point = fork_point(&self.lease);
        let plan = match (cx.user.mount(), daemon::plan_like(cx.mount().as_deref(), point.clone()))
        {
            (_, Some(like_this)) => like_this,
            (None, None) => MountPlan { root: "work".into(), ..cx.usual_mount_plan(point)? },
            (Some(_), None) => {
                return Err(Error::failed("this mount does not show work/")
                    .with_hint("name the repository with -R"));
            }
        };
        let plan = MountPlan { snapshot_every: None, discards_edits: self.discard, ..plan };
        let mut rescue = Rescue::new(self.note_before(cx), cx.progress());
        let fork = repo::fork(cx.repo(), &cx.caller(), None, self.at.as_deref(), &mut rescue)?;
        let mount = daemon::mount_fork(cx.host, &fork.name, plan, cx.user.client, cx.progress())?;
        if self.at.is_none() {
            repo::snapshot(mount.work(), self.note_before(cx), cx.progress()).inspect_err(
                |_| {
                    // If this fails too, the daemon ends the fork once the user's process has gone.
                    _ = daemon::unmount_fork(cx.host, mount.point(), cx.user.client);
                },
            )?;
        }
        Ok(())
    }

    fn end(&self, cx: &CommandContext) -> Result<()> {
        let note = CommitNote { is_deliberate: true, ..cx.note(format!("Run {}", self.command)) };
        let snapshot = (!self.discard).then(|| repo::snapshot(&*cx.work()?, note, cx.progress()));
        if self.fork {
            daemon::unmount_fork(cx.host, &fork_point(&self.lease), cx.user.client)?;
        }
        let Some(Snapshot { head: Some(head), is_new, .. }) = snapshot.transpose()? else {
            return Ok(());
        };
        if cx.console.is_json() {
            let mut report = head_json(cx.history(), &head, is_new)?;
            report["tried"] = json!(self.fork);
            cx.console.line(report)?;
        } else if is_new {
            self.summarize(cx, &head)?;
        } else {
            cx.console.tell("The command changed nothing")?;
        }
        cx.console.tell(head_line(&head))
    }

    fn summarize(&self, cx: &CommandContext, revision: &Revision) -> Result<()> {
        let (before, after) = cx.history().roots_before_and_after(revision)?;
        let mut counts = FileCounts::default();
        let mut lines = Vec::new();
        diff_trees(cx.store(), &TreePath::root(), before, Some(after), &mut |change| {
            if Impact::between(change.old.as_ref(), change.new.as_ref()) != Impact::Trivial
                && let Some(word) = counts.add(change)
                && lines.len() < MAX_LISTED
            {
                lines.push(format!("  {word:8}{}", change.path));
            }
            Ok(true)
        })?;
        let FileCounts { new, changed, removed } = counts;
        let unlisted = new + changed + removed - lines.len() as u64;
        lines.extend((unlisted > 0).then(|| format!("  and {unlisted} more")));
        let number = revision.number;
        lines.insert(
            0,
            format!("{} new, {changed} changed, {removed} removed", counted(new, "file")),
        );
        lines.push(format!("Show:  revfs show {number}"));
        if self.fork {
            lines.push(format!("Keep:  revfs merge {number}"));
            lines.push(format!("Drop:  revfs forget {number}"));
        } else {
            lines.push(format!("Drop:  revfs undo {number}"));
        }
        cx.console.tell(lines.join("\n"))
    }
}
