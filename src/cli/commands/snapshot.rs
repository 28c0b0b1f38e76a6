use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use jiff::fmt::temporal::{Pieces, PiecesOffset};
use serde_json::{Value, json};

use crate::backup::{SourceReport, Stream};
use crate::cli::args::exclusions::ExclusionArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::problems::{problems_json, tell_problems, warn_of_lesser_rights};
use crate::cli::output::revisions::{head_json, head_line};
use crate::cli::output::snapshots::SnapshotSize;
use crate::cli::pipe::UserPipe;
use crate::daemon::{Exit, Hosting};
use crate::error::{Context, Result};
use crate::history::{FileCounts, RefName, Revision, diff_trees, parse_when};
use crate::object::{Attrs, Author, Time, TreePath, Xattrs};
use crate::publish::with_path;
use crate::repo::{self, Backup};
use crate::store::DryRunSink;
use crate::work::CommitNote;

/// A dump tends to hold what others must not read.
const STREAM_MODE: u16 = 0o600;

/// Commit the edits in work/, or back up files, and print the revision's number and id
#[derive(clap::Args)]
#[command(visible_alias = "commit")]
#[command(group = clap::ArgGroup::new("source").multiple(true))]
pub(in crate::cli) struct Snapshot {
    /// Describe the revision
    #[arg(short, long, value_name = "MSG", allow_hyphen_values = true)]
    message: Option<OsString>,

    /// Give the revision a new tag
    #[arg(long, value_name = "NAME")]
    tag: Option<String>,

    /// Add a revision even if nothing changed, or a source has become empty
    #[arg(long)]
    allow_empty: bool,

    /// Record this author, as `Name <address>` [default: $REVFS_AUTHOR, the setting, or the login name]
    #[arg(long)]
    author: Option<String>,

    /// Record this time instead of now
    #[arg(long, value_name = "WHEN")]
    time: Option<String>,

    /// List what would be committed, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// Give the counts of files and bytes even if the output is no terminal
    #[arg(short, long)]
    verbose: bool,

    /// Give no counts, and do not list the filesystems that were passed over
    #[arg(short, long, conflicts_with = "verbose")]
    quiet: bool,

    /// Commit this directory or file in place of work/. Several go under their absolute paths
    #[arg(long, value_name = "PATH", group = "source", help_heading = "Backups")]
    from: Vec<PathBuf>,

    /// Commit standard input, or the output of CMD, as this file
    #[arg(long, value_name = "NAME", group = "source", help_heading = "Backups")]
    stdin: Option<OsString>,

    /// Commit on this branch, which is made if need be, and switch nothing
    #[arg(long, value_name = "NAME", requires = "source", help_heading = "Backups")]
    branch: Option<String>,

    /// Record this host [default: the machine's name]
    #[arg(long, value_name = "NAME", requires = "source", help_heading = "Backups")]
    host: Option<String>,

    /// Read every file, even those whose metadata has not changed
    #[arg(long, requires = "from", help_heading = "Backups")]
    reread: bool,

    /// The program for --stdin. If it fails, nothing is committed
    #[arg(last = true, value_name = "CMD", requires = "stdin")]
    command: Vec<OsString>,

    #[command(flatten)]
    exclusions: ExclusionArgs,
}

impl CliCommand for Snapshot {
    fn hosting(&self) -> Hosting {
        match (self.dry_run, &self.stdin) {
            (true, _) => Hosting::Inspecting,
            // What feeds it may be slow, or may itself be a command for this repository.
            (false, Some(_)) => Hosting::Daemon,
            (false, None) => Hosting::Here,
        }
    }

    fn upgrades_first(&self) -> bool {
        !self.dry_run
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let repo = launcher.find_repo()?;
        for path in &self.from {
            let hint = "to commit work/, run `revfs snapshot` without --from";
            repo.require_outside(path, hint)
                .context(|| format!("cannot snapshot {}", path.display()))?;
        }
        launcher.terminal.producer.allow(&self.command);
        launcher.dispatch(repo, self.hosting())
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let note = self.note(cx)?;
        let outcome = if self.dry_run {
            self.preview(cx, &note)
        } else if self.is_backup() {
            self.back_up(cx, &note)
        } else {
            self.commit_edits(cx, note)
        };
        repo::warn_of_incidents(cx.repo(), cx.progress());
        outcome
    }
}

impl Snapshot {
    fn is_backup(&self) -> bool {
        !self.from.is_empty() || self.stdin.is_some()
    }

    fn commit_edits(&self, cx: &CommandContext, note: CommitNote) -> Result<Exit> {
        // A mistake in the settings stops any snapshot that is asked for.
        cx.repo().config()?;
        let snapshot = repo::snapshot(&*cx.work()?, note, cx.progress())?;
        cx.host.after_snapshot(cx.user.mount_device());
        let Some(head) = &snapshot.head else { return Ok(Exit::Done) };
        let report = SourceReport { bytes_read: snapshot.bytes_read, ..SourceReport::default() };
        self.print(cx, head, snapshot.is_new, snapshot.bytes_added, &report)
    }

