use std::ffi::OsString;

use indicatif::HumanBytes;
use serde_json::json;

use crate::cli::args::password::PasswordArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::text::counted;
use crate::cli::remotes::{IfMissing, open_session, remote_or_default, this_device};
use crate::daemon::Exit;
use crate::error::Result;
use crate::remote::{DeviceName, PruneOptions, Pruned};

/// Remove from a remote what this repository has forgotten or purged, and merge small packs
#[derive(clap::Args)]
pub(in crate::cli) struct Prune {
    /// A folder, s3://bucket/prefix or sftp://host/path [default: the setting `remote`]
    remote: Option<OsString>,

    /// Say what would be rewritten, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,

    /// Go on although files are missing or damaged, and replace those packs
    #[arg(long)]
    force: bool,

    /// Rewrite every pack that holds anything forgotten, as is done after a purge
    #[arg(long)]
    scrub: bool,

    #[command(flatten)]
    password: PasswordArgs,
}

impl CliCommand for Prune {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let remote = remote_or_default(cx, self.remote.as_ref())?;
        let options =
            PruneOptions { is_dry_run: self.dry_run, force: self.force, scrubs: self.scrub };
        let pruned = open_session(cx, &remote, &self.password, IfMissing::Fail)?.prune(options)?;
        warn_of_what_stays(cx, &pruned, &this_device(cx)?);
        let report = json!({
            "dry_run": self.dry_run,
            "packs_removed": pruned.packs_removed,
            "bytes_removed": pruned.bytes_removed,
            "bytes_sent": pruned.bytes_sent,
            "kept_for": pruned.kept_for,
            "waiting_for": pruned.waiting_for,
            "bytes_waiting": pruned.bytes_waiting,
        });
        let size = HumanBytes(pruned.bytes_removed);
        let packs = format!("{} of the packs ({size})", pruned.packs_removed);
        cx.console.report(&report, || match pruned.packs_removed {
            0 if pruned.bytes_waiting > 0 => "Nothing can be deleted yet".to_owned(),
            0 => "Nothing to prune".to_owned(),
            _ if self.dry_run => format!("Would replace {packs}"),
            _ => format!("Replaced {packs} with {}", HumanBytes(pruned.bytes_sent)),
        })?;
        Ok(Exit::Done)
    }
}

fn warn_of_what_stays(cx: &CommandContext, pruned: &Pruned, own: &DeviceName) {
    for (device, count) in &pruned.kept_for {
        let revisions = counted(*count as u64, "revision");
        cx.progress().warn(&if device == own {
            format!(
                "{revisions} forgotten here must stay until a sync has sent the newer ones, since a \
                 branch or tag on the remote would otherwise have none; make room there"
            )
        } else {
            format!(
                "{revisions} forgotten here must stay for {device}, which names or has them; forget \
                 them there and sync, or if that device is lost, run `revfs device retire`"
            )
        });
    }
    for device in &pruned.waiting_for {
        cx.progress().warn(&format!(
            "{} will go at the first prune after {device} has synced, which is a lazy clone or uses \
             another copy of the folder; if it is lost, run `revfs device retire`",
            HumanBytes(pruned.bytes_waiting)
        ));
    }
}
