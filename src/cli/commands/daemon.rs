use std::path::PathBuf;

use super::Command;
use crate::cli::Launcher;
use crate::daemon::{Exit, be_daemon};
use crate::error::Result;

/// Serve a repository; `revfs mount` starts this
#[derive(clap::Args)]
#[command(hide = true)]
pub(in crate::cli) struct Daemon {
    repo: PathBuf,
}

impl Command for Daemon {
    fn start(&self, _: &Launcher) -> Result<Exit> {
        be_daemon(&self.repo, crate::cli::handle).map(|()| Exit::Done)
    }
}
