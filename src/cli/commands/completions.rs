use clap_complete::Shell;

use crate::cli::command::CliCommand;
use crate::cli::completion::{BASH_SCRIPT, FISH_SCRIPT, ZSH_SCRIPT};
use crate::cli::launcher::Launcher;
use crate::daemon::Exit;
use crate::error::Result;

/// Print the script with which a shell completes revfs commands
#[derive(clap::Args)]
pub(in crate::cli) struct Completions {
    /// The shell
    shell: Shell,
}

impl CliCommand for Completions {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let mut script = Vec::new();
        match self.shell {
            Shell::Bash => script.extend(BASH_SCRIPT.bytes()),
            Shell::Zsh => script.extend(ZSH_SCRIPT.bytes()),
            Shell::Fish => script.extend(FISH_SCRIPT.bytes()),
            // These know only the commands and the flags.
            other => clap_complete::generate(
                other,
                &mut (launcher.program.definition)(),
                "revfs",
                &mut script,
            ),
        }
        launcher.terminal.print(&script)?;
        Ok(Exit::Done)
    }
}
