use std::ffi::OsString;

use indicatif::HumanBytes;

use super::Command;
use crate::cli::Context;
use crate::cli::remotes::PasswordArgs;
use crate::daemon::Exit;
use crate::error::Result;

/// Remove from a remote what this repository has forgotten or purged, and merge small packs
#[derive(clap::Args)]
pub(in crate::cli) struct Prune {
    /// A folder, or s3://bucket/prefix
    remote: OsString,

    /// Say what would be rewritten, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// Also delete packs that are damaged, cut short or waiting for others
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    password: PasswordArgs,
}

impl Command for Prune {
    fn run(&self, cx: &Context) -> Result<Exit> {
        let pruned =
            cx.session(&self.remote, &self.password, false)?.prune(self.dry_run, self.force)?;
        let report = serde_json::json!({
            "dry_run": self.dry_run,
            "packs_removed": pruned.packs_removed,
            "bytes_removed": pruned.bytes_removed,
            "bytes_sent": pruned.bytes_sent,
        });
        cx.report(&report, || {
            let packs = format!(
                "{} of the packs ({})",
                pruned.packs_removed,
                HumanBytes(pruned.bytes_removed)
            );
            match pruned.packs_removed {
                0 => "Nothing to prune".to_owned(),
                _ if self.dry_run => format!("Would replace {packs}"),
                _ => format!("Replaced {packs} with {}", HumanBytes(pruned.bytes_sent)),
            }
        })?;
        Ok(Exit::Done)
    }
}
