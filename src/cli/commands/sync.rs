use std::ffi::OsString;

use crate::cli::args::password::PasswordArgs;
use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::exchange::print_exchange;
use crate::cli::remotes::{IfMissing, open_session, this_device};
use crate::daemon::Exit;
use crate::error::{Context, Result};
use crate::remote::is_lazy;

/// Exchange revisions, branches and tags with a folder or an S3 bucket
#[derive(clap::Args)]
pub(in crate::cli) struct Sync {
    /// A folder, or s3://bucket/prefix
    remote: OsString,

    /// From now on, fetch contents from this remote only when they are read
    #[arg(long)]
    lazy: bool,

    #[command(flatten)]
    password: PasswordArgs,
}

impl CliCommand for Sync {
    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        // To a lazy clone, a missing folder is far more likely an unplugged disk than a new remote.
        let if_missing = if self.lazy || is_lazy(cx.store().dir()) {
            IfMissing::Fail
        } else {
            IfMissing::Create
        };
        let session = open_session(cx, &self.remote, &self.password, if_missing)?;
        let remote = self.remote.display();
        let done = session.sync(self.lazy).context(|| format!("cannot sync with {remote}"))?;
        if session.is_new() {
            cx.console.tell(format_args!("Started a new remote at {remote}"))?;
        }
        print_exchange(&cx.console, &done, || this_device(cx))?;
        Ok(Exit::Done)
    }
}
