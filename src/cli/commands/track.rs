use std::path::PathBuf;

use serde_json::Value;

use super::Command;
use crate::cli::Context;
use crate::cli::report::Colour;
use crate::daemon::Exit;
use crate::error::{Error, Result};
use crate::history::Revision;
use crate::object::{Entry, TreePath};
use crate::progress::Progress;
use crate::publish::{self, Mark, Standing, Tracks};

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
        let work = cx.work()?;
        let turn = work.turn();
        let (head, staged, mut tracks) = (turn.head()?, turn.stage(cx)?, Tracks::pending(&work)?);
        tracks.flaw.take().map_or(Ok(()), Err)?;
        require_unignored(cx, &tracks, &staged)?;
        let before = tracks.marks.get(&track).copied();
        let after = self.wanted(cx, &track, before, head.as_ref(), &staged)?;
        if after != before {
            tracks.marks.remove(&track);
            tracks.marks.extend(after.map(|mark| (track.clone(), mark)));
            tracks.save(cx.history(), &turn, &staged, cx.user())?;
        }
        require_unignored(cx, &tracks, &turn.stage(cx)?)?;
        drop(turn);
        let content = |root: &Entry| root.find(cx.store(), &track.target).map(|e| Some(e?.content));
        if self.up_to_date && content(&staged)? != content(&work.committed())? {
            let target = &track.target;
            cx.warn(&format!("{target} has pending edits; once they are committed, mark it again"));
        }
        let Some(mark) = after else { return Ok(()) };
        let standing = track.standing(mark, cx.history(), head.as_ref())?;
        let report = TrackReport { track, mark, standing };
        cx.report(&report.to_json(), || report.to_line(cx))
    }

    /// The track's mark after this command, or `None` if there is to be no such track.
    fn wanted(
        &self,
        cx: &Context,
        track: &publish::Track,
        before: Option<Option<Mark>>,
        head: Option<&Revision>,
        staged: &Entry,
    ) -> Result<Option<Option<Mark>>> {
        let publish::Track { path, target } = track;
        if self.delete {
            let unknown = Error::not_found(format!("{path} does not follow {target}"));
            return before.map(|_| None).ok_or(unknown.with_hint("`revfs track` lists the tracks"));
        }
        if path == target {
            return Err(Error::usage(format!("{path} cannot follow itself")));
        }
        [path, target].into_iter().try_for_each(|path| require_file(cx, staged, path))?;
        if !self.up_to_date {
            return Ok(Some(before.flatten()));
        }
        let version = head.map(|head| track.target_version(cx.history(), head, cx)).transpose()?;
        let version = version.flatten().ok_or_else(|| {
            Error::not_found(format!("{target} has no committed version to be up to date with"))
                .with_hint("commit it with `revfs snapshot`")
        })?;
        Ok(Some(Some(version)))
    }
}

/// Fails unless a snapshot of `staged` would commit `tracks`.
fn require_unignored(cx: &Context, tracks: &Tracks, staged: &Entry) -> Result<()> {
    if Tracks::stored(cx.store(), staged)?.marks == tracks.marks {
        return Ok(());
    }
    Err(Error::failed(format!("{} is ignored, so it will not be committed", Tracks::FILE))
        .with_hint(format!("add the line `!{}` to .revfsignore", Tracks::FILE)))
}

fn require_file(cx: &Context, root: &Entry, path: &TreePath) -> Result<()> {
    match root.find(cx.store(), path)? {
        Some(entry) if entry.as_file().is_some() => Ok(()),
        Some(_) => Err(Error::failed(format!("{path} is not a regular file"))),
        None => Err(Error::not_found(format!("there is no file {path} in work/"))
            .with_hint("a track joins two files that exist and are not ignored")),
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
