//! How the result of a sync, a clone or a bundle is shown.

use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::findings::{affected_json, describe_affected, print_in_red};
use super::text::counted;
use crate::cli::context::CommandContext;
use crate::cli::remotes::this_device;
use crate::daemon::Exit;
use crate::error::Result;
use crate::history::RefKind;
use crate::progress::Progress;
use crate::remote::{DeviceName, RefUpdate, RefUpdateOutcome, SyncReport};
use crate::repo::{self, LostPaths};

/// This many things that have not arrived are named.
const MAX_WARNINGS: usize = 5;

/// Returns the exit status.
pub(in crate::cli) fn print_exchange(cx: &CommandContext, done: &SyncReport) -> Result<Exit> {
    let lost = if done.has_lost_any {
        repo::lost_paths(cx.repo(), cx.progress())?
    } else {
        LostPaths::new()
    };
    let shown = show(cx, done, &lost).and_then(|()| cx.console.flush());
    // A reader that stops early must not turn a loss into success.
    if done.has_lost_any || !done.sent_with_holes.is_empty() {
        return Ok(Exit::Damaged);
    }
    shown.map(|()| Exit::Done)
}

fn show(cx: &CommandContext, done: &SyncReport, lost: &LostPaths) -> Result<()> {
    let console = &cx.console;
    let named = if done.has_lost_any { usize::MAX } else { MAX_WARNINGS };
    for what in done.waiting.iter().take(named) {
        console.warn(what);
    }
    if !done.waiting.is_empty() {
        console.tell("hint: a later sync takes what has arrived by then; if nothing is being copied, run `revfs verify --remote`")?;
    }
    for number in &done.sent_with_holes {
        console.warn(&format!(
            "revision {number} is on the remote without some contents, which are lost here too; \
             `revfs repair` names them"
        ));
    }
    if console.is_json() {
        let mut report = exchange_json(done, &this_device(cx)?);
        report["lost"] =
            lost.iter().map(|(path, affected)| affected_json(path, affected)).collect();
        return console.line(report);
    }
    for update in &done.updates {
        console.line(update_line(update))?;
    }
    for (path, affected) in lost {
        print_in_red(console, &format!("lost: {path} in {}", describe_affected(affected)))?;
    }
    let received = revisions_and_size(done.revisions_received, done.bytes_received);
    let sent = revisions_and_size(done.revisions_sent, done.bytes_sent);
    console.line(format_args!("Received {received}, sent {sent}"))
}

/// As in `2 revisions (1.50 KiB)`.
pub(in crate::cli) fn revisions_and_size(revisions: usize, bytes: u64) -> String {
    format!("{} ({})", counted(revisions as u64, "revision"), HumanBytes(bytes))
}

pub(in crate::cli) fn exchange_json(done: &SyncReport, device: &DeviceName) -> Value {
    json!({
        "device": device,
        "revisions_received": done.revisions_received,
        "revisions_sent": done.revisions_sent,
        "bytes_received": done.bytes_received,
        "bytes_sent": done.bytes_sent,
        "updates": done.updates.iter().map(update_json).collect::<Value>(),
        "waiting": done.waiting,
    })
}

fn update_line(RefUpdate { kind, name, revision, outcome }: &RefUpdate) -> String {
    let remark = match (kind, outcome) {
        (_, RefUpdateOutcome::Created) => "new",
        (_, RefUpdateOutcome::FastForwarded) => "fast-forwarded",
        (RefKind::Tag, _) => "differs from the tag here",
        (_, RefUpdateOutcome::Diverged) => "diverged; ready for `revfs merge`",
        (_, RefUpdateOutcome::PendingEdits) => {
            "pending edits or open files are in the way; close, snapshot, then `revfs merge`"
        }
    };
    let folder = if *kind == RefKind::Branch { "branches" } else { "tags" };
    format!("{folder}/{name} -> revs/{} ({remark})", revision.number)
}

fn update_json(RefUpdate { kind, name, revision, outcome }: &RefUpdate) -> Value {
    json!({
        "kind": kind,
        "name": name,
        "number": revision.number,
        "id": revision.id.to_string(),
        "outcome": outcome,
    })
}
