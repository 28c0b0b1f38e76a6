//! The command line: arguments in, text or JSON out. One file in `commands/` for each command.

mod browsing;
mod changes;
mod commands;
mod conflicts;
mod context;
mod diffstat;
mod launcher;
mod mount_helper;
mod mount_options;
mod problems;
mod refs;
mod remotes;
mod report;
mod rescue;
mod terminal;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{Parser, Subcommand};

use self::commands::Commands;
use self::context::Context;
use self::launcher::Launcher;
use self::mount_helper::{MOUNT_FAILURE, MountHelper};
use crate::daemon::{Client, Exit, Host, Invocation};
use crate::error::{Error, ErrorKind, Result};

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

    #[command(subcommand)]
    command: Commands,
}

/// Runs the `revfs` command line with this process's arguments, and returns its exit status.
///
/// Mounting starts the current executable again as the daemon, so `main` should do nothing else.
pub fn run_cli() -> ExitCode {
    let args: Vec<OsString> = std::env::args_os().collect();
    let is_command = |word: &OsString| word.to_str().is_some_and(Commands::has_subcommand);
    ExitCode::from(match MountHelper::recognize(&args, is_command) {
        None => start(args),
        Some(helper) if helper.fake => 0,
        Some(helper) => match start(helper.into_command_line()) {
            0 => 0,
            _ => MOUNT_FAILURE,
        },
    })
}

/// Runs a command line in the user's process, and returns the exit status.
fn start(args: Vec<OsString>) -> u8 {
    let cli = Cli::parse_from(&args);
    let launcher = Launcher::new(args, cli.repo, cli.json);
    let outcome = cli.command.get().start(&launcher);
    drop(launcher);
    outcome.map_or_else(|error| report_failure(&error), |exit| exit as u8)
}

/// Runs a command in the process that has the repository open.
fn handle(host: &Arc<Host>, invocation: &Invocation, client: &dyn Client) -> Result<Exit> {
    let cli = Cli::try_parse_from(&invocation.args).map_err(|error| {
        let text = error.to_string();
        Error::usage(text.lines().next().unwrap_or_default().trim_start_matches("error: "))
    })?;
    let context = Context::new(host, invocation, client, cli.json);
    let outcome = cli.command.get().run(&context);
    let flushed = context.flush();
    outcome.and_then(|exit| flushed.map(|()| exit))
}

/// The one place that prints an error. Returns the exit status.
fn report_failure(error: &Error) -> u8 {
    let status = match error.kind() {
        ErrorKind::Abandoned => return 0,
        ErrorKind::Usage => 2,
        ErrorKind::Damage => Exit::Damaged as u8,
        ErrorKind::Conflicts => Exit::Conflicts as u8,
        ErrorKind::Failed
        | ErrorKind::InUse
        | ErrorKind::NotFound
        | ErrorKind::PendingEdits
        | ErrorKind::Os(_) => 1,
    };
    let hint = error.hint().map(|hint| format!("hint: {hint}\n")).unwrap_or_default();
    _ = write!(
        std::io::stderr(),
        "{}",
        report::printable(format!("error: {error}\n{hint}").as_bytes())
    );
    status
}
