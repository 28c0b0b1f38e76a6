//! How tracks are shown, for `track` and `status`.

use serde_json::Value;

use super::console::{Colour, Console};
use crate::cli::context::CommandContext;
use crate::error::Result;
use crate::progress::Progress;
use crate::publish::{Track, TrackMark, TrackStatus, Tracks};

/// A track, and how it stands on the user's branch.
pub(in crate::cli) struct TrackReport {
    pub track: Track,
    pub mark: Option<TrackMark>,
    pub status: TrackStatus,
}

impl TrackReport {
    /// The tracks of `work/`. A line that cannot be read draws a warning.
    pub fn read_all(cx: &CommandContext) -> Result<Vec<Self>> {
        let work = cx.work()?;
        let tracks = Tracks::pending(&work)?;
        let head = cx.history().head(&cx.branch()?)?;
        if let Some(flaw) = &tracks.flaw {
            cx.console.warn(&flaw.to_string());
        }
        let mut reports = Vec::new();
        for (track, mark) in tracks.marks {
            let status = track.status(mark, cx.history(), head.as_ref())?;
            reports.push(Self { track, mark, status });
        }
        Ok(reports)
    }

    pub fn to_json(&self) -> Value {
        let mut value = self.track.to_json(self.mark);
        value["state"] = self.state().replace(' ', "-").into();
        value
    }

    pub fn to_line(&self, console: &Console) -> String {
        let colour = match self.status {
            TrackStatus::UpToDate => Colour::Green,
            TrackStatus::OutOfDate => Colour::Red,
            TrackStatus::NeverMarked => Colour::Yellow,
        };
        let state = console.paint(colour, format!("{:14}", self.state()));
        format!("{state}{} follows {}", self.track.path, self.track.target)
    }

    fn state(&self) -> &'static str {
        match self.status {
            TrackStatus::UpToDate => "up to date",
            TrackStatus::OutOfDate => "out of date",
            TrackStatus::NeverMarked => "never marked",
        }
    }
}
