//! The flags of `verify --remote`, and what they do.

use std::ffi::{OsStr, OsString};

use super::password::PasswordArgs;
use crate::cli::context::CommandContext;
use crate::cli::output::remote_findings::print_remote_findings;
use crate::cli::remotes::{IfMissing, open_session};
use crate::daemon::Exit;
use crate::error::{Error, Result};

#[derive(clap::Args)]
pub(in crate::cli) struct RemoteCheckArgs {
    /// Check this remote by itself, in place of the repository
    #[arg(long, value_name = "REMOTE", conflicts_with_all = ["rebuild_indexes", "acknowledge", "repair_from"])]
    pub remote: Option<OsString>,

    /// Read only this share of its file data, as in 5%; all of its structure is checked
    #[arg(long, value_name = "SHARE", requires = "remote", value_parser = parse_share)]
    sample: Option<f64>,

    /// Mend the remote from its own second copies, and from this repository
    #[arg(long, requires = "remote")]
    pub repair: bool,
}

impl RemoteCheckArgs {
    pub fn run(
        &self,
        cx: &CommandContext,
        remote: &OsStr,
        password: &PasswordArgs,
    ) -> Result<Exit> {
        let session = open_session(cx, remote, password, IfMissing::Fail)?;
        let share = self.sample.unwrap_or(1.0);
        let (mended, found) =
            if self.repair { session.mend(share)? } else { (Vec::new(), session.verify(share)?) };
        let shown =
            print_remote_findings(&cx.console, &mended, &found).and_then(|()| cx.console.flush());
        if found.count() == 0 {
            return shown.map(|()| Exit::Done);
        }
        // A reader that stops early must not turn damage into success.
        _ = cx.console.tell(match self.repair {
            false => "hint: with --repair, a replica mends it; `revfs clone --partial` takes what is left",
            true => "hint: try --repair from another replica; or `revfs sync --partial`, forget the incomplete revisions and `prune --force`",
        });
        Ok(Exit::Damaged)
    }
}

/// From 0 to 1.
fn parse_share(text: &str) -> Result<f64> {
    let percent = text.strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
    let percent = percent.filter(|percent| (0.0..=100.0).contains(percent));
    percent
        .map(|percent| percent / 100.0)
        .ok_or_else(|| Error::usage("write it like 5%, from 0% to 100%"))
}
