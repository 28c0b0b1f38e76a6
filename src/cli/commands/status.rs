use serde_json::{Value, json};

use super::Command;
use super::track::TrackReport;
use crate::cli::Context;
use crate::cli::conflicts::merge_json;
use crate::cli::report::{Colour, revision_json, set_bytes, with_path};
use crate::daemon::{Exit, Mount};
use crate::error::Result;
use crate::history::{Change, Impact, diff_trees};
use crate::object::{Entry, Scratch, TreePath};
use crate::repo::{self, Mounted, PendingState};

/// Show the branch, its mounts, and the edits that a snapshot would commit
#[derive(clap::Args)]
pub(in crate::cli) struct Status {}

impl Command for Status {
    fn run(&self, cx: &Context) -> Result<Exit> {
        // What stops this command may well have stopped timed snapshots, and that must show.
        self.report(cx).inspect_err(|_| {
            let mounts = cx.host.mounts();
            _ = if cx.json {
                let mounts: Value = mounts.iter().map(|mount| mount_json(mount)).collect();
                cx.line(json!({ "mounts": mounts }))
            } else {
                mounts.iter().try_for_each(|mount| describe_mount(cx, mount))
            };
        })
    }
}

impl Status {
    fn report(&self, cx: &Context) -> Result<Exit> {
        let (work, scratch) = (cx.work()?, Scratch::new(cx.store()));
        let PendingState { head, committed, root, merging, unresolved } =
            repo::pending_state(&work, &scratch, cx)?;
        let unresolved: Vec<_> = unresolved.iter().collect();
        let mut changes = Vec::new();
        diff_trees(&scratch, &TreePath::root(), Some(committed), Some(root), &mut |change| {
            let dirs =
                [&change.old, &change.new].map(|entry| entry.as_ref().and_then(Entry::as_dir));
            changes.extend(is_worth_a_line(change).then(|| change.clone()));
            Ok(dirs.iter().all(Option::is_some))
        })?;

        let (branch, mounts) = (work.branch(), cx.host.mounts());
        let tracks = cx.tracks_behind()?;
        if cx.json {
            let commit =
                |head| cx.history().commit(head).map(|commit| revision_json(head, &commit));
            let change =
                |change: &Change| with_path(json!({ "change": verb(change).0 }), &change.path);
            let mut report = json!({
                "branch": branch,
                "head": head.as_ref().map(commit).transpose()?,
                "changes": changes.iter().map(change).collect::<Value>(),
                "merge": merging.as_ref().map(|merging| merge_json(merging, &unresolved)),
                "tracks": tracks.iter().map(TrackReport::to_json).collect::<Value>(),
                "mounts": mounts.iter().map(|mount| mount_json(mount)).collect::<Value>(),
                "daemon_pid": (!mounts.is_empty()).then(std::process::id),
            });
            set_bytes(
                &mut report,
                "repository",
                cx.store().dir().path().as_os_str().as_encoded_bytes(),
            );
            return cx.line(report).map(|()| Exit::Done);
        }

        match head {
            Some(head) => cx.line(format_args!(
                "On branch {branch} at revision {} ({:.10})",
                head.number, head.id
            ))?,
            None => cx.line(format_args!("On branch {branch}, with no revision yet"))?,
        }
        mounts.iter().try_for_each(|mount| describe_mount(cx, mount))?;
        if !mounts.is_empty() {
            let log = cx.store().dir().path().join("daemon.log");
            cx.line(format_args!("Daemon {} logs to {}", std::process::id(), log.display()))?;
        }
        merging.iter().try_for_each(|merging| cx.describe_merge(merging, &unresolved))?;
        if !tracks.is_empty() {
            cx.line("Tracks to catch up on:")?;
            tracks.iter().try_for_each(|track| cx.line(format_args!("  {}", track.to_line(cx))))?;
        }
        cx.line(if changes.is_empty() { "No pending edits" } else { "Pending edits:" })?;
        for change in &changes {
            let (verb, colour) = verb(change);
            let is_dir =
                change.new.as_ref().or(change.old.as_ref()).and_then(Entry::as_dir).is_some();
            let line = format!("  {verb:9}{}{}", change.path, if is_dir { "/" } else { "" });
            cx.line(cx.paint(colour, line))?;
        }
        Ok(Exit::Done)
    }
}

/// A directory whose contents changed has a new mtime as a matter of course.
fn is_worth_a_line(change: &Change) -> bool {
    let (Some(old), Some(new)) = (&change.old, &change.new) else { return true };
    old.content == new.content || Impact::between(Some(old), Some(new)) != Impact::Trivial
}

fn verb(change: &Change) -> (&'static str, Colour) {
    match (&change.old, &change.new) {
        (None, _) => ("added", Colour::Green),
        (_, None) => ("removed", Colour::Red),
        (Some(old), Some(new)) if old.content == new.content => ("metadata", Colour::Yellow),
        _ => ("modified", Colour::Yellow),
    }
}

fn mount_json(mount: &Mount) -> Value {
    let failure = mount.failure.lock().clone();
    let mut value = json!({
        "branch": mount.work().branch(),
        "read_only": mount.plan.options.read_only,
        "failure": failure.map(|(time, error)| json!({ "time": time.timestamp().to_string(), "error": error.to_string() })),
    });
    set_bytes(&mut value, "path", mount.plan.point.as_os_str().as_encoded_bytes());
    value
}

fn describe_mount(cx: &Context, mount: &Mount) -> Result<()> {
    let access = if mount.plan.options.read_only { ", read-only" } else { "" };
    let point = crate::object::quote(mount.plan.point.as_os_str().as_encoded_bytes());
    cx.line(format_args!("Mounted at {point} ({}{access})", mount.work().branch()))?;
    let Some((time, error)) = mount.failure.lock().clone() else { return Ok(()) };
    cx.line(cx.paint(
        Colour::Red,
        format_args!("  Its snapshot at {:.0} failed: {error}", time.timestamp()),
    ))
}
