use std::ffi::OsString;

use indicatif::HumanBytes;
use serde_json::json;

use crate::cli::args::password::PasswordArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::remotes::{IfMissing, open_session};
use crate::daemon::Exit;
use crate::error::Result;
use crate::remote::PruneOptions;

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

impl CliCommand for Prune {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let session = open_session(cx, &self.remote, &self.password, IfMissing::Fail)?;
        let pruned = session.prune(PruneOptions { is_dry_run: self.dry_run, force: self.force })?;
        // Other commands can use remotes again while the report waits for its reader.
        drop(session);
        let report = json!({
            "dry_run": self.dry_run,
            "packs_removed": pruned.packs_removed,
            "bytes_removed": pruned.bytes_removed,
            "bytes_sent": pruned.bytes_sent,
        });
        let size = HumanBytes(pruned.bytes_removed);
        let packs = format!("{} of the packs ({size})", pruned.packs_removed);
        cx.console.report(&report, || match pruned.packs_removed {
            0 => "Nothing to prune".to_owned(),
            _ if self.dry_run => format!("Would replace {packs}"),
            _ => format!("Replaced {packs} with {}", HumanBytes(pruned.bytes_sent)),
        })?;
        Ok(Exit::Done)
    }
}
