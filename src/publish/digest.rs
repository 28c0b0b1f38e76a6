//! One JSON object that describes a revision: its documents, files, history and tracks.

use std::collections::BTreeMap;
use std::io::Write;

use serde::Serialize;

use super::tracks::Tracks;
use crate::error::{Error, Result};
use crate::history::{Change, History, Revision, diff_trees, walk_tree};
use crate::object::{Content, Entry, Kind, Source, Time, TreePath, quote};

/// A larger document is listed among the other files.
const MAX_DOCUMENT_BYTES: u64 = 16 << 20;

/// What happened to a file, and when, in nanoseconds since 1970.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum FileEvent {
    Created(i128),
    Updated(i128),
    Deleted(i128),
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct DigestMark {
    /// In nanoseconds since 1970. `None` if the track has never been marked.
    last_merged_on: Option<i128>,
}

/// Writes the digest, holding one document in memory at a time.
pub(crate) fn write_digest(
    history: &History,
    revision: &Revision,
    out: &mut dyn Write,
) -> Result<()> {
    let source = &*history.store;
    let root = history.root(revision)?;
    let mut other_files = Vec::new();
    out.write_all(b"{\n")?;
    walk_tree(source, &TreePath::root(), root.clone(), &mut |path, entry| {
        if let Some(text) = document_text(source, path, entry)? {
            write_member(out, &path_key(path), &text, ",\n")?;
        } else if file_content(Some(entry)).is_some() {
            other_files.push(path_key(path));
        }
        Ok(true)
    })?;
    other_files.sort_unstable();
    write_member(out, "other-files", &other_files, ",\n")?;
    write_member(out, "history", &file_events(history, revision)?, ",\n")?;
    write_member(out, "tracks", &tracks(source, &root)?, "\n}\n")
}

/// Writes one member of the outer object, and then `end`.
fn write_member(out: &mut dyn Write, key: &str, value: &impl Serialize, end: &str) -> Result<()> {
    serde_json::to_writer(&mut *out, key).map_err(Error::failed)?;
    out.write_all(b": ")?;
    serde_json::to_writer(&mut *out, value).map_err(Error::failed)?;
    Ok(out.write_all(end.as_bytes())?)
}

/// A path as it is. One that is not UTF-8 is quoted, and so is one that could pass for such.
fn path_key(path: &TreePath) -> String {
    match str::from_utf8(path.as_bytes()) {
        Ok(text) if !text.starts_with('"') => text.to_owned(),
        _ => quote(path.as_bytes()).into_owned(),
    }
}

/// The text of a Markdown or FTD file.
fn document_text(source: &dyn Source, path: &TreePath, entry: &Entry) -> Result<Option<String>> {
    let is_document = path.as_bytes().ends_with(b".md") || path.as_bytes().ends_with(b".ftd");
    let Some(file) = entry.as_file().filter(|file| is_document && file.size <= MAX_DOCUMENT_BYTES)
    else {
        return Ok(None);
    };
    let bytes = file.read(source, 0, file.size as usize)?;
    // One that is not UTF-8 is listed among the other files.
    Ok(String::from_utf8(bytes.into()).ok())
}

/// The content of anything that does not show as a directory.
fn file_content(entry: Option<&Entry>) -> Option<&Content> {
    entry.map(|entry| &entry.content).filter(|content| content.kind() != Kind::Dir)
}

/// Each file's events along the first parents of `revision`, newest first.
fn file_events(history: &History, revision: &Revision) -> Result<BTreeMap<String, Vec<FileEvent>>> {
    let mut events = BTreeMap::<_, Vec<_>>::new();
    let mut revision = revision.clone();
    let mut root = history.root(&revision)?;
    loop {
        let parent = history.first_parent(&revision)?;
        let parent_root = parent.as_ref().map(|parent| history.root(parent)).transpose()?;
        let before = parent_root.clone();
        diff_trees(&*history.store, &TreePath::root(), before, Some(root), &mut |change| {
            if let Some(event) = event_of(change, revision.time) {
                events.entry(path_key(&change.path)).or_default().push(event);
            }
            Ok(true)
        })?;
        let (Some(parent), Some(parent_root)) = (parent, parent_root) else { return Ok(events) };
        revision = parent;
        root = parent_root;
    }
}

/// `None` for a directory, and for a file whose content has not changed.
fn event_of(change: &Change, time: Time) -> Option<FileEvent> {
    let nanos = time.as_nanos();
    match (file_content(change.old.as_ref()), file_content(change.new.as_ref())) {
        (old, new) if old == new => None,
        (None, _) => Some(FileEvent::Created(nanos)),
        (_, None) => Some(FileEvent::Deleted(nanos)),
        _ => Some(FileEvent::Updated(nanos)),
    }
}

/// The marks, by follower and then by target.
///
/// A revision cannot be mended, so lines of its tracks that make no sense are passed over.
fn tracks(
    source: &dyn Source,
    root: &Entry,
) -> Result<BTreeMap<String, BTreeMap<String, DigestMark>>> {
    let mut tracks = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (track, mark) in Tracks::stored(source, root)?.marks {
        let mark = DigestMark { last_merged_on: mark.map(|mark| mark.time.as_nanos()) };
        tracks.entry(path_key(&track.path)).or_default().insert(path_key(&track.target), mark);
    }
    Ok(tracks)
}
