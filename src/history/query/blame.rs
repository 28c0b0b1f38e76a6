//! Which revision brought each line of a file.
//!
//! Lines are handed back from a version to those of its parents, the newest version first, for as long
//! as a parent has them too. The path index leads from one version to the next.

use std::collections::hash_map::Entry as MapEntry;
use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;
use imara_diff::{Algorithm, Diff, InternedInput};

use super::follow::renamed_between;
use super::paths::{PathVersion, path_versions};
use crate::error::{Error, Result};
use crate::history::patch::{MAX_TEXT_BYTES, looks_binary};
use crate::history::revision::RevNo;
use crate::history::tables::History;
use crate::object::{Entry, FileRef, TreePath};
use crate::progress::Progress;

const MAX_KEPT_TEXTS: usize = 8;

/// A file, with the origin of each of its lines.
pub(crate) struct Blame {
    text: Bytes,
    origins: Vec<LineOrigin>,
    /// For each line, an index of `origins`.
    origin_of_line: Vec<u32>,
}

/// A revision that brought some of the lines, and the path that the file had there.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LineOrigin {
    pub revision: RevNo,
    pub path: TreePath,
}

/// A version of the file. Its origin is where it was made, or a later revision that has it unchanged.
struct Version {
    origin: LineOrigin,
    file: FileRef,
}

/// A version that may have brought some of the lines.
struct Suspect {
    file: FileRef,
    /// If it has been read already.
    text: Option<Bytes>,
    lines: Vec<TracedLine>,
}

/// The indexes of one line, in some version and in the file that is blamed.
#[derive(Clone, Copy)]
struct TracedLine {
    here: u32,
    in_result: u32,
}

/// The revisions that gave a path an entry that none of their parents had.
#[derive(Default)]
struct Events {
    /// `None` where that is no regular file.
    files: BTreeMap<RevNo, Option<FileRef>>,
    /// `None` if several gave it the very same entry.
    makers: HashMap<Entry, Option<RevNo>>,
}

struct Tracer<'a> {
    history: &'a History,
    progress: &'a dyn Progress,
    /// For each path that has been met.
    events: HashMap<TreePath, Events>,
    suspects: BTreeMap<LineOrigin, Suspect>,
}

impl Blame {
    pub fn of(
        history: &History,
        revision: RevNo,
        path: &TreePath,
        progress: &dyn Progress,
    ) -> Result<Self> {
        let mut tracer =
            Tracer { history, progress, events: HashMap::new(), suspects: BTreeMap::new() };
        let Some(newest) = tracer.version_in(revision, path)? else {
            return Err(Error::not_found(format!(
                "revision {revision} has no regular file {path}"
            )));
        };
        let text = tracer.read(newest.file)?.filter(|text| !looks_binary(text));
        let text = text.ok_or_else(|| Error::usage(format!("{path} is binary, or over 16 MiB")))?;
        let count = lines_of(&text).count() as u32;
        let lines = Vec::from_iter((0..count).map(|here| TracedLine { here, in_result: here }));
        tracer.suspect(newest, Some(text.clone()), lines);

        let mut blame = Self { text, origins: Vec::new(), origin_of_line: vec![0; count as usize] };
        while let Some((origin, suspect)) = tracer.suspects.pop_last() {
            let own_lines = tracer.hand_back(&origin, suspect)?;
            for line in &own_lines {
                blame.origin_of_line[line.in_result as usize] = blame.origins.len() as u32;
            }
            if !own_lines.is_empty() {
                blame.origins.push(origin);
            }
            progress.advance(1)?;
        }
        Ok(blame)
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }

    /// Each has brought at least one line.
    pub fn origins(&self) -> &[LineOrigin] {
        &self.origins
    }

    /// Each line without its newline, and the index of its origin.
    pub fn lines(&self) -> impl Iterator<Item = (&[u8], usize)> {
        let texts = lines_of(&self.text).map(|line| line.strip_suffix(b"\n").unwrap_or(line));
        texts.zip(self.origin_of_line.iter().map(|index| *index as usize))
    }

    pub fn line_count(&self) -> usize {
        self.origin_of_line.len()
    }
}

