use std::path::{Path, PathBuf};

use crate::cli::command::CliCommand;
use crate::cli::context::CommandContext;
use crate::cli::output::console::Console;
use crate::cli::output::tracks::TrackReport;
use crate::daemon::{Exit, Hosting};
use crate::error::Result;
use crate::publish;
use crate::repo::{self, TrackChange};

/// Record that one file follows another, as a translation does; with no arguments, list the tracks
///
/// Tracks are kept in work/.revfstracks, which the next snapshot commits. `status` lists those
/// whose targets have moved on.
#[derive(clap::Args)]
pub(in crate::cli) struct Track {
    /// The file that follows
    #[arg(requires = "target")]
    path: Option<PathBuf>,

    /// The file that it follows
    #[arg(long, value_name = "PATH", requires = "path")]
    target: Option<PathBuf>,

    /// Mark it as up to date with the target's newest committed version
    #[arg(long, requires = "path")]
    up_to_date: bool,

    /// Stop following the target
    #[arg(short, long, requires = "path", conflicts_with = "up_to_date")]
    delete: bool,
}

impl CliCommand for Track {
    fn hosting(&self) -> Hosting {
        if self.path.is_some() { Hosting::Here } else { Hosting::Inspecting }
    }

    fn run(&self, cx: &CommandContext) -> Result<Exit> {
        if let (Some(path), Some(target)) = (&self.path, &self.target) {
            self.edit(cx, path, target)?;
        } else {
            for report in TrackReport::read_all(cx)? {
                print(&cx.console, &report)?;
            }
        }
        Ok(Exit::Done)
    }
}

impl Track {
    fn edit(&self, cx: &CommandContext, path: &Path, target: &Path) -> Result<()> {
        let track = publish::Track { path: cx.tree_path(path)?, target: cx.tree_path(target)? };
        let change = if self.delete {
            TrackChange::Delete
        } else if self.up_to_date {
            TrackChange::MarkUpToDate
        } else {
            TrackChange::Add
        };
        let edited = repo::edit_track(cx.repo(), &cx.caller(), &track, change, cx.user.owner())?;
        if let Some((mark, status)) = edited {
            print(&cx.console, &TrackReport { track, mark, status })?;
        }
        Ok(())
    }
}

fn print(console: &Console, report: &TrackReport) -> Result<()> {
    console.report(&report.to_json(), || report.to_line(console))
}
