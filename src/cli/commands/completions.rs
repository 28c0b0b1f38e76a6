use crate::cli::command::CliCommand;
use crate::cli::launcher::Launcher;
use crate::daemon::Exit;
use crate::error::Result;

/// Print the script with which a shell completes revfs commands
#[derive(clap::Args)]
pub(in crate::cli) struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl CliCommand for Completions {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let mut revfs = (launcher.program.definition)();
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut revfs, "revfs", &mut script);
        launcher.terminal.print(&script)?;
        Ok(Exit::Done)
    }
}
