//! Files that follow other files. The list is a file in the tree, and so is versioned with it.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::json::{set_bytes, with_path};
use crate::error::{Error, Result};
use crate::history::{Follow, History, Revision, path_versions};
use crate::object::{
    Attrs, Content, Entry, FileId, Kind, Name, Owner, Source, Time, TreePath, write_bytes,
};
use crate::progress::Progress;
use crate::text::{MAX_TYPED_FILE, decode_typed};
use crate::work::{BranchLock, IfOpen, NodeId, Work, ops, replace_tree};

/// One byte more than is allowed, which shows that the file is too large.
const READ_LIMIT_BYTES: usize = MAX_TYPED_FILE + 1;

/// The file at `path` follows the file at `target`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Track {
    pub path: TreePath,
    pub target: TreePath,
}

/// The version of a target that its follower was last up to date with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TrackMark {
    /// The time of the revision that made the version.
    pub time: Time,
    /// Times alone cannot tell versions apart: clocks differ, and Git counts whole seconds.
    content: FileId,
}

/// Whether a follower's target has changed since it was marked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TrackStatus {
    UpToDate,
    OutOfDate,
    NeverMarked,
}

/// What the file says: one JSON object on each line.
#[derive(Default)]
pub(crate) struct Tracks {
    pub marks: BTreeMap<Track, Option<TrackMark>>,
    /// The first thing in the file that could not be read. The other lines still count.
    pub flaw: Option<Error>,
}

/// One line of the file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TrackLine {
    path: String,
    path_hex: Option<String>,
    target: String,
    target_hex: Option<String>,
    version_time: Option<String>,
    version_id: Option<String>,
}

impl Tracks {
    pub const FILE: &str = ".revfstracks";

    /// The tracks of a stored tree.
    pub fn stored(source: &dyn Source, root: &Entry) -> Result<Self> {
        let entry = root.find(source, &TreePath::parse(Self::FILE)?)?;
        let Some(file) = entry.and_then(|entry| entry.as_file()) else {
            return Ok(Self::default());
        };
        Ok(Self::parse(&file.read(source, 0, READ_LIMIT_BYTES)?))
    }

    /// The tracks that `work/` has now.
    pub fn pending(work: &Work) -> Result<Self> {
        let Some((id, stat)) = ops::lookup(work, NodeId::ROOT, &Name::new(Self::FILE)?)? else {
            return Ok(Self::default());
        };
        // The lookup took a reference to the node, which must go back on every path.
        if stat.kind != Kind::File {
            work.release(id, 1);
            return Ok(Self::flawed(Error::failed("it is not a regular file")));
        }
        let bytes = ops::read(work, id, 0, READ_LIMIT_BYTES);
        work.release(id, 1);
        Ok(Self::parse(&bytes?))
    }

    fn flawed(error: Error) -> Self {
        Self { marks: BTreeMap::new(), flaw: Some(error.during(Self::FILE)) }
    }

    fn parse(bytes: &[u8]) -> Self {
        let text = match decode_typed(bytes) {
            Ok(text) => text,
            Err(error) => return Self::flawed(error),
        };
        let mut tracks = Self::default();
        for (number, line) in (1..).zip(text.lines()) {
            if line.trim().is_empty() {
                continue;
            }
            match parse_line(line) {
                Ok((track, mark)) => {
                    tracks.marks.insert(track, mark);
                }
                Err(error) => {
                    let error = error.during(format_args!("line {number} of {}", Self::FILE));
                    tracks.flaw.get_or_insert(error.with_hint("correct or delete that line"));
                }
            }
        }
        tracks
    }

    /// Makes these the tracks of `work/`, as a pending edit. With none, the file is removed.
    ///
    /// `staged` is the root that was last staged under `lock`. `owner` is for a file that is new.
    pub fn save(
        &self,
        history: &History,
        lock: &BranchLock,
        staged: &Entry,
        owner: Owner,
        progress: &dyn Progress,
    ) -> Result<()> {
        let text: String =
            self.marks.iter().map(|(track, mark)| format!("{}\n", track.to_json(*mark))).collect();
        if text.len() > MAX_TYPED_FILE {
            return Err(Error::failed(format!("{} would be larger than 4 MiB", Self::FILE)));
        }
        let writer = history.store.writer();
        let name = Name::new(Self::FILE)?;
        let now = Time::now();
        let dir = staged.as_dir().ok_or_else(|| Error::damage("the root is not a directory"))?;
        let mut file =
            Entry::new(Content::File(write_bytes(&writer, text.as_bytes())?), 0o644, now);
        file.attrs.owner = Some(owner);
        if let Some(old) = dir.get(&writer, name.as_bytes())? {
            if old.link.is_some() {
                return Err(Error::failed(format!("{} has several hard links", Self::FILE))
                    .with_hint("replace it with a copy of itself"));
            }
            file.attrs = Attrs { mtime: now, ..old.attrs };
        }
        let new_entry = if text.is_empty() { None } else { Some(file) };
        let dir = dir.edit(&writer, [(name, new_entry)])?;
        let mut root = Entry { content: Content::Dir(dir), ..staged.clone() };
        root.attrs.mtime = now;
        writer.flush()?;
        replace_tree(lock, &root, IfOpen::Warn, progress, |_| Ok(()))
    }
}

