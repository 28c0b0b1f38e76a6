use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use crate::cli::child::exit_like;
use crate::cli::command::CliCommand;
use crate::cli::launcher::Launcher;
use crate::cli::trial::{Place, Trial};
use crate::daemon::{Call, Client, Exit};
use crate::error::{Error, Result};

// A shell's statuses for a command that it cannot start.
const NOT_EXECUTABLE: i32 = 126;
const NOT_FOUND: i32 = 127;

/// Run a command, and record its edits as one revision
///
/// It exits as the command did, and prints the revision's number and id last on standard error.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("forked").multiple(true))]
pub(in crate::cli) struct Run {
    /// Run it in a fork at the same path, and leave work/ alone. This is no security sandbox
    #[arg(long = "try", group = "forked")]
    is_try: bool,

    /// The same, on a copy of this revision
    #[arg(long, value_name = "REV", group = "forked")]
    at: Option<String>,

    /// Mount that fork as a fast one, as it is anyway if this mount is
    #[arg(long, requires = "forked")]
    fast: bool,

    /// The program and its arguments
    #[arg(value_name = "CMD", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl CliCommand for Run {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let is_forked = self.is_try || self.at.is_some();
        let fork = Place::Fork { at: self.at.as_deref(), is_fast: self.fast };
        let place = if is_forked { fork } else { Place::Work };
        let trial = Trial::begin(launcher, &self.command, place)?;
        let status = match trial.run() {
            Ok(status) => status,
            Err(error) => {
                let code =
                    if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { NOT_EXECUTABLE };
                let error =
                    Error::from(error).during(format!("cannot run {}", self.command[0].display()));
                launcher.terminal.perform(Call::Tell(format!("error: {error}")))?;
                ExitStatus::from_raw(code << 8)
            }
        };
        trial.end()?;
        exit_like(status)
    }
}
