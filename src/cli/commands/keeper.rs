use std::path::PathBuf;

use crate::cli::command::CliCommand;
use crate::cli::launcher::Launcher;
use crate::daemon::{Exit, be_keeper};
use crate::error::Result;

/// Hold a repository's mounts, and run its daemons; `revfs mount` starts this
#[derive(clap::Args)]
#[command(hide = true)]
pub(in crate::cli) struct Keeper {
    /// It is here for `ps`
    _repo: PathBuf,
}

impl CliCommand for Keeper {
    fn start(&self, _: &Launcher) -> Result<Exit> {
        be_keeper()?;
        Ok(Exit::Done)
    }
}
