//! Merging the versions of one name that are not directories.

use bytes::Bytes;

use super::conflict::{ConflictKind, OnConflict};
use super::lines::{MAX_TEXT_BYTES, Markers, merge_lines};
use super::metadata::merge_metadata;
use super::three_way::{Side, pick};
use crate::error::Result;
use crate::history::tree::changes::Impact;
use crate::object::{Content, Entry, FileRef, Sink, Time, write_bytes};

/// What the base, our side and their side have at one path.
pub(super) struct Versions {
    pub base: Option<Entry>,
    pub ours: Option<Entry>,
    pub theirs: Option<Entry>,
}

impl Versions {
    /// The outcome, if only one side has changed anything or both have done the same.
    pub fn trivial_outcome(&self) -> Option<NameOutcome> {
        let entry = pick(Some(&self.base), &self.ours, &self.theirs)?;
        Some(NameOutcome::agreed(entry.clone()))
    }

    /// These, as if those that are not `wanted` were absent.
    pub fn only(&self, wanted: fn(&Entry) -> bool) -> Self {
        Self {
            base: self.base.clone().filter(wanted),
            ours: self.ours.clone().filter(wanted),
            theirs: self.theirs.clone().filter(wanted),
        }
    }
}

/// What becomes of one name.
pub(super) struct NameOutcome {
    pub entry: Option<Entry>,
    pub has_markers: bool,
    pub dispute: Option<Dispute>,
}

/// A disagreement that markers cannot show.
pub(super) struct Dispute {
    pub clash: ConflictKind,
    /// The version to set beside the entry, and whose it is.
    pub version: Entry,
    pub side: Side,
}

impl NameOutcome {
    pub fn agreed(entry: Option<Entry>) -> Self {
        Self { entry, has_markers: false, dispute: None }
    }

    /// The name gets `entry`, and the `version` of `side` is to go beside it.
    pub fn disputed(entry: &Entry, clash: ConflictKind, side: Side, version: &Entry) -> Self {
        let dispute = Dispute { clash, side, version: version.clone() };
        Self { entry: Some(entry.clone()), has_markers: false, dispute: Some(dispute) }
    }
}

struct MergedContent {
    content: Content,
    has_markers: bool,
}

pub(super) struct FileMerger<'a> {
    pub sink: &'a dyn Sink,
    pub on_conflict: OnConflict<'a>,
    /// The mtime of content that is new to both sides.
    pub now: Time,
}

impl FileMerger<'_> {
    pub fn merge(&self, versions: &Versions) -> Result<NameOutcome> {
        if let Some(outcome) = versions.trivial_outcome() {
            return Ok(outcome);
        }
        let base = versions.base.as_ref();
        // To touch a file is no reason to keep it from being removed or replaced.
        let is_unchanged = |entry: &Entry| Impact::between(base, Some(entry)) == Impact::Trivial;
        Ok(match (&versions.ours, &versions.theirs) {
            (Some(ours), Some(theirs)) if ours.content.kind() == theirs.content.kind() => {
                let base = base.filter(|base| base.content.kind() == ours.content.kind());
                self.merge_same_kind(base, ours, theirs)?
            }
            (Some(ours), theirs) if is_unchanged(ours) => NameOutcome::agreed(theirs.clone()),
            (ours, Some(theirs)) if is_unchanged(theirs) => NameOutcome::agreed(ours.clone()),
            (Some(ours), Some(theirs)) => {
                NameOutcome::disputed(ours, ConflictKind::Type, Side::Theirs, theirs)
            }
            // The file stays. Its copy is the trace that the user removes to settle the conflict.
            (Some(ours), None) => {
                NameOutcome::disputed(ours, ConflictKind::Removed, Side::Ours, ours)
            }
            (None, Some(theirs)) => {
                NameOutcome::disputed(theirs, ConflictKind::Removed, Side::Theirs, theirs)
            }
            (None, None) => NameOutcome::agreed(None),
        })
    }

    /// Content and metadata are merged apart, so one side may edit a file and the other chmod it.
    fn merge_same_kind(
        &self,
        base: Option<&Entry>,
        ours: &Entry,
        theirs: &Entry,
    ) -> Result<NameOutcome> {
        let merged = match pick(base.map(|base| &base.content), &ours.content, &theirs.content) {
            Some(content) => Some(MergedContent { content: content.clone(), has_markers: false }),
            None => self.merge_by_line(base, ours, theirs)?,
        };
        let Some(MergedContent { content, has_markers }) = merged else {
            return Ok(NameOutcome::disputed(ours, ConflictKind::Content, Side::Theirs, theirs));
        };
        let merged = merge_metadata(base, ours, theirs, content, self.now);
        let outcome = if merged.is_disputed {
            NameOutcome::disputed(&merged.entry, ConflictKind::Metadata, Side::Theirs, theirs)
        } else {
            NameOutcome::agreed(Some(merged.entry))
        };
        Ok(NameOutcome { has_markers, ..outcome })
    }

    /// `None` unless all three are text, and merging by line is wanted.
    fn merge_by_line(
        &self,
        base: Option<&Entry>,
        ours: &Entry,
        theirs: &Entry,
    ) -> Result<Option<MergedContent>> {
        let markers = match self.on_conflict {
            OnConflict::KeepBoth(sides) => sides.markers(),
            OnConflict::TakeNeither => Markers::new("one base", "another base"),
            OnConflict::TakeOurs => return Ok(None),
        };
        let base_file = match base {
            Some(base) => base.as_file(),
            None => Some(FileRef::empty()),
        };
        let Some(base) = self.read_text(base_file)? else { return Ok(None) };
        let ours = self.read_text(ours.as_file())?;
        let theirs = self.read_text(theirs.as_file())?;
        let (Some(ours), Some(theirs)) = (ours, theirs) else { return Ok(None) };
        let merged = merge_lines(&base, &ours, &theirs, &markers);
        let content = Content::File(write_bytes(self.sink, &merged.text)?);
        Ok(Some(MergedContent { content, has_markers: merged.has_conflicts }))
    }

    /// The bytes of a file, unless it is too large or has a NUL.
    fn read_text(&self, file: Option<FileRef>) -> Result<Option<Bytes>> {
        let Some(file) = file.filter(|file| file.size <= MAX_TEXT_BYTES as u64) else {
            return Ok(None);
        };
        let bytes = file.read(self.sink, 0, MAX_TEXT_BYTES)?;
        Ok((!bytes.contains(&0)).then_some(bytes))
    }
}
