//! Files that follow other files. The list is a file in the tree, and so is versioned with it.

use std::collections::BTreeMap;

use bytes::Bytes;
use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{set_bytes, with_path};
use crate::error::{Error, Result};
use crate::history::{Follow, History, Revision, path_versions};
use crate::object::{
    Content, Entry, FileId, Kind, Name, Owner, Source, Time, TreePath, write_bytes,
};
use crate::progress::Progress;
use crate::text::{MAX_TYPED_FILE, decode_typed};
use crate::work::{BranchLock, NodeId, Work, ops, replace_tree};

/// The file at `path` follows the file at `target`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Track {
    pub path: TreePath,
    pub target: TreePath,
}

/// The version of a target that its follower was last up to date with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark {
    /// The time of the revision that made the version.
    pub time: Time,
    /// Times alone cannot tell versions apart: clocks differ, and Git counts whole seconds.
    content: FileId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    UpToDate,
    OutOfDate,
    NeverMarked,
}

#[derive(Default)]
pub(crate) struct Tracks {
    pub marks: BTreeMap<Track, Option<Mark>>,
    /// The first thing in the file that could not be read. The other lines still count.
    pub flaw: Option<Error>,
}

/// One line of the file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line {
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
        let file = root.find(source, &TreePath::parse(Self::FILE)?)?.and_then(|e| e.as_file());
        let bytes = file.map(|file| file.read(source, 0, MAX_TYPED_FILE + 1)).transpose()?;
        Ok(Self::parse(&bytes.unwrap_or_default()))
    }

    /// The tracks that `work/` has now.
    pub fn pending(work: &Work) -> Result<Self> {
        let Some((id, stat)) = ops::lookup(work, NodeId::ROOT, &Name::new(Self::FILE)?)? else {
            return Ok(Self::default());
        };
        let bytes = (stat.kind == Kind::File).then(|| ops::read(work, id, 0, MAX_TYPED_FILE + 1));
        work.release(id, 1);
        Ok(match bytes.transpose()? {
            Some(bytes) => Self::parse(&bytes),
            None => Self::flawed(Error::failed("it is not a regular file")),
        })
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
        for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()) {
            match parse_line(line) {
                Ok((track, mark)) => _ = tracks.marks.insert(track, mark),
                Err(error) => {
                    let error = error.during(format_args!("line {number} of {}", Self::FILE));
                    tracks.flaw.get_or_insert(error.with_hint("correct or delete that line"));
                }
            }
        }
        tracks
    }

    /// Makes these the tracks of `work/`, as a pending edit. `staged` is what `turn` last staged.
    pub fn save(
        &self,
        history: &History,
        turn: &BranchLock,
        staged: &Entry,
        owner: Owner,
    ) -> Result<()> {
        let text: String =
            self.marks.iter().map(|(track, mark)| format!("{}\n", track.to_json(*mark))).collect();
        if text.len() > MAX_TYPED_FILE {
            return Err(Error::failed(format!("{} would be larger than 4 MiB", Self::FILE)));
        }
        let (writer, name, now) = (history.store.writer(), Name::new(Self::FILE)?, Time::now());
        let dir = staged.as_dir().ok_or_else(|| Error::damage("the root is not a directory"))?;
        let mut file =
            Entry::new(Content::File(write_bytes(&writer, text.as_bytes())?), 0o644, now);
        file.attrs.owner = Some(owner);
        if let Some(old) = dir.get(&writer, name.as_bytes())? {
            if old.link.is_some() {
                return Err(Error::failed(format!("{} has several hard links", Self::FILE))
                    .with_hint("replace it with a copy of itself"));
            }
            file.attrs = crate::object::Attrs { mtime: now, ..old.attrs };
        }
        let dir = dir.edit(&writer, [(name, (!text.is_empty()).then_some(file))])?;
        let mut root = Entry { content: Content::Dir(dir), ..staged.clone() };
        root.attrs.mtime = now;
        writer.flush()?;
        replace_tree(turn, &root, |_| Ok(()))
    }
}

fn parse_line(line: &str) -> Result<(Track, Option<Mark>)> {
    let line: Line = serde_json::from_str(line).map_err(Error::failed)?;
    let path = |text: String, exact: Option<String>| {
        let exact = exact.map(hex::decode).transpose().map_err(Error::failed)?;
        TreePath::parse(exact.map_or_else(|| Bytes::from(text), Bytes::from))
    };
    let track = Track {
        path: path(line.path, line.path_hex)?,
        target: path(line.target, line.target_hex)?,
    };
    let mark = match (line.version_time, line.version_id) {
        (None, None) => None,
        (Some(time), Some(id)) => {
            let time = time.parse::<Timestamp>().map_err(Error::failed)?.into();
            Some(Mark { time, content: FileId(id.parse()?) })
        }
        _ => return Err(Error::failed("it needs both version_time and version_id, or neither")),
    };
    Ok((track, mark))
}

impl Track {
    pub fn to_json(&self, mark: Option<Mark>) -> Value {
        let version = json!({
            "version_time": mark.map(|mark| mark.time.timestamp().to_string()),
            "version_id": mark.map(|mark| mark.content.to_string()),
        });
        let mut value = with_path(version, &self.path);
        set_bytes(&mut value, "target", self.target.as_bytes());
        value
    }

    /// The version of the target in `head`, if it has one.
    pub fn target_version(
        &self,
        history: &History,
        head: &Revision,
        progress: &dyn Progress,
    ) -> Result<Option<Mark>> {
        let Some(content) = self.target_in(history, head)? else { return Ok(None) };
        let mut first = head.clone();
        while let Some(parent) = history.first_parent(&first)?
            && self.target_in(history, &parent)? == Some(content)
        {
            progress.advance(1)?;
            first = parent;
        }
        Ok(Some(Mark { time: first.time, content }))
    }

    /// How a follower with this mark stands on the branch whose newest revision is `head`.
    pub fn standing(
        &self,
        mark: Option<Mark>,
        history: &History,
        head: Option<&Revision>,
    ) -> Result<Standing> {
        let Some(mark) = mark else { return Ok(Standing::NeverMarked) };
        let Some(head) = head else { return Ok(Standing::OutOfDate) };
        let is_current = self.target_in(history, head)? == Some(mark.content)
            && !self.was_changed_and_put_back(mark, history, head)?;
        Ok(if is_current { Standing::UpToDate } else { Standing::OutOfDate })
    }

    fn was_changed_and_put_back(
        &self,
        mark: Mark,
        history: &History,
        head: &Revision,
    ) -> Result<bool> {
        let line = history.ancestry(head.number, Follow::FirstParents)?;
        let mut has_differed = false;
        for version in path_versions(history, &self.target, Some(&line))?.iter().rev() {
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
        Ok(file_id(history.root(revision)?.find(&*history.store, &self.target)?.as_ref()))
    }
}

fn file_id(entry: Option<&Entry>) -> Option<FileId> {
    Some(entry?.as_file()?.id)
}
