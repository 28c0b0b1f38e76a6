//! Adding, marking and deleting a track, as a pending edit of the file that lists them.

use super::caller::Caller;
use super::open::Repo;
use crate::error::{Error, Result};
use crate::history::Revision;
use crate::object::{Entry, Owner, TreePath};
use crate::progress::Progress;
use crate::publish::{Track, TrackMark, TrackStatus, Tracks};
use crate::work::{BranchLock, stage};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TrackChange {
    /// A track that is there already keeps its mark.
    Add,
    /// Adds it if need be, and marks it with the target's committed version.
    MarkUpToDate,
    Delete,
}

/// Returns the track's mark and status afterwards, unless it has been deleted. A new file of
/// tracks belongs to `owner`.
pub(crate) fn edit_track(
    repo: &Repo,
    caller: &Caller,
    track: &Track,
    change: TrackChange,
    owner: Owner,
) -> Result<Option<(Option<TrackMark>, TrackStatus)>> {
    let progress = caller.progress;
    let work = repo.work_of(caller.mount)?;
    let lock = BranchLock::take(&work);
    let head = lock.head()?;
    let staged = stage(&lock, progress)?;
    let mut tracks = Tracks::pending(&work)?;
    if let Some(flaw) = tracks.flaw.take() {
        return Err(flaw);
    }
    require_unignored(repo, &tracks, &staged)?;

    let before = tracks.marks.get(track).copied();
    if change == TrackChange::Delete {
        if tracks.marks.remove(track).is_none() {
            return Err(Error::not_found(format!(
                "{} does not follow {}",
                track.path, track.target
            ))
            .with_hint("`revfs track` lists the tracks"));
        }
    } else {
        require_two_files(repo, &staged, track)?;
        let mark = match change {
            TrackChange::MarkUpToDate => {
                Some(target_version(repo, track, head.as_ref(), progress)?)
            }
            _ => before.flatten(),
        };
        tracks.marks.insert(track.clone(), mark);
    }
    let after = tracks.marks.get(track).copied();
    if after != before {
        tracks.save(&repo.history, &lock, &staged, owner, progress)?;
    }
    require_unignored(repo, &tracks, &stage(&lock, progress)?)?;
    drop(lock);

    let content = |root: &Entry| -> Result<_> {
        Ok(root.find(&*repo.store, &track.target)?.map(|entry| entry.content))
    };
    if change == TrackChange::MarkUpToDate && content(&staged)? != content(&work.committed())? {
        let target = &track.target;
        progress
            .warn(&format!("{target} has pending edits; once they are committed, mark it again"));
    }
    let Some(mark) = after else { return Ok(None) };
    Ok(Some((mark, track.status(mark, &repo.history, head.as_ref())?)))
}

fn target_version(
    repo: &Repo,
    track: &Track,
    head: Option<&Revision>,
    progress: &dyn Progress,
) -> Result<TrackMark> {
    if let Some(head) = head
        && let Some(version) = track.target_version(&repo.history, head, progress)?
    {
        return Ok(version);
    }
    Err(Error::not_found(format!(
        "{} has no committed version to be up to date with",
        track.target
    ))
    .with_hint("commit it with `revfs snapshot`"))
}

/// Fails unless a snapshot of `staged` would commit `tracks`.
fn require_unignored(repo: &Repo, tracks: &Tracks, staged: &Entry) -> Result<()> {
    if Tracks::stored(&*repo.store, staged)?.marks == tracks.marks {
        return Ok(());
    }
    Err(Error::failed(format!("{} is ignored, so it will not be committed", Tracks::FILE))
        .with_hint(format!("add the line `!{}` to .revfsignore", Tracks::FILE)))
}

fn require_two_files(repo: &Repo, root: &Entry, track: &Track) -> Result<()> {
    if track.path == track.target {
        return Err(Error::usage(format!("{} cannot follow itself", track.path)));
    }
    require_file(repo, root, &track.path)?;
    require_file(repo, root, &track.target)
}

fn require_file(repo: &Repo, root: &Entry, path: &TreePath) -> Result<()> {
    match root.find(&*repo.store, path)? {
        Some(entry) if entry.as_file().is_some() => Ok(()),
        Some(_) => Err(Error::failed(format!("{path} is not a regular file"))),
        None => Err(Error::not_found(format!("there is no file {path} in work/"))
            .with_hint("a track joins two files that exist and are not ignored")),
    }
}
