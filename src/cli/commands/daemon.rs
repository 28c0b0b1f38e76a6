use std::path::PathBuf;

use crate::cli::command::CliCommand;
use crate::cli::launcher::Launcher;
use crate::daemon::{Exit, be_daemon};
use crate::error::Result;

/// Serve a repository; its keeper starts this
#[derive(clap::Args)]
#[command(hide = true)]
pub(in crate::cli) struct Daemon {
    repo: PathBuf,
}

impl CliCommand for Daemon {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        be_daemon(&self.repo, launcher.program.handler)?;
        Ok(Exit::Done)
    }
}
