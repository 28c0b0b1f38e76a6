use indicatif::{HumanBytes, HumanCount};
use serde_json::json;

use super::Command;
use crate::cli::{Context, Launcher};
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::repo::{self, CompactMode};

/// Remove the data that nothing needs, and pack the rest tightly
#[derive(clap::Args)]
pub(in crate::cli) struct Compact {
    /// Say what would be removed, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// Rewrite every file that holds removed data, however little, as happens after a purge
    #[arg(long, conflicts_with = "dry_run")]
    scrub: bool,
}

impl Command for Compact {
    /// In a daemon, so that snapshots and mounts need not wait for it.
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        launcher.dispatch(launcher.target()?, Hosting::Daemon)
    }

    fn run(&self, cx: &Context) -> Result<Exit> {
        let mode = match (self.dry_run, self.scrub) {
            (true, _) => CompactMode::DryRun,
            (false, true) => CompactMode::Scrub,
            (false, false) => CompactMode::Usual,
        };
        let compacted = repo::compact(cx.repo(), mode, cx)?;
        let (done, before, after) =
            (compacted.collected, compacted.size_before, compacted.size_after);
        let report = json!({
            "dry_run": self.dry_run,
            "removed_objects": done.garbage_objects,
            "repacked_objects": done.repacked_objects,
            "size_before": before,
            "size_after": after,
        });
        cx.report(&report, || {
            let [removed, repacked] = [done.garbage_objects, done.repacked_objects].map(|n| HumanCount(n as u64));
            let [before, after, garbage] = [before, after, done.garbage_bytes].map(HumanBytes);
            if self.dry_run {
                format!("Would remove {removed} objects, about {garbage} of {before}, and repack {repacked}")
            } else {
                format!("Removed {removed} objects and repacked {repacked}: {before} is now {after}")
            }
        })?;
        done.unreadable.map_or(Ok(Exit::Done), |error| {
            Err(error.during("some objects were left where they are"))
        })
    }
}
