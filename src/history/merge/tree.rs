//! Merging two trees name by name, at a cost that follows what their side changed.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::lines::{MAX_TEXT_BYTES, Markers, merge_lines};
use super::metadata::merge_metadata;
use super::moves::align_moves;
use super::{Clash, Conflict, Sides, pick};
use crate::error::{Context, Result};
use crate::history::Impact;
use crate::history::graft::{dir_of, recount_links};
use crate::object::{
    Content, DirRef, Entry, FileRef, Name, Sink, Time, TreePath, malformed, with_stack, write_bytes,
};
use crate::progress::{Progress, Unit};

const OURS: usize = 0;
const THEIRS: usize = 1;

/// What a merged tree holds where the sides disagree.
#[derive(Clone, Copy)]
pub(crate) enum OnConflict<'a> {
    /// Markers in a text, and otherwise a copy of one side beside the other.
    KeepBoth(&'a Sides),
    /// Markers in a text, and otherwise the base. Such a tree is only a base for another merge.
    TakeNeither,
    /// Ours, even where a merge by line would succeed.
    TakeOurs,
}

pub(crate) struct MergedTree {
    pub root: Entry,
    /// In the order of their paths.
    pub conflicts: Vec<Conflict>,
}

/// Merges the roots `[ours, theirs]`. If they disagree about the root's own metadata, ours stays.
pub(crate) fn merge_trees(
    sink: &dyn Sink,
    base: Option<&Entry>,
    sides: [&Entry; 2],
    on_conflict: OnConflict,
    progress: &dyn Progress,
) -> Result<MergedTree> {
    progress.stage("Merging", Unit::Items, None);
    let by_name = merge_by_name(sink, base, sides, on_conflict, progress)?;
    // Finding moves costs all that both sides changed, so it waits until there is need.
    let may_help = !by_name.conflicts.is_empty() && !matches!(on_conflict, OnConflict::TakeOurs);
    let Some(base) = base.filter(|_| may_help) else { return Ok(by_name) };
    align_moves(sink, base, sides, progress)?.map_or(Ok(by_name), |(base, sides)| {
        merge_by_name(sink, Some(&base), sides.each_ref(), on_conflict, progress)
    })
}

fn merge_by_name(
    sink: &dyn Sink,
    base: Option<&Entry>,
    [ours, theirs]: [&Entry; 2],
    on_conflict: OnConflict,
    progress: &dyn Progress,
) -> Result<MergedTree> {
    let mut merger = Merger { sink, on_conflict, progress, now: Time::now(), conflicts: vec![] };
    let versions = [base, Some(ours), Some(theirs)].map(Option::<&Entry>::cloned);
    let root = merger.dir(&TreePath::root(), &versions)?.entry;
    let root = root.ok_or_else(|| malformed("a root that is not a directory"))?;
    merger.conflicts.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(MergedTree { root: recount_links(sink, ours, &root)?, conflicts: merger.conflicts })
}

/// What the base, our side and their side have at one path.
type Versions = [Option<Entry>; 3];

/// What becomes of one name.
#[derive(Default)]
struct Outcome {
    entry: Option<Entry>,
    has_markers: bool,
    dispute: Option<Dispute>,
}

/// A disagreement that markers cannot show, with the version to set beside the entry.
struct Dispute {
    clash: Clash,
    side: usize,
    version: Entry,
}

impl Outcome {
    fn agreed(entry: Option<Entry>) -> Self {
        Self { entry, ..Self::default() }
    }

    fn disputed(entry: &Entry, clash: Clash, side: usize, version: &Entry) -> Self {
        let dispute = Some(Dispute { clash, side, version: version.clone() });
        Self { entry: Some(entry.clone()), has_markers: false, dispute }
    }
}

struct Merger<'a> {
    sink: &'a dyn Sink,
    on_conflict: OnConflict<'a>,
    progress: &'a dyn Progress,
    now: Time,
    conflicts: Vec<Conflict>,
}

