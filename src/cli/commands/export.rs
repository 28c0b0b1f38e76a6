use std::io::{BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::text::counted_history;
use crate::daemon::{Exit, Hosting};
use crate::error::{Context, Error, Result};
use crate::git::stream::{Encodings, FAILURE_MARK, export_stream};
use crate::git::{ExportReport, export_git};
use crate::paths::path_to;

const STREAM_BUFFER_BYTES: usize = 256 << 10;

/// Write every branch and tag out for Git or Fossil
///
/// Imported commits get their original ids. Whatever Git cannot hold is named in a warning.
#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("format").required(true)))]
pub(in crate::cli) struct Export {
    /// Make a bare Git repository in DIR, or bring the one that is there up to date
    #[arg(long, value_name = "DIR", group = "format")]
    git: Option<PathBuf>,

    /// Write a fast-import stream to standard output
    #[arg(long, group = "format")]
    stream: bool,

    /// Keep the ids of commits that declare an encoding, with a command that Fossil cannot read
    #[arg(long, conflicts_with = "git")]
    keep_encodings: bool,
}

impl CliCommand for Export {
    fn hosting(&self) -> Hosting {
        Hosting::Reading
    }

    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        if let Some(dir) = &self.git {
            let repo = launcher.find_repo()?;
            repo.require_outside(dir, "choose another directory").context(|| action(dir))?;
            return launcher.dispatch(repo, self.hosting());
        } else if launcher.is_json {
            return Err(Error::usage("a stream cannot be written as JSON"));
        } else if std::io::stdout().is_terminal() {
            let hint = "pipe it into `git fast-import` or `fossil import --git`, or into a file";
            return Err(Error::usage("a stream is binary, and standard output is a terminal")
                .with_hint(hint));
        }
        let outcome = launcher.find_repo().and_then(|repo| launcher.dispatch(repo, self.hosting()));
        if outcome.is_err() {
            // Even no output at all would pass for a stream. If this fails too, the reader has gone.
            _ = launcher.terminal.print(FAILURE_MARK);
        }
        outcome
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let encodings = if self.keep_encodings { Encodings::Keep } else { Encodings::Drop };
        match &self.git {
            Some(dir) => to_git(cx, dir)?,
            None => to_stream(cx, encodings)?,
        }
        Ok(Exit::Done)
    }
}

fn to_stream(cx: &CommandContext, encodings: Encodings) -> Result<()> {
    let mut out = BufWriter::with_capacity(STREAM_BUFFER_BYTES, &cx.console);
    export_stream(cx.history(), &cx.branch()?, encodings, &mut out, cx.progress())?;
    out.flush()?;
    Ok(())
}

fn to_git(cx: &CommandContext, dir: &Path) -> Result<()> {
    let handle = cx.user.open_or_create_dir(dir)?;
    let report = export_git(cx.history(), &cx.branch()?, &path_to(&handle), cx.progress())
        .context(|| action(dir))?;
    let ExportReport { commits, branches, tags, refused, .. } = &report;
    let exported = counted_history(*commits, *branches, *tags);
    cx.console.report(&report, || format!("Exported {exported}"))?;
    if refused.is_empty() {
        return Ok(());
    }
    let message = format!(
        "{} has its own history for {}, which was left as it is",
        dir.display(),
        refused.join(", ")
    );
    Err(Error::failed(message)
        .with_hint("delete those references there, or export to a new directory"))
}

fn action(dir: &Path) -> String {
    format!("cannot export to {}", dir.display())
}
