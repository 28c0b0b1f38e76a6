use clap::CommandFactory;

use super::Command;
use crate::cli::{Cli, Launcher};
use crate::daemon::Exit;
use crate::error::Result;

/// Print the script with which a shell completes revfs commands
#[derive(clap::Args)]
pub(in crate::cli) struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Command for Completions {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "revfs", &mut script);
        launcher.terminal.print(&script).map(|()| Exit::Done)
    }
}