fn parse_line(line: &str) -> Result<(Track, Option<TrackMark>)> {
    let line: TrackLine = serde_json::from_str(line).map_err(Error::failed)?;
    let track = Track {
        path: parse_path(line.path, line.path_hex)?,
        target: parse_path(line.target, line.target_hex)?,
    };
    let mark = match (line.version_time, line.version_id) {
        (None, None) => None,
        (Some(time), Some(id)) => {
            let time = time.parse::<Timestamp>().map_err(Error::failed)?.into();
            Some(TrackMark { time, content: FileId(id.parse()?) })
        }
        _ => return Err(Error::failed("it needs both version_time and version_id, or neither")),
    };
    Ok((track, mark))
}

/// A path that is not UTF-8 has its exact bytes in hex as well, and those count.
fn parse_path(text: String, exact: Option<String>) -> Result<TreePath> {
    match exact {
        Some(digits) => TreePath::parse(hex::decode(digits).map_err(Error::failed)?),
        None => TreePath::parse(text),
    }
}

impl Track {
    /// Its line of the file.
    pub fn to_json(&self, mark: Option<TrackMark>) -> Value {
        let version = json!({
            "version_time": mark.map(|mark| mark.time.timestamp().to_string()),
            "version_id": mark.map(|mark| mark.content.to_string()),
        });
        let mut value = with_path(version, &self.path);
        set_bytes(&mut value, "target", self.target.as_bytes());
        value
    }

    /// The version of the target in `head`, if it has one. It is dated by the oldest of the first
    /// parents since which the content has stayed the same.
    pub fn target_version(
        &self,
        history: &History,
        head: &Revision,
        progress: &dyn Progress,
    ) -> Result<Option<TrackMark>> {
        let Some(content) = self.target_in(history, head)? else { return Ok(None) };
        let mut first = head.clone();
        while let Some(parent) = history.first_parent(&first)?
            && self.target_in(history, &parent)? == Some(content)
        {
            progress.advance(1)?;
            first = parent;
        }
        Ok(Some(TrackMark { time: first.time, content }))
    }

    /// How a follower with this mark stands on the branch whose newest revision is `head`.
    pub fn status(
        &self,
        mark: Option<TrackMark>,
        history: &History,
        head: Option<&Revision>,
    ) -> Result<TrackStatus> {
        let Some(mark) = mark else { return Ok(TrackStatus::NeverMarked) };
        let Some(head) = head else { return Ok(TrackStatus::OutOfDate) };
        let is_current = self.target_in(history, head)? == Some(mark.content)
            && !self.was_changed_and_put_back(mark, history, head)?;
        Ok(if is_current { TrackStatus::UpToDate } else { TrackStatus::OutOfDate })
    }

    /// Whether the target has had other content since the marked version, along first parents.
    fn was_changed_and_put_back(
        &self,
        mark: TrackMark,
        history: &History,
        head: &Revision,
    ) -> Result<bool> {
        let first_parents = history.ancestry(head.number, Follow::FirstParents)?;
        let mut has_differed = false;
        for version in path_versions(history, &self.target, Some(&first_parents))?.iter().rev() {
            if file_id(version.entry.as_ref()) != Some(mark.content) {
                has_differed = true;
            } else if history.revision(version.revision)?.time == mark.time {
                return Ok(has_differed);
            }
        }
        // The marked version came with a merge, or its revision has been forgotten.
        Ok(false)
    }

    fn target_in(&self, history: &History, revision: &Revision) -> Result<Option<FileId>> {
        let entry = history.root(revision)?.find(&*history.store, &self.target)?;
        Ok(file_id(entry.as_ref()))
    }
}

fn file_id(entry: Option<&Entry>) -> Option<FileId> {
    Some(entry?.as_file()?.id)
}
