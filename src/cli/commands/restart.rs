use std::path::PathBuf;

use nix::fcntl::OFlag;
use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::daemon::{self, Exit, Hosting};
use crate::error::Result;

/// Hand the repository's mounts to a new daemon, run from this program
///
/// Programs that use the mounts notice only a pause. If the new daemon does not start, the old
/// program carries on.
#[derive(clap::Args)]
pub(in crate::cli) struct Restart {
    /// Do not wait for other commands, which then fail
    #[arg(long)]
    force: bool,

    /// The program, as the user's process reaches it
    #[arg(long, hide = true)]
    program: Option<PathBuf>,
}

impl CliCommand for Restart {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        // Another user's daemon may have only those files opened that the command line names.
        let own = self.program.is_none().then_some("/proc/self/exe");
        let args = launcher.args_with("--program", own);
        launcher.dispatch_with_args(launcher.find_repo()?, self.hosting(), args)
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let program = cx.user.open(&self.program.clone().unwrap_or_default(), OFlag::O_RDONLY)?;
        let Some(former_pid) = cx.user.former_daemon() else {
            daemon::restart(cx.host, &program, self.force, cx.user.client, cx.progress())?;
            return Ok(Exit::Done);
        };
        daemon::confirm_restart(cx.host, &program, former_pid)?;
        let pid = std::process::id();
        let version = env!("CARGO_PKG_VERSION");
        let report =
            json!({ "daemon_pid": pid, "version": version, "mounts": cx.host.mounts().len() });
        cx.console.report(&report, || format!("Daemon {pid} (revfs {version}) has taken over"))?;
        Ok(Exit::Done)
    }
}
