//! How tracks are shown, for `track` and `status`.

use serde_json::Value;

use super::console::{Colour, Console};
use crate::cli::context::CommandContext;
use crate::error::Result;
use crate::progress::Progress;
use crate::publish::{Mark, Standing, Track, Tracks};

/// A track, and how it stands on the user's branch.
pub(in crate::cli) struct TrackReport {
    pub track: Track,
    pub mark: Option<Mark>,
    pub standing: Standing,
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
            let standing = track.standing(mark, cx.history(), head.as_ref())?;
            reports.push(Self { track, mark, standing });
        }
        Ok(reports)
    }

    pub fn to_json(&self) -> Value {
        let mut value = self.track.to_json(self.mark);
        value["state"] = self.state().replace(' ', "-").into();
        value
    }

    pub fn to_line(&self, console: &Console) -> String {
        let colour = match self.standing {
            Standing::UpToDate => Colour::Green,
            Standing::OutOfDate => Colour::Red,
            Standing::NeverMarked => Colour::Yellow,
        };
        let state = console.paint(colour, format!("{:14}", self.state()));
        format!("{state}{} follows {}", self.track.path, self.track.target)
    }

    fn state(&self) -> &'static str {
        match self.standing {
            Standing::UpToDate => "up to date",
            Standing::OutOfDate => "out of date",
            Standing::NeverMarked => "never marked",
        }
    }
}
