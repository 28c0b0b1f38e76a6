//! The two ways into a command, one for each of its parts, and the way out to an exit status.

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use super::child::raise_open_file_limit;
use super::commands::Commands;
use super::context::CommandContext;
use super::habits::{explain, with_count_spelled_out};
use super::help::with_help;
use super::launcher::{Launcher, Program};
use super::mount_helper::{MOUNT_FAILURE, MountHelper};
use super::output::text::printable;
use crate::daemon::{Client, Exit, Host, Invocation};
use crate::error::{Error, ErrorKind, Result};

// The exit statuses that `Exit` does not have.
const SUCCESS: u8 = 0;
const FAILURE: u8 = 1;
const BAD_USAGE: u8 = 2;

/// Every revision of a repository, as a directory
#[derive(Parser)]
#[command(name = "revfs", version)]
struct Cli {
    /// A repository, or any path in one of its mounts [default: the current directory]
    #[arg(
        short = 'R',
        long = "repo",
        id = "global-repo",
        value_name = "PATH",
        env = "REVFS_REPO",
        hide_env_values = true,
        global = true
    )]
    repo: Option<OsString>,

    /// Print JSON: one object, or one object a line for a list
    #[arg(long, global = true)]
    json: bool,

    /// Send no output through a pager
    #[arg(long, global = true)]
    no_pager: bool,

    #[command(subcommand)]
    command: Commands,
}

/// Runs the `revfs` command line with this process's arguments, and returns its exit status.
///
/// Mounting starts the current executable again as the daemon, so `main` should do nothing else.
pub fn run_cli() -> ExitCode {
    raise_open_file_limit();
    let args: Vec<OsString> = std::env::args_os().collect();
    let status = if MountHelper::is_called(&args, Commands::has_subcommand) {
        start_for_mount(MountHelper::parse_from(args))
    } else {
        start_command(args)
    };
    ExitCode::from(status)
}

/// Mounts on behalf of mount(8), and returns the exit status that it expects.
fn start_for_mount(helper: MountHelper) -> u8 {
    if helper.fake {
        return SUCCESS;
    }
    match start_command(helper.into_command_line()) {
        SUCCESS => SUCCESS,
        _ => MOUNT_FAILURE,
    }
}

/// All the commands and their arguments, with their help.
pub(super) fn definition() -> clap::Command {
    with_help(Cli::command())
}

/// Runs a command line in the user's process, and returns the exit status.
fn start_command(args: Vec<OsString>) -> u8 {
    let args = with_count_spelled_out(args);
    let parsed = definition().try_get_matches_from(&args).and_then(|it| Cli::from_arg_matches(&it));
    let cli = match parsed {
        Ok(cli) => cli,
        Err(error) => {
            return explain(&args, &error).map_or_else(|| error.exit(), |it| report_failure(&it));
        }
    };
    let program = Program { handler: run_command, definition };
    let launcher = Launcher::new(program, args, cli.repo, cli.json);
    let command = cli.command.get();
    if command.is_paged() && !cli.no_pager && !cli.json {
        launcher.terminal.use_pager();
    }
    let outcome = command.start(&launcher);
    // Any progress bar or pager must be gone before an error is printed.
    match launcher.terminal.finish().and(outcome) {
        Ok(exit) => exit as u8,
        Err(error) => report_failure(&error),
    }
}

/// Runs a command in the process that has the repository open.
fn run_command(host: &Arc<Host>, invocation: &Invocation, client: &dyn Client) -> Result<Exit> {
    // The user's process has accepted these arguments, but it may be of another release.
    let cli = Cli::try_parse_from(&invocation.args).map_err(|error| {
        let text = error.to_string();
        Error::usage(text.lines().next().unwrap_or_default().trim_start_matches("error: "))
    })?;
    let cx = CommandContext::new(host, invocation, client, cli.json);
    let command = cli.command.get();
    if command.upgrades_first() {
        cx.repo().try_upgrade(cx.progress())?;
    }
    let outcome = command.run(&cx);
    // What a command printed before it failed is shown too, and its own error comes first.
    let flushed = cx.console.flush();
    let exit = outcome?;
    flushed?;
    Ok(exit)
}

/// The one place that prints an error. Returns the exit status.
fn report_failure(error: &Error) -> u8 {
    let status = match error.kind() {
        // The reader has seen enough, as in `revfs log | head`.
        ErrorKind::Abandoned => return SUCCESS,
        ErrorKind::Usage => BAD_USAGE,
        ErrorKind::Damage => Exit::Damaged as u8,
        ErrorKind::Conflicts => Exit::Conflicts as u8,
        ErrorKind::Failed
        | ErrorKind::InUse
        | ErrorKind::NotFound
        | ErrorKind::PendingEdits
        | ErrorKind::Os(_) => FAILURE,
    };
    let mut text = format!("error: {error}\n");
    if let Some(hint) = error.hint() {
        text += &format!("hint: {hint}\n");
    }
    // If standard error is closed, the status is all that can be said.
    _ = std::io::stderr().write_all(printable(text.as_bytes()).as_bytes());
    status
}