    fn back_up(&self, cx: &CommandContext, note: &CommitNote) -> Result<Exit> {
        let done = repo::back_up(cx.repo(), &cx.caller(), self.request(cx, note)?)
            .context(|| self.action())?;
        self.print(cx, &done.head, done.is_new, done.bytes_added, &done.report)
    }

    fn print(
        &self,
        cx: &CommandContext,
        head: &Revision,
        is_new: bool,
        bytes_added: u64,
        report: &SourceReport,
    ) -> Result<Exit> {
        let console = &cx.console;
        let size = || -> Result<SnapshotSize> {
            let mut files = FileCounts::default();
            if is_new {
                let (before, after) = cx.history().roots_before_and_after(head)?;
                files = FileCounts::between(cx.store(), before, after)?;
            }
            Ok(SnapshotSize { files, bytes_read: report.bytes_read, bytes_added })
        };
        if console.is_json() {
            console.line(self.to_json(head_json(cx.history(), head, is_new)?, &size()?, report))?;
        } else {
            console.line(head_line(head))?;
            if self.verbose || (console.is_terminal() && self.is_backup() && !self.quiet) {
                console.tell(size()?.to_line())?;
            }
        }
        self.tell_of_gaps(cx, report)
    }

    fn preview(&self, cx: &CommandContext, note: &CommitNote) -> Result<Exit> {
        let sink = DryRunSink::new(cx.store());
        let (old, new, report) = if self.is_backup() {
            repo::preview_backup(cx.repo(), &cx.caller(), self.request(cx, note)?, &sink)
                .context(|| self.action())?
        } else {
            let (old, new) = repo::preview(&*cx.work()?, &sink, cx.progress())?;
            (old, new, SourceReport::default())
        };
        let mut files = FileCounts::default();
        let mut changes = Vec::new();
        diff_trees(&sink, &TreePath::root(), Some(old), Some(new), &mut |change| {
            match files.add(change) {
                Some(word) if cx.console.is_json() => {
                    changes.push(with_path(json!({ "change": word }), &change.path))
                }
                Some(word) if !self.quiet => {
                    cx.console.line(format_args!("{word:8}{}", change.path))?
                }
                _ => {}
            }
            Ok(true)
        })?;
        let size =
            SnapshotSize { files, bytes_read: report.bytes_read, bytes_added: sink.added_bytes() };
        let value = self.to_json(
            json!({ "dry_run": true, "created": false, "changes": changes }),
            &size,
            &report,
        );
        cx.console.report(&value, || format!("{}. Nothing was committed", size.to_line()))?;
        self.tell_of_gaps(cx, &report)
    }

    fn to_json(&self, mut value: Value, size: &SnapshotSize, report: &SourceReport) -> Value {
        size.add_to_json(&mut value);
        if self.is_backup() {
            value["problems"] = problems_json(&report.problems);
            value["passed_over"] =
                report.passed_over.iter().map(|path| with_path(json!({}), path)).collect();
        }
        value
    }

    fn tell_of_gaps(&self, cx: &CommandContext, report: &SourceReport) -> Result<Exit> {
        for path in report.passed_over.iter().filter(|_| !self.quiet) {
            cx.console.tell(format_args!("Passed over {path}, which is on another filesystem"))?;
        }
        tell_problems(&cx.console, &report.problems, "read")
    }

    fn request<'a>(&'a self, cx: &'a CommandContext, note: &'a CommitNote) -> Result<Backup<'a>> {
        let mut stream = None;
        if let Some(name) = &self.stdin {
            let mtime = note.time.unwrap_or_else(Time::now);
            let attrs = Attrs {
                mode: STREAM_MODE,
                owner: Some(cx.user.owner()),
                mtime,
                xattrs: Xattrs::default(),
            };
            let reader = Box::new(UserPipe::new(cx, !self.command.is_empty()));
            stream = Some((TreePath::parse(name.as_bytes())?, Stream { attrs, reader }));
        }
        if !self.from.is_empty() {
            warn_of_lesser_rights(&cx.console, cx.user.owner());
        }
        Ok(Backup {
            paths: &self.from,
            stream,
            exclusions: self.exclusions.read(&cx.user),
            reread: self.reread,
            branch: self.branch.as_deref().map(RefName::new).transpose()?,
            host: self.host.as_deref(),
            note,
            user: &cx.user,
        })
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
            let time = Time::from_secs(parse_when(when, &cx.user.now())?.secs);
            note.time = Some(time);
            // The offset that was typed, or else the one that the user's zone had at that time.
            let typed = Pieces::parse(when.trim()).ok().and_then(|it| match it.offset()? {
                PiecesOffset::Numeric(numeric) => Some(numeric.offset()),
                _ => None,
            });
            note.utc_offset =
                typed.unwrap_or_else(|| cx.user.zone().to_offset(time.timestamp())).seconds();
        }
        Ok(note)
    }

    fn action(&self) -> String {
        match (&self.from[..], &self.stdin) {
            ([path], None) => format!("cannot snapshot {}", path.display()),
            _ => "nothing was committed".to_owned(),
        }
    }
}
