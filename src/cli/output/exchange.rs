//! How the result of a sync, a clone or a bundle is shown.

use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::console::Console;
use super::text::counted;
use crate::error::Result;
use crate::history::RefKind;
use crate::progress::Progress;
use crate::remote::{DeviceName, RefUpdate, RefUpdateOutcome, SyncReport};

/// This many things that have not arrived are named.
const MAX_WARNINGS: usize = 5;

/// `device` is asked only for JSON.
pub(in crate::cli) fn print_exchange(
    console: &Console,
    done: &SyncReport,
    device: impl FnOnce() -> Result<DeviceName>,
) -> Result<()> {
    for what in done.waiting.iter().take(MAX_WARNINGS) {
        console.warn(what);
    }
    if !done.waiting.is_empty() {
        console.tell("hint: a later sync takes what has arrived by then")?;
    }
    if console.is_json() {
        return console.line(exchange_json(done, &device()?));
    }
    for update in &done.updates {
        console.line(update_line(update))?;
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