impl Merger<'_> {
    /// A directory and a file of one name are merged apart, and clash only if both are left.
    fn name(&mut self, path: &TreePath, versions: &Versions) -> Result<Outcome> {
        self.progress.advance(1)?;
        let only = |is_dir: bool| {
            versions.clone().map(|entry| entry.filter(|entry| entry.as_dir().is_some() == is_dir))
        };
        let dir = with_stack(|| self.dir(path, &only(true)))?;
        let file = self.file(&only(false)).context(|| format!("cannot merge {path}"))?;
        let is_our_dir = versions[1].as_ref().and_then(Entry::as_dir).is_some();
        Ok(match (&dir.entry, &file.entry) {
            (Some(dir), Some(file)) => {
                Outcome::disputed(dir, Clash::Type, if is_our_dir { THEIRS } else { OURS }, file)
            }
            (Some(_), None) => dir,
            (None, _) => file,
        })
    }

    fn dir(&mut self, path: &TreePath, [base, ours, theirs]: &Versions) -> Result<Outcome> {
        if let Some(entry) = pick(Some(base), ours, theirs) {
            return Ok(Outcome::agreed(entry.clone()));
        }
        let merged = self.entries(path, [base, ours, theirs].map(dir_of))?;
        let content = Content::Dir(merged);
        let (Some(ours), Some(theirs)) = (ours, theirs) else {
            // One side removed the directory. It stays only for what the other did in it.
            let kept = ours.clone().or_else(|| theirs.clone()).filter(|_| merged.entries > 0);
            return Ok(Outcome::agreed(kept.map(|kept| Entry { content, ..kept })));
        };
        Ok(match merge_metadata(base.as_ref(), [ours, theirs], content, self.now) {
            (entry, false) => Outcome::agreed(Some(entry)),
            (entry, true) => {
                let empty = Entry { content: Content::Dir(DirRef::empty()), ..theirs.clone() };
                Outcome::disputed(&entry, Clash::Metadata, THEIRS, &empty)
            }
        })
    }

    /// Our directory with their changes made to it.
    fn entries(&mut self, path: &TreePath, [base, ours, theirs]: [DirRef; 3]) -> Result<DirRef> {
        let mut edits = BTreeMap::new();
        for step in base.compare(theirs, self.sink) {
            let (name, before, their_entry) = step?;
            let versions = [before, ours.get(self.sink, name.as_bytes())?, their_entry];
            let ([before, our_entry, _], child) = (&versions, path.join(&name));
            let Outcome { mut entry, has_markers, dispute } = self.name(&child, &versions)?;
            if has_markers {
                let path = child.clone();
                self.conflicts.push(Conflict { path, clash: Clash::Lines, copy: None });
            }
            if let Some(Dispute { clash, side, version }) = dispute {
                let mut copy = None;
                match self.on_conflict {
                    OnConflict::KeepBoth(sides) => {
                        let free = self.free_name(&[ours, theirs], &edits, |attempt| {
                            sides.copy_name(&name, side, attempt)
                        })?;
                        copy = Some(path.join(&free));
                        edits.insert(free, Some(Entry { link: None, ..version }));
                    }
                    // A directory's contents are merged, whatever becomes of its metadata.
                    _ if version.as_dir().is_some() => {}
                    OnConflict::TakeNeither => entry.clone_from(before),
                    OnConflict::TakeOurs => entry.clone_from(our_entry),
                }
                self.conflicts.push(Conflict { path: child, clash, copy });
            }
            if entry != *our_entry {
                edits.insert(name, entry);
            }
        }
        if edits.is_empty() { Ok(ours) } else { ours.edit(self.sink, edits) }
    }

    fn free_name(
        &self,
        dirs: &[DirRef],
        edits: &BTreeMap<Name, Option<Entry>>,
        propose: impl Fn(u64) -> Result<Name>,
    ) -> Result<Name> {
        let mut attempt = 1;
        loop {
            let name = propose(attempt)?;
            let mut is_taken = edits.contains_key(&name);
            for dir in dirs {
                is_taken |= dir.get(self.sink, name.as_bytes())?.is_some();
            }
            if !is_taken {
                return Ok(name);
            }
            attempt += 1;
        }
    }

    /// Merges anything but directories.
    fn file(&self, [base, ours, theirs]: &Versions) -> Result<Outcome> {
        if let Some(entry) = pick(Some(base), ours, theirs) {
            return Ok(Outcome::agreed(entry.clone()));
        }
        let is_unchanged =
            |entry: &Entry| Impact::between(base.as_ref(), Some(entry)) == Impact::Trivial;
        Ok(match (ours, theirs) {
            (Some(ours), Some(theirs)) if ours.content.kind() == theirs.content.kind() => {
                let base = base.as_ref().filter(|base| base.content.kind() == ours.content.kind());
                self.both_changed(base, [ours, theirs])?
            }
            (Some(entry), other) | (other, Some(entry)) if is_unchanged(entry) => {
                Outcome::agreed(other.clone())
            }
            (Some(ours), Some(theirs)) => Outcome::disputed(ours, Clash::Type, THEIRS, theirs),
            (Some(ours), None) => Outcome::disputed(ours, Clash::Removed, OURS, ours),
            (None, Some(theirs)) => Outcome::disputed(theirs, Clash::Removed, THEIRS, theirs),
            (None, None) => Outcome::default(),
        })
    }

    fn both_changed(&self, base: Option<&Entry>, [ours, theirs]: [&Entry; 2]) -> Result<Outcome> {
        let merged = match pick(base.map(|base| &base.content), &ours.content, &theirs.content) {
            Some(content) => Some((content.clone(), false)),
            None => self.by_line(base, [ours, theirs])?,
        };
        let Some((content, has_markers)) = merged else {
            return Ok(Outcome::disputed(ours, Clash::Content, THEIRS, theirs));
        };
        Ok(match merge_metadata(base, [ours, theirs], content, self.now) {
            (entry, false) => Outcome { has_markers, ..Outcome::agreed(Some(entry)) },
            (entry, true) => Outcome {
                has_markers,
                ..Outcome::disputed(&entry, Clash::Metadata, THEIRS, theirs)
            },
        })
    }

    /// The merged text and whether it has markers, or `None` if there is no merging by line.
    fn by_line(&self, base: Option<&Entry>, sides: [&Entry; 2]) -> Result<Option<(Content, bool)>> {
        let markers = match self.on_conflict {
            OnConflict::KeepBoth(sides) => sides.markers(),
            OnConflict::TakeNeither => Markers::new(["one base".into(), "another base".into()]),
            OnConflict::TakeOurs => return Ok(None),
        };
        let Some(base) = self.text(base.map_or(Some(FileRef::empty()), Entry::as_file))? else {
            return Ok(None);
        };
        let [ours, theirs] = sides.map(|side| self.text(side.as_file()));
        let Some((ours, theirs)) = ours?.zip(theirs?) else { return Ok(None) };
        let (text, has_markers) = merge_lines(&base, [&ours, &theirs], &markers);
        Ok(Some((Content::File(write_bytes(self.sink, &text)?), has_markers)))
    }

    fn text(&self, file: Option<FileRef>) -> Result<Option<Bytes>> {
        let file = file.filter(|file| file.size <= MAX_TEXT_BYTES as u64);
        let bytes = file.map(|file| file.read(self.sink, 0, MAX_TEXT_BYTES)).transpose()?;
        Ok(bytes.filter(|bytes| !bytes.contains(&0)))
    }
}
