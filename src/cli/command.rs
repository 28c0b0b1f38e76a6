//! What a command is.
//!
//! [`CliCommand::start`] runs in the user's process, and [`CliCommand::run`] in the one that has
//! the repository open, which may be a daemon. The command line is parsed anew for `run`, and no
//! other state passes from one part to the other.

use super::context::CommandContext;
use super::launcher::Launcher;
use crate::daemon::{Exit, Hosting};
use crate::error::{Error, Result};

pub(super) trait CliCommand {
    /// Where the second part runs if there is no daemon, which also says whether it writes.
    fn hosting(&self) -> Hosting {
        Hosting::Here
    }

    /// Whether a repository of an older format is upgraded before the command runs.
    fn upgrades_first(&self) -> bool {
        self.hosting() == Hosting::Here
    }

    /// Whether its output goes through a pager, on a terminal.
    fn is_paged(&self) -> bool {
        false
    }

    /// The part that runs in the user's process. For most commands it only finds the repository.
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        launcher.dispatch(launcher.find_repo()?, self.hosting())
    }

    /// The part that runs where the repository is open. A command that needs none has no such part.
    ///
    /// This process's standard streams, environment and current directory may not be the user's.
    /// Those are reached through the context.
    fn run(&self, _: &CommandContext) -> Result<Exit> {
        Err(Error::usage("this command does not run in a repository"))
    }
}
