//! One JSON object that describes a revision: its documents, files, history and tracks.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::Write;

use serde::Serialize;

use super::Tracks;
use crate::error::{Error, Result};
use crate::history::{History, Revision, diff_trees, walk_tree};
use crate::object::{Content, Entry, Kind, Source, TreePath, quote};

/// A larger document is listed among the other files.
const MAX_DOCUMENT: u64 = 16 << 20;

/// What happened to a file, and when, in nanoseconds since 1970.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Event {
    Created(i128),
    Updated(i128),
    Deleted(i128),
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Merged {
    last_merged_on: Option<i128>,
}

/// Writes the digest, holding one document in memory at a time.
pub(crate) fn write_digest(
    history: &History,
    revision: &Revision,
    out: &mut dyn Write,
) -> Result<()> {
    let (source, root) = (&*history.store, history.root(revision)?);
    let mut other_files = Vec::new();
    out.write_all(b"{\n")?;
    walk_tree(source, &TreePath::root(), root.clone(), &mut |path, entry| {
        if let Some(text) = document_text(source, path, entry)? {
            write_member(out, &key(path), &text, ",\n")?;
        } else if file_content(Some(entry)).is_some() {
            other_files.push(key(path));
        }
        Ok(true)
    })?;
    other_files.sort_unstable();
    write_member(out, "other-files", &other_files, ",\n")?;
    write_member(out, "history", &events(history, revision)?, ",\n")?;
    write_member(out, "tracks", &tracks(source, &root)?, "\n}\n")
}

fn write_member(out: &mut dyn Write, key: &str, value: &impl Serialize, end: &str) -> Result<()> {
    serde_json::to_writer(&mut *out, key).map_err(Error::failed)?;
    out.write_all(b": ")?;
    serde_json::to_writer(&mut *out, value).map_err(Error::failed)?;
    Ok(out.write_all(end.as_bytes())?)
}

/// A path as it is. One that is not UTF-8 is quoted, and so is one that could pass for such.
fn key(path: &TreePath) -> String {
    let plain = str::from_utf8(path.as_bytes()).ok().filter(|text| !text.starts_with('"'));
    plain.map_or_else(|| quote(path.as_bytes()), Cow::from).into_owned()
}

fn document_text(source: &dyn Source, path: &TreePath, entry: &Entry) -> Result<Option<String>> {
    let is_document = [&b".md"[..], b".ftd"].iter().any(|end| path.as_bytes().ends_with(end));
    let Some(file) = entry.as_file().filter(|file| is_document && file.size <= MAX_DOCUMENT) else {
        return Ok(None);
    };
    Ok(String::from_utf8(file.read(source, 0, file.size as usize)?.into()).ok())
}

/// The content of anything that does not show as a directory.
fn file_content(entry: Option<&Entry>) -> Option<&Content> {
    entry.map(|entry| &entry.content).filter(|content| content.kind() != Kind::Dir)
}

/// Each file's events along the first parents of `revision`, newest first.
fn events(history: &History, revision: &Revision) -> Result<BTreeMap<String, Vec<Event>>> {
    let mut events = BTreeMap::<_, Vec<_>>::new();
    let mut next = Some((revision.clone(), history.root(revision)?));
    while let Some((revision, root)) = next {
        let with_root = |parent| history.root(&parent).map(|root| (parent, root));
        next = history.first_parent(&revision)?.map(with_root).transpose()?;
        let (before, time) =
            (next.as_ref().map(|(_, root)| root.clone()), revision.time.as_nanos());
        diff_trees(&*history.store, &TreePath::root(), before, Some(root), &mut |change| {
            let event = match (file_content(change.old.as_ref()), file_content(change.new.as_ref()))
            {
                (old, new) if old == new => return Ok(true),
                (None, _) => Event::Created(time),
                (_, None) => Event::Deleted(time),
                _ => Event::Updated(time),
            };
            events.entry(key(&change.path)).or_default().push(event);
            Ok(true)
        })?;
    }
    Ok(events)
}

/// A revision cannot be mended, so lines of its tracks that make no sense are passed over.
fn tracks(source: &dyn Source, root: &Entry) -> Result<BTreeMap<String, BTreeMap<String, Merged>>> {
    let mut tracks = BTreeMap::<_, BTreeMap<_, _>>::new();
    for (track, mark) in Tracks::stored(source, root)?.marks {
        let merged = Merged { last_merged_on: mark.map(|mark| mark.time.as_nanos()) };
        tracks.entry(key(&track.path)).or_default().insert(key(&track.target), merged);
    }
    Ok(tracks)
}
