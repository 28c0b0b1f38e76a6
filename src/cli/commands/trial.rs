use std::path::PathBuf;

use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::revisions::{head_json, head_line};
use crate::cli::output::text::counted;
use crate::daemon::{self, Exit, MountPlan, fork_point};
use crate::error::{Error, Result};
use crate::history::{FileCounts, Impact, RefName, RevNo, Revision, before_try_header, diff_trees};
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

    #[arg(long)]
    fast: bool,

    /// What the first step has printed: the revision from which the command started
    #[arg(long)]
    since: Option<u32>,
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
        let snapshot = repo::snapshot(&work, self.note_before(cx), cx.progress())?;
        if let Some(head) = snapshot.head.filter(|_| snapshot.is_new) {
            cx.console.tell(format_args!("Saved the pending edits as revision {}", head.number))?;
        }
        print_head(cx, &work.branch())
    }

    fn begin_in_fork(&self, cx: &CommandContext) -> Result<()> {
        cx.clear_abandoned_forks();
        let point = fork_point(&self.lease);
        let plan = match (cx.user.mount(), daemon::plan_like(cx.mount().as_deref(), point.clone()))
        {
            (_, Some(like_this)) => like_this,
            (None, None) => MountPlan { root: "work".into(), ..cx.usual_mount_plan(point)? },
            (Some(named), None) if cx.mount().is_none() => {
                return Err(Error::failed(format!(
                    "the daemon of {} has ended",
                    named.point.display()
                ))
                .with_hint("mount the repository there again"));
            }
            (Some(_), None) => {
                return Err(Error::failed("this mount does not show work/")
                    .with_hint("name the repository with -R"));
            }
        };
        let plan = MountPlan { snapshot_every: None, discards_edits: self.discard, ..plan };
        let plan = if self.fast { plan.fast() } else { plan };
        let note =
            CommitNote { headers: vec![before_try_header(&cx.branch()?)], ..self.note_before(cx) };
        let mut rescue = Rescue::new(note.clone(), cx.progress());
        let fork = repo::fork(cx.repo(), &cx.caller(), None, self.at.as_deref(), &mut rescue)?;
        let mount = daemon::mount_fork(cx.host, &fork.name, plan, cx.user.client, cx.progress())?;
        if self.at.is_none() {
            repo::snapshot(mount.work(), note, cx.progress()).inspect_err(|_| {
                // If this fails too, the daemon ends the fork once the user's process has gone.
                _ = daemon::unmount_fork(cx.host, mount.point(), cx.user.client);
            })?;
        }
        print_head(cx, &fork.name)
    }

    fn end(&self, cx: &CommandContext) -> Result<()> {
        let note = CommitNote { is_deliberate: true, ..cx.note(format!("Run {}", self.command)) };
        let work = cx.work()?;
        let branch = work.branch();
        let snapshot = (!self.discard).then(|| repo::snapshot(&work, note, cx.progress()));
        let has_rules = work.ignores_anything();
        drop(work);
        if self.fork {
            daemon::unmount_fork(cx.host, &fork_point(&self.lease), cx.user.client)?;
        }
        let snapshot = snapshot.transpose().map_err(|error| match self.fork {
            true => error.with_hint(format!(
                "what the command wrote is pending on {branch}; `revfs branch -f -d {branch}` drops it"
            )),
            false => error,
        });
        let Some(Snapshot { head: Some(head), .. }) = snapshot? else { return Ok(()) };
        // The command may have taken snapshots of its own.
        let since = self.since.map(RevNo);
        let is_new = since != Some(head.number);
        if cx.console.is_json() {
            let mut report = head_json(cx.history(), &head, is_new)?;
            report["tried"] = json!(self.fork);
            cx.console.line(report)?;
        } else if is_new {
            self.summarize(cx, since, &head)?;
        } else if has_rules {
            cx.console.tell("The command changed nothing, unless it is ignored")?;
        } else {
            cx.console.tell("The command changed nothing")?;
        }
        cx.console.tell(head_line(&head))
    }

    fn summarize(
        &self,
        cx: &CommandContext,
        since: Option<RevNo>,
        revision: &Revision,
    ) -> Result<()> {
        let history = cx.history();
        // It may have been forgotten meanwhile.
        let since = since.map(|number| history.find(number)).transpose()?.flatten();
        let since =
            since.map_or_else(|| history.first_parent(revision), |since| Ok(Some(since)))?;
        let before = since.as_ref().map(|since| history.root(since)).transpose()?;
        let after = history.root(revision)?;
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
        let title = match new + changed + removed {
            0 => "Only directories changed".to_owned(),
            _ => format!("{} new, {changed} changed, {removed} removed", counted(new, "file")),
        };
        lines.insert(0, title);
        let far_start = since
            .as_ref()
            .map(|since| since.number)
            .filter(|it| revision.parents.first() != Some(it));
        lines.push(match far_start {
            Some(start) => format!("Show:  revfs diff {start} {number}"),
            None => format!("Show:  revfs show {number}"),
        });
        if self.fork {
            lines.push(format!("Keep:  revfs merge {number}"));
            lines.push(format!(
                "Drop:  revfs forget {}",
                self.revisions_of_try(cx, since, revision)?
            ));
        } else if let Some(start) = far_start {
            lines.push(format!("Drop:  revfs restore {start}"));
        } else {
            lines.push(format!("Drop:  revfs undo {number}"));
        }
        cx.console.tell(lines.join("\n"))
    }

    /// The numbers of those that the try has made, with that of the pending edits which it started from.
    fn revisions_of_try(
        &self,
        cx: &CommandContext,
        since: Option<Revision>,
        last: &Revision,
    ) -> Result<String> {
        let history = cx.history();
        let mut numbers = Vec::new();
        let mut next = Some(last.clone());
        while let Some(revision) =
            next.filter(|it| since.as_ref().is_none_or(|since| it.number > since.number))
        {
            numbers.push(revision.number.to_string());
            next = history.first_parent(&revision)?;
        }
        if let Some(since) = since.filter(|_| self.at.is_none())
            && history.commit(&since)?.message == self.note_before(cx).message
            && !history.referenced()?.contains_key(&since.number)
        {
            numbers.push(since.number.to_string());
        }
        Ok(numbers.join(" "))
    }
}

fn print_head(cx: &CommandContext, branch: &RefName) -> Result<()> {
    cx.history().head(branch)?.map_or(Ok(()), |head| cx.console.line(head.number))
}