impl Tracer<'_> {
    /// Makes suspects of the parents' versions, and returns the lines that none of them has.
    fn hand_back(&mut self, origin: &LineOrigin, suspect: Suspect) -> Result<Vec<TracedLine>> {
        let Suspect { file, text, mut lines } = suspect;
        let mut earlier = self.versions_before(origin, file)?;
        if let Some(same) = earlier.iter().position(|version| version.file == file) {
            self.suspect(earlier.swap_remove(same), text, lines);
            return Ok(Vec::new());
        }
        let text = match text {
            Some(text) => text,
            None => self.read(file)?.unwrap_or_default(),
        };
        lines.sort_unstable_by_key(|line| line.here);
        for version in earlier {
            let Some(old_text) = self.read(version.file)? else { continue };
            let inherited = take_unchanged(&old_text, &text, &mut lines);
            self.suspect(version, Some(old_text), inherited);
        }
        Ok(lines)
    }

    fn suspect(&mut self, version: Version, text: Option<Bytes>, lines: Vec<TracedLine>) {
        if lines.is_empty() {
            return;
        }
        // With many lines of history open at once, their texts would fill the memory.
        let text = text.filter(|_| self.suspects.len() < MAX_KEPT_TEXTS);
        let new = || Suspect { file: version.file, text, lines: Vec::new() };
        self.suspects.entry(version.origin).or_insert_with(new).lines.extend(lines);
    }

    /// What each parent has of `file`, under this name or a former one.
    fn versions_before(&mut self, origin: &LineOrigin, file: FileRef) -> Result<Vec<Version>> {
        let LineOrigin { revision, path } = origin;
        let revision = self.history.revision(*revision)?;
        let in_place = revision.parents.iter().map(|parent| self.version_in(*parent, path));
        let mut versions = in_place.collect::<Result<Vec<_>>>()?;
        let is_unchanged = versions.iter().flatten().any(|version| version.file == file);
        for (version, parent) in versions.iter_mut().zip(&revision.parents) {
            if version.is_none()
                && !is_unchanged
                && let Some(former) =
                    renamed_between(self.history, *parent, &revision, path, self.progress)?
            {
                *version = self.version_in(*parent, &former)?;
            }
        }
        Ok(versions.into_iter().flatten().collect())
    }

    /// The version that a revision has at `path`, if that is a regular file.
    fn version_in(&mut self, number: RevNo, path: &TreePath) -> Result<Option<Version>> {
        let history = self.history;
        let events = match self.events.entry(path.clone()) {
            MapEntry::Occupied(known) => known.into_mut(),
            MapEntry::Vacant(unknown) => unknown.insert(Events::read(history, path)?),
        };
        let found = |revision, file: Option<FileRef>| {
            Ok(file
                .map(|file| Version { origin: LineOrigin { revision, path: path.clone() }, file }))
        };
        let revision = history.revision(number)?;
        if let Some((maker, file)) = events.files.range(revision.run_start..=number).next_back() {
            return found(*maker, *file);
        }
        let Some(entry) = history.root(&revision)?.find(&*history.store, path)? else {
            return Ok(None);
        };
        // An entry has an mtime, so nearly always one revision made it, and no merge between need be read.
        found(
            events.makers.get(&entry).copied().flatten().unwrap_or(revision.run_start),
            entry.as_file(),
        )
    }

    /// `None` if it is too large.
    fn read(&self, file: FileRef) -> Result<Option<Bytes>> {
        let read = || file.read(&*self.history.store, 0, file.size as usize);
        (file.size <= MAX_TEXT_BYTES).then(read).transpose()
    }
}

impl Events {
    fn read(history: &History, path: &TreePath) -> Result<Self> {
        let mut events = Self::default();
        for PathVersion { revision, entry, .. } in path_versions(history, path, None)? {
            events.files.insert(revision, entry.as_ref().and_then(Entry::as_file));
            if let Some(entry) = entry {
                events
                    .makers
                    .entry(entry)
                    .and_modify(|maker| *maker = None)
                    .or_insert(Some(revision));
            }
        }
        Ok(events)
    }
}

/// Takes out of the sorted `lines` of `new` those that `old` has too, with their indexes there.
fn take_unchanged(old: &[u8], new: &[u8], lines: &mut Vec<TracedLine>) -> Vec<TracedLine> {
    let input = InternedInput::new(old, new);
    // These are what `git blame` uses, so that both choose alike among equal lines.
    let mut diff = Diff::compute(Algorithm::Myers, &input);
    diff.postprocess_lines(&input);
    let mut edits = diff.hunks().peekable();
    // Where the last edit before the line ends, on both sides.
    let mut old_end = 0;
    let mut new_end = 0;
    let mut unchanged = Vec::new();
    lines.retain(|line| {
        while let Some(edit) = edits.next_if(|edit| edit.after.end <= line.here) {
            old_end = edit.before.end;
            new_end = edit.after.end;
        }
        let is_edited = edits.peek().is_some_and(|edit| edit.after.start <= line.here);
        if !is_edited {
            unchanged.push(TracedLine { here: line.here - new_end + old_end, ..*line });
        }
        is_edited
    });
    unchanged
}

fn lines_of(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|byte| *byte == b'\n')
}
