use std::io::{BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use super::Command;
use super::import::summary;
use crate::cli::{Context, Launcher};
use crate::daemon::{Exit, Hosting};
use crate::error::{Context as _, Error, Result};
use crate::git::stream::{Encodings, export_stream};
use crate::git::{ExportReport, export_git};
use crate::paths::path_to;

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

impl Command for Export {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let target = launcher.target()?;
        match &self.git {
            Some(dir) => {
                target.require_outside(dir, "choose another directory").context(|| action(dir))?
            }
            None if launcher.json => {
                return Err(Error::usage("a stream cannot be written as JSON"));
            }
            None if std::io::stdout().is_terminal() => {
                return Err(Error::usage("a stream is binary, and standard output is a terminal")
                    .with_hint(
                        "pipe it into `git fast-import` or `fossil import --git`, or into a file",
                    ));
            }
            None => {}
        }
        launcher.dispatch(target, Hosting::Here)
    }

    fn run(&self, cx: &Context) -> Result<Exit> {
        match &self.git {
            Some(dir) => to_git(cx, dir)?,
            None => {
                let encodings = if self.keep_encodings { Encodings::Keep } else { Encodings::Drop };
                let mut out = BufWriter::with_capacity(256 << 10, cx);
                export_stream(cx.history(), &cx.branch()?, encodings, &mut out, cx)?;
                out.flush()?;
            }
        }
        Ok(Exit::Done)
    }
}

fn to_git(cx: &Context, dir: &Path) -> Result<()> {
    let handle = cx.open_dir(dir, true)?;
    let report =
        export_git(cx.history(), &cx.branch()?, &path_to(&handle), cx).context(|| action(dir))?;
    let ExportReport { commits, branches, tags, refused, .. } = &report;
    cx.report(&report, || format!("Exported {}", summary(*commits, *branches, *tags)))?;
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
