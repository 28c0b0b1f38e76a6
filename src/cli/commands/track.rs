use std::path::PathBuf;

use serde_json::Value;

use super::Command;
use crate::cli::Context;
use crate::cli::report::Colour;
use crate::daemon::Exit;
use crate::error::Result;
use crate::progress::Progress;
use crate::publish::{self, Mark, Standing, Tracks};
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

impl Command for Track {
    fn run(&self, cx: &Context) -> Result<Exit> {
        if let (Some(path), Some(target)) = (&self.path, &self.target) {
            let track = publish::Track { path: cx.tree_path(path)?, target: cx.tree_path(target)? };
            return self.edit(cx, track).map(|()| Exit::Done);
        }
        for report in cx.tracks()? {
            cx.report(&report.to_json(), || report.to_line(cx))?;
        }
        Ok(Exit::Done)
    }
}

impl Track {
    fn edit(&self, cx: &Context, track: publish::Track) -> Result<()> {
        let change = match (self.delete, self.up_to_date) {
            (true, _) => TrackChange::Delete,
            (false, true) => TrackChange::MarkUpToDate,
            (false, false) => TrackChange::Add,
        };
        let edited = repo::edit_track(cx.repo(), &cx.caller(), &track, change, cx.user())?;
        let Some((mark, standing)) = edited else { return Ok(()) };
        let report = TrackReport { track, mark, standing };
        cx.report(&report.to_json(), || report.to_line(cx))
    }
}

/// A track, and how it stands on the user's branch.
pub(super) struct TrackReport {
    track: publish::Track,
    mark: Option<Mark>,
    standing: Standing,
}

impl TrackReport {
    pub fn to_json(&self) -> Value {
        let mut value = self.track.to_json(self.mark);
        value["state"] = self.words().0.replace(' ', "-").into();
        value
    }

    pub fn to_line(&self, cx: &Context) -> String {
        let ((state, colour), track) = (self.words(), &self.track);
        format!(
            "{}{} follows {}",
            cx.paint(colour, format!("{state:14}")),
            track.path,
            track.target
        )
    }

    fn words(&self) -> (&'static str, Colour) {
        match self.standing {
            Standing::UpToDate => ("up to date", Colour::Green),
            Standing::OutOfDate => ("out of date", Colour::Red),
            Standing::NeverMarked => ("never marked", Colour::Yellow),
        }
    }
}

impl Context<'_> {
    /// The tracks that are not up to date.
    pub(super) fn tracks_behind(&self) -> Result<Vec<TrackReport>> {
        let is_behind = |report: &TrackReport| report.standing != Standing::UpToDate;
        Ok(self.tracks()?.into_iter().filter(is_behind).collect())
    }

    /// The tracks of `work/`. A line that cannot be read draws a warning.
    fn tracks(&self) -> Result<Vec<TrackReport>> {
        let (tracks, head) =
            (Tracks::pending(&*self.work()?)?, self.history().head(&self.branch()?)?);
        tracks.flaw.inspect(|flaw| self.warn(&flaw.to_string()));
        let report = |(track, mark): (publish::Track, _)| {
            let standing = track.standing(mark, self.history(), head.as_ref())?;
            Ok(TrackReport { track, mark, standing })
        };
        tracks.marks.into_iter().map(report).collect()
    }
}
