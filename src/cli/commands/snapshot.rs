use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::problems::{problems_json, tell_problems, warn_of_lesser_rights};
use crate::cli::output::revisions::{head_json, head_line};
use crate::config::Config;
use crate::daemon::Exit;
use crate::error::{Context, Result};
use crate::history::{RefName, parse_when};
use crate::object::{Author, Time};
use crate::paths::normalize;
use crate::repo::{self, Backup};
use crate::work::CommitNote;

/// Commit the edits in work/ or an ordinary directory, and print the revision's number and id
#[derive(clap::Args)]
#[command(visible_alias = "commit")]
pub(in crate::cli) struct Snapshot {
    /// Describe the revision
    #[arg(short, long, value_name = "MSG", allow_hyphen_values = true)]
    message: Option<OsString>,

    /// Give the revision a new tag
    #[arg(long, value_name = "NAME")]
    tag: Option<String>,

    /// Add a revision even if nothing changed
    #[arg(long)]
    allow_empty: bool,

    /// Record this author, as `Name <address>` [default: $REVFS_AUTHOR, the setting, or the login name]
    #[arg(long)]
    author: Option<String>,

    /// Record this time instead of now
    #[arg(long, value_name = "WHEN")]
    time: Option<String>,

    /// Commit this directory in place of work/
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,

    /// Leave out what matches this pattern, written as in .gitignore
    #[arg(short, long, value_name = "PATTERN", requires = "from")]
    exclude: Vec<String>,

    /// Do not enter other filesystems
    #[arg(short = 'x', long, requires = "from")]
    one_file_system: bool,

    /// Read every file, even those whose metadata has not changed
    #[arg(long, requires = "from")]
    reread: bool,
}

impl CliCommand for Snapshot {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let repo = launcher.find_repo()?;
        if let Some(dir) = &self.from {
            let hint = "to commit work/, run `revfs snapshot` without --from";
            repo.require_outside(dir, hint).context(|| action(dir))?;
        }
        launcher.dispatch(repo, self.hosting())
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        // Read in either case, so a mistake in the settings stops any snapshot that is asked for.
        let config = cx.repo().config()?;
        let outcome = match &self.from {
            Some(dir) => self.commit_directory(cx, dir, &config),
            None => self.commit_edits(cx),
        };
        repo::warn_of_incidents(cx.repo(), cx.progress());
        outcome
    }
}

impl Snapshot {
    fn commit_edits(&self, cx: &CommandContext) -> Result<Exit> {
        let work = cx.work()?;
        let snapshot = repo::snapshot(&work, self.note(cx)?, cx.progress())?;
        cx.host.after_snapshot(cx.user.mount_device());
        let Some(head) = &snapshot.head else { return Ok(Exit::Done) };
        if cx.console.is_json() {
            cx.console.line(head_json(cx.history(), head, snapshot.is_new)?)?;
        } else {
            cx.console.line(head_line(head))?;
        }
        Ok(Exit::Done)
    }

    fn commit_directory(&self, cx: &CommandContext, dir: &Path, config: &Config) -> Result<Exit> {
        let note = self.note(cx)?;
        let source = cx.user.open_dir(dir)?;
        let request = Backup {
            source: &source,
            path: &normalize(&cx.user.absolute(dir)),
            excludes: &self.exclude,
            one_file_system: self.one_file_system,
            reread: self.reread,
        };
        warn_of_lesser_rights(&cx.console, cx.user.owner());
        let snapshot = repo::snapshot_directory(cx.repo(), &cx.caller(), config, &request, &note)
            .context(|| action(dir))?;
        if cx.console.is_json() {
            let mut report = head_json(cx.history(), &snapshot.head, snapshot.is_new)?;
            report["problems"] = problems_json(&snapshot.problems);
            cx.console.line(report)?;
        } else {
            cx.console.line(head_line(&snapshot.head))?;
        }
        tell_problems(&cx.console, &snapshot.problems, "read")
    }

    fn note(&self, cx: &CommandContext) -> Result<CommitNote> {
        let mut note = cx.note(self.message.clone().unwrap_or_default().into_vec());
        note.allow_empty = self.allow_empty;
        note.is_deliberate = true;
        if let Some(tag) = &self.tag {
            note.tag = Some(RefName::new(tag)?);
        }
        if let Some(author) = &self.author {
            note.author = Author::parse(author);
        }
        if let Some(when) = &self.time {
            note.time = Some(Time::from_secs(parse_when(when, &cx.user.now())?.secs));
        }
        Ok(note)
    }
}

fn action(dir: &Path) -> String {
    format!("cannot snapshot {}", dir.display())
}
