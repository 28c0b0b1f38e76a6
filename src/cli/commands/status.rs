use std::os::unix::ffi::OsStrExt;

use serde_json::{Value, json};

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::conflicts::{merge_json, print_merge};
use crate::cli::output::console::{Colour, Console};
use crate::cli::output::findings::{incidents_json, print_incidents};
use crate::cli::output::mounts::MountsReport;
use crate::cli::output::revisions::read_revision_json;
use crate::cli::output::snapshots::{print_runs, runs_json};
use crate::cli::output::tracks::TrackReport;
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::history::{Change, Impact, RefName, Run, Runs, diff_trees};
use crate::object::{Entry, Scratch, Sink, Source, TreePath};
use crate::publish::{TrackStatus, set_bytes, with_path};
use crate::repo::{self, PendingState};
use crate::store::{Incident, PreviewSink};
use crate::work::{Work, is_incidental};

/// Show the branch, its mounts, each branch's last snapshot, and the edits that a snapshot would commit
#[derive(clap::Args)]
pub(in crate::cli) struct Status {}

impl CliCommand for Status {
    fn hosting(&self) -> Hosting {
        Hosting::Inspecting
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        if let Err(error) = print_status(cx) {
            // What stops this command may well have stopped timed snapshots, and that must show.
            // If this fails too, the first error is still the one to report.
            _ = print_only_mounts(cx);
            return Err(error);
        }
        Ok(Exit::Done)
    }
}

fn print_status(cx: &CommandContext) -> Result<()> {
    let report = StatusReport::read(cx)?;
    if cx.console.is_json() { cx.console.line(report.to_json(cx)?) } else { report.print(cx) }
}

fn print_only_mounts(cx: &CommandContext) -> Result<()> {
    let mounts = MountsReport::read(cx.host, cx.user.mount())?;
    if cx.console.is_json() {
        cx.console.line(mounts.add_to_json(json!({})))
    } else {
        mounts.print(&cx.console)
    }
}

struct StatusReport {
    branch: RefName,
    pending: PendingState,
    changes: Vec<Change>,
    mounts: MountsReport,
    /// The tracks that are not up to date.
    tracks: Vec<TrackReport>,
    incidents: Vec<Incident>,
    runs: Vec<(RefName, Run)>,
}

impl StatusReport {
    fn read(cx: &CommandContext) -> Result<Self> {
        let work = cx.work()?;
        let pages = Scratch::new(cx.store());
        let pages_and_data = PreviewSink::new(cx.store());
        let scratch: &dyn Sink = if work.merging().is_some() { &pages_and_data } else { &pages };
        let pending = repo::pending_state(&work, scratch, cx.progress())?;
        let changes = pending_changes(&work, scratch, &pending)?;
        let branch = work.branch();
        let mounts = MountsReport::read(cx.host, cx.user.mount())?;
        let mut tracks = TrackReport::read_all(cx)?;
        tracks.retain(|track| track.status != TrackStatus::UpToDate);
        let incidents = repo::incidents(&cx.repo().branches);
        let runs = Runs(cx.store()).all()?;
        Ok(Self { branch, pending, changes, mounts, tracks, incidents, runs })
    }

    fn to_json(&self, cx: &CommandContext) -> Result<Value> {
        let PendingState { head, merging, unresolved, .. } = &self.pending;
        let head = head.as_ref().map(|head| read_revision_json(cx.history(), head)).transpose()?;
        let mut report = json!({
            "branch": self.branch,
            "head": head,
            "changes": self.changes.iter().map(change_json).collect::<Value>(),
            "merge": merging.as_ref().map(|merging| merge_json(merging, unresolved)),
            "tracks": self.tracks.iter().map(TrackReport::to_json).collect::<Value>(),
            "last_runs": runs_json(&self.runs),
            "incidents": incidents_json(&self.incidents),
        });
        set_bytes(&mut report, "repository", cx.store().dir().path().as_os_str().as_bytes());
        Ok(self.mounts.add_to_json(report))
    }

    fn print(&self, cx: &CommandContext) -> Result<()> {
        let console = &cx.console;
        let position = match &self.pending.head {
            Some(head) => format!(" at revision {} ({:.10})", head.number, head.id),
            None => ", with no revision yet".to_owned(),
        };
        console.line(format_args!("On branch {}{position}", self.branch))?;
        self.mounts.print(console)?;
        print_runs(console, &self.runs, &cx.user.zone())?;
        print_incidents(console, &self.incidents)?;
        if let Some(merging) = &self.pending.merging {
            print_merge(console, merging, &self.pending.unresolved)?;
        }
        if !self.tracks.is_empty() {
            console.line("Tracks to catch up on:")?;
        }
        for track in &self.tracks {
            console.line(format_args!("  {}", track.to_line(console)))?;
        }
        console.line(if self.changes.is_empty() {
            "No pending edits"
        } else {
            "Pending edits:"
        })?;
        for change in &self.changes {
            console.line(change_line(console, change))?;
        }
        Ok(())
    }
}

/// A directory that was added or removed is one change, whatever it holds.
fn pending_changes(
    work: &Work,
    source: &dyn Source,
    pending: &PendingState,
) -> Result<Vec<Change>> {
    let old = Some(pending.committed.clone());
    let new = Some(pending.root.clone());
    let mut changes = Vec::new();
    diff_trees(source, &TreePath::root(), old, new, &mut |change| {
        if is_worth_a_line(change) && !is_incidental(work, change)? {
            changes.push(change.clone());
        }
        Ok(is_dir(change.old.as_ref()) && is_dir(change.new.as_ref()))
    })?;
    Ok(changes)
}

fn is_dir(side: Option<&Entry>) -> bool {
    side.and_then(Entry::as_dir).is_some()
}

/// A directory whose contents changed has a new mtime as a matter of course.
fn is_worth_a_line(change: &Change) -> bool {
    let (Some(old), Some(new)) = (&change.old, &change.new) else { return true };
    old.content == new.content || Impact::between(Some(old), Some(new)) != Impact::Trivial
}

fn verb_and_colour(change: &Change) -> (&'static str, Colour) {
    match (&change.old, &change.new) {
        (None, _) => ("added", Colour::Green),
        (_, None) => ("removed", Colour::Red),
        (Some(old), Some(new)) if old.content == new.content => ("metadata", Colour::Yellow),
        _ => ("modified", Colour::Yellow),
    }
}

fn change_json(change: &Change) -> Value {
    let (verb, _) = verb_and_colour(change);
    with_path(json!({ "change": verb }), &change.path)
}

fn change_line(console: &Console, change: &Change) -> String {
    let (verb, colour) = verb_and_colour(change);
    let slash = if is_dir(change.new.as_ref().or(change.old.as_ref())) { "/" } else { "" };
    console.paint(colour, format_args!("  {verb:9}{}{slash}", change.path))
}
