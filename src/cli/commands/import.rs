use std::fs::File;
use std::io::{BufRead, BufReader, IsTerminal};
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;
use serde_json::json;

use super::Command;
use crate::cli::report::counted;
use crate::cli::{Context, Launcher};
use crate::daemon::{Exit, Hosting};
use crate::error::{Context as _, Error, Result};
use crate::git::stream::{import_fossil, import_stream};
use crate::git::{GitRepository, ImportOptions, ImportReport, import_git};
use crate::paths::path_to;
use crate::progress::Progress;
use crate::repo::{self};

const READ_BUFFER_BYTES: usize = 1 << 20;

/// Add the history of a Git or Fossil repository, or of a fast-import stream
///
/// Run again, it adds only what is new. A branch that has diverged or has pending edits is left as
/// it is, and the source's arrives as imported/NAME.
#[derive(clap::Args)]
pub(in crate::cli) struct Import {
    /// A Git repository, a Fossil repository file, a file that holds a stream, or - for standard input
    source: PathBuf,

    /// Import remote-tracking branches too, with names such as origin/main
    #[arg(long)]
    remotes: bool,
}

impl Command for Import {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let target = launcher.target()?;
        if !self.is_stdin() {
            let hint = "copy it elsewhere, or pipe `git fast-export --all` into `revfs import -`";
            target.require_outside(&self.source, hint).context(|| self.action())?;
        } else if std::io::stdin().is_terminal() {
            return Err(Error::usage("standard input is a terminal, not a stream")
                .with_hint("try `git fast-export --all | revfs import -`"));
        }
        launcher.dispatch(target, Hosting::Here)
    }

    fn run(&self, cx: &Context) -> Result<Exit> {
        let had_branches = cx.history().branches("").next().is_some();
        let source = if self.is_stdin() { cx.stdin()? } else { self.open(cx)? };
        let report = self.import(cx, &source).context(|| self.action())?;
        for moved in report.branches.iter().chain(&report.tags) {
            if let Some(why) = &moved.renamed_because {
                cx.warn(&format!("{} arrives as {}: {why}", moved.source, moved.name));
            }
        }
        if let Some(head) = report.head.as_ref().filter(|_| !had_branches) {
            let occasion = format!("switching to {head}");
            cx.rescuing(&occasion, |rescue| {
                repo::adopt_branch(cx.repo(), &cx.caller(), head, rescue)
            })?;
        }
        let ImportReport { revisions, branches, tags, .. } = report;
        let current = cx.branch()?;
        let value = json!({ "revisions": revisions, "branches": branches, "tags": tags, "current_branch": current });
        let text = match (revisions, branches.len() as u64, tags.len() as u64) {
            (0, 0, 0) => "Nothing new to import".to_owned(),
            (_, branches, tags) => {
                format!("Imported {}; on branch {current}", summary(revisions, branches, tags))
            }
        };
        cx.report(&value, || text)?;
        Ok(Exit::Done)
    }
}

impl Import {
    fn is_stdin(&self) -> bool {
        self.source == Path::new("-")
    }

    fn action(&self) -> String {
        let source = if self.is_stdin() { Path::new("standard input") } else { &self.source };
        format!("cannot import {}", source.display())
    }

    fn open(&self, cx: &Context) -> Result<File> {
        cx.open(&self.source, OFlag::O_RDONLY).map_err(|error| {
            error.with_hint(
                "name a repository on this machine; fetch a remote one with `git clone --mirror`",
            )
        })
    }

    fn import(&self, cx: &Context, source: &File) -> Result<ImportReport> {
        let options = ImportOptions { remotes: self.remotes };
        if source.metadata()?.is_dir() {
            return import_git(
                &cx.repo().branches,
                &GitRepository::open(&path_to(source))?,
                options,
                cx,
            );
        }
        let mut stream = BufReader::with_capacity(READ_BUFFER_BYTES, source);
        match stream.fill_buf()? {
            [] => Err(Error::failed("it is empty")
                .with_hint("check the command that was to write the stream")),
            start if start.starts_with(b"SQLite format 3\0") => {
                import_fossil(&cx.repo().branches, &path_to(source), cx.env("PATH"), cx)
            }
            _ => import_stream(&cx.repo().branches, &mut stream, options, cx),
        }
    }
}

/// As in `7 revisions, 1 branch and 2 tags`.
pub(super) fn summary(revisions: u64, branches: u64, tags: u64) -> String {
    let branches = format!("{branches} branch{}", if branches == 1 { "" } else { "es" });
    format!("{}, {branches} and {}", counted(revisions, "revision"), counted(tags, "tag"))
}
