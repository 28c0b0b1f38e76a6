use std::ffi::OsString;

use super::clone::UNFINISHED_FILE;
use crate::cli::args::password::PasswordArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::exchange::print_exchange;
use crate::cli::remotes::{IfMissing, open_session_as, remote_or_default};
use crate::daemon::Exit;
use crate::error::{Context, Result};
use crate::remote::{SyncOptions, is_lazy};

/// Exchange revisions, branches and tags with a folder, an S3 bucket or an SFTP server
#[derive(clap::Args)]
pub(in crate::cli) struct Sync {
    /// A folder, s3://bucket/prefix or sftp://host/path [default: the setting `remote`]
    remote: Option<OsString>,

    /// From now on, keep contents on this remote, and fetch them only when they are read
    #[arg(long)]
    lazy: bool,

    /// Start the remote, although one that was used before is now missing or empty there
    #[arg(long)]
    create: bool,

    /// Take revisions even if some of their contents are lost from the remote
    #[arg(long)]
    partial: bool,

    /// From now on, take nothing from this remote, so that hosts can share it without holding each
    /// other's data
    #[arg(long, conflicts_with_all = ["lazy", "partial"])]
    send_only: bool,

    /// Undo --send-only
    #[arg(long, conflicts_with = "send_only")]
    receive: bool,

    #[command(flatten)]
    password: PasswordArgs,
}

impl CliCommand for Sync {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let remote = remote_or_default(cx, self.remote.as_ref())?;
        let if_missing = if self.create {
            IfMissing::Create
        } else if is_lazy(cx.store().dir()) {
            // To a lazy clone, that is far more likely an unplugged disk than a new remote.
            IfMissing::Fail
        } else {
            IfMissing::CreateIfUnknown
        };
        let password = self.password.read(&cx.user)?;
        let session = open_session_as(cx, &remote, password.as_ref(), if_missing, self.send_only)?;
        let is_new = session.is_new();
        let is_encrypted = session.is_encrypted();
        let remote = remote.display();
        let options = SyncOptions {
            is_lazy: self.lazy,
            is_partial: self.partial,
            creates: self.create,
            is_send_only: (self.send_only || self.receive).then_some(self.send_only),
        };
        let done = session.sync(options).context(|| format!("cannot sync with {remote}"))?;
        cx.store().dir().remove(UNFINISHED_FILE)?;
        if is_new {
            let secrecy = match is_encrypted {
                true => "It is encrypted, and nothing in it can be read without the password",
                false => "It is not encrypted, since no password was given",
            };
            cx.console.tell(format_args!("Started a new remote at {remote}. {secrecy}"))?;
        }
        // A mistake in the settings is for the commands that need them to report.
        let setting = cx.repo().config().ok().and_then(|config| config.remote);
        if let Some(other) = setting.filter(|other| self.lazy && *other != remote.to_string()) {
            cx.progress().warn(&format!(
                "the setting `remote` in config.toml is {other}, which `revfs sync` goes on using"
            ));
        }
        print_exchange(cx, &done)
    }
}
