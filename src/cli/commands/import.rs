use std::fs::File;
use std::io::{BufRead, BufReader, IsTerminal};
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;
use serde_json::json;

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::launcher::Launcher;
use crate::cli::output::text::counted_history;
use crate::cli::rescue::{TouchArgs, with_rescue};
use crate::cli::user::User;
use crate::daemon::{Exit, Hosting};
use crate::error::{Context, Error, Result};
use crate::git::stream::{import_fossil, import_stream};
use crate::git::{BUNDLE_MAGICS, GitImporter, ImportOptions, ImportReport};
use crate::paths::path_to;
use crate::progress::Progress;
use crate::repo::{self, CompactMode};

const READ_BUFFER_BYTES: usize = 1 << 20;
/// A Fossil repository is an SQLite database, and each of those begins like this.
const SQLITE_MAGIC: &[u8] = b"SQLite format 3\0";

/// Add the history of a Git or Fossil repository, or of a fast-import stream
///
/// Run again, it adds only what is new. A branch that has diverged or has pending edits is left as
/// it is, and the source's arrives as imported/NAME.
#[derive(clap::Args)]
pub(in crate::cli) struct Import {
    /// A Git repository or bundle, a Fossil repository file, a file that holds a stream, or - for standard input
    source: PathBuf,

    /// Import remote-tracking branches too, with names such as origin/main
    #[arg(long)]
    remotes: bool,
}

impl CliCommand for Import {
    fn start(&self, launcher: &Launcher) -> Result<Exit> {
        let repo = launcher.find_repo()?;
        if !self.is_stdin() {
            let hint = "copy it elsewhere, or pipe `git fast-export --all` into `revfs import -`";
            repo.require_outside(&self.source, hint).context(|| self.action())?;
        } else if std::io::stdin().is_terminal() {
            return Err(Error::usage("standard input is a terminal, not a stream")
                .with_hint("try `git fast-export --all | revfs import -`"));
        }
        launcher.dispatch(repo, Hosting::Here)
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        let is_first_import = cx.history().branches("").next().is_none();
        let source = cx.detach_input(self.open_source(&cx.user)?)?;
        let report = self.import(cx, &source).context(|| self.action())?;
        for moved in report.branches.iter().chain(&report.tags) {
            if let Some(why) = &moved.renamed_because {
                cx.console.warn(&format!("{} arrives as {}: {why}", moved.source, moved.name));
            }
        }
        if is_first_import && let Some(head) = &report.head {
            with_rescue(cx, &format!("switching to {head}"), &TouchArgs::NEVER, |rescue| {
                repo::adopt_branch(cx.repo(), &cx.caller(), head, rescue)
            })?;
        }
        if is_first_import && report.revisions > 0 {
            // It puts the versions of each file together. The import is whole without that.
            if let Err(error) = repo::compact(cx.repo(), CompactMode::Usual, cx.progress()) {
                cx.console.warn(&format!("the history is imported, but `compact` failed: {error}"));
            }
        }
        print_report(cx, &report)?;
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

    fn open_source(&self, user: &User) -> Result<File> {
        if self.is_stdin() {
            return user.stdin();
        }
        let hint =
            "name a repository on this machine; fetch a remote one with `git clone --mirror`";
        user.open(&self.source, OFlag::O_RDONLY).map_err(|error| error.with_hint(hint))
    }

    /// Imports the source as what it looks like: a Git repository or bundle, a Fossil repository, or a stream.
    fn import(&self, cx: &CommandContext, source: &File) -> Result<ImportReport> {
        let branches = &cx.repo().branches;
        let options = ImportOptions { remotes: self.remotes };
        let search_path = cx.user.env("PATH");
        let git = GitImporter { branches, options, search_path, progress: cx.progress() };
        if source.metadata()?.is_dir() {
            return git.import_dir(&path_to(source));
        }
        let mut stream = BufReader::with_capacity(READ_BUFFER_BYTES, source);
        let start = stream.fill_buf()?;
        if start.is_empty() {
            return Err(Error::failed("it is empty")
                .with_hint("check the command that was to write the stream"));
        }
        let is_fossil = start.starts_with(SQLITE_MAGIC);
        let is_bundle = BUNDLE_MAGICS.iter().any(|magic| start.starts_with(magic));
        if (is_fossil || is_bundle) && !source.metadata()?.is_file() {
            return Err(Error::failed(
                "a Git bundle or a Fossil repository cannot come through a pipe",
            )
            .with_hint("save it, and name the file"));
        }
        if is_fossil {
            return import_fossil(branches, &path_to(source), search_path, cx.progress());
        }
        if is_bundle {
            return git.import_bundle(&path_to(source));
        }
        import_stream(branches, &mut stream, options, cx.progress())
    }
}

fn print_report(cx: &CommandContext, report: &ImportReport) -> Result<()> {
    let ImportReport { revisions, branches, tags, .. } = report;
    let current = cx.branch()?;
    let value = json!({
        "revisions": revisions,
        "branches": branches,
        "tags": tags,
        "current_branch": current,
    });
    cx.console.report(&value, || {
        if *revisions == 0 && branches.is_empty() && tags.is_empty() {
            return "Nothing new to import".to_owned();
        }
        let imported = counted_history(*revisions, branches.len() as u64, tags.len() as u64);
        format!("Imported {imported}; on branch {current}")
    })
}
