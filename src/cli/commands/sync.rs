use std::ffi::OsString;

use super::Command;
use crate::cli::Context;
use crate::cli::remotes::PasswordArgs;
use crate::daemon::Exit;
use crate::error::{Context as _, Result};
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

impl Command for Sync {
    fn run(&self, cx: &Context) -> Result<Exit> {
        // To a lazy clone, a missing folder is far more likely an unplugged disk than a new remote.
        let may_create = !self.lazy && !is_lazy(cx.store().dir());
        let session = cx.session(&self.remote, &self.password, may_create)?;
        let exchanged = session
            .sync(self.lazy)
            .context(|| format!("cannot sync with {}", self.remote.display()))?;
        if session.is_new() {
            cx.tell(format_args!("Started a new remote at {}", self.remote.display()))?;
        }
        cx.report_exchange(&exchanged)?;
        Ok(Exit::Done)
    }
}
