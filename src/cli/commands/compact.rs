use indicatif::{HumanBytes, HumanCount};
use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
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

impl CliCommand for Compact {
    /// In a daemon, so that snapshots and mounts need not wait for it.
    fn hosting(&self) -> Hosting {
        if self.dry_run { Hosting::Inspecting } else { Hosting::Daemon }
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let compacted = repo::compact(cx.repo(), self.mode(), cx.progress())?;
        let collected = compacted.collected;
        let report = json!({
            "dry_run": self.dry_run,
            "removed_objects": collected.garbage_objects,
            "repacked_objects": collected.repacked_objects,
            "size_before": compacted.size_before,
            "size_after": compacted.size_after,
        });
        let removed = HumanCount(collected.garbage_objects as u64);
        let repacked = HumanCount(collected.repacked_objects as u64);
        let before = HumanBytes(compacted.size_before);
        let summary = if self.dry_run {
            let garbage = HumanBytes(collected.garbage_bytes);
            format!(
                "Would remove {removed} objects, about {garbage} of {before}, and repack {repacked}"
            )
        } else {
            let after = HumanBytes(compacted.size_after);
            format!("Removed {removed} objects and repacked {repacked}: {before} is now {after}")
        };
        cx.console.report(&report, || summary)?;
        match collected.unreadable {
            Some(error) => Err(error.during("some objects were left where they are")),
            None => Ok(Exit::Done),
        }
    }
}

impl Compact {
    fn mode(&self) -> CompactMode {
        if self.dry_run {
            CompactMode::DryRun
        } else if self.scrub {
            CompactMode::Scrub
        } else {
            CompactMode::Usual
        }
    }
}
