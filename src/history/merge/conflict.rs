//! What a merge could not decide, and the traces that it leaves for the user to clear.

use super::lines::{MAX_TEXT_BYTES, Markers};
use super::three_way::Side;
use crate::error::Result;
use crate::history::revision::RevNo;
use crate::object::{Decoder, Encode, Encoder, Entry, Name, Source, TreePath, malformed};

/// The most of a side's name that goes into markers and file names.
const MAX_LABEL_CHARS: usize = 40;

/// How much of a file is searched for markers: several times what a merge takes in.
const MAX_MARKED_BYTES: usize = 4 * MAX_TEXT_BYTES;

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

/// What the user calls the two revisions of a merge.
#[derive(Clone, Debug)]
pub(crate) struct Sides {
    ours: SideLabel,
    theirs: SideLabel,
}

#[derive(Clone, Debug)]
struct SideLabel {
    name: String,
    number: RevNo,
}

impl Sides {
    /// The name and number of ours, and then of theirs.
    pub fn new([ours, theirs]: [(&str, RevNo); 2]) -> Self {
        Self { ours: SideLabel::new(ours), theirs: SideLabel::new(theirs) }
    }

    /// The name and number of the revision that is merged in.
    pub fn theirs(&self) -> (&str, RevNo) {
        (&self.theirs.name, self.theirs.number)
    }

    /// The numbers tell these markers from any that a file quotes or was committed with.
    pub(super) fn markers(&self) -> Markers {
        let text = |label: &SideLabel| format!("{} (revision {})", label.name, label.number);
        Markers::new(&text(&self.ours), &text(&self.theirs))
    }

    /// `NAME~SIDE`, or `NAME~SIDE~2` and so on for later attempts, cut short to be a valid name.
    pub(super) fn copy_name(&self, name: &Name, side: Side, attempt: u64) -> Result<Name> {
        let label = match side {
            Side::Ours => &self.ours,
            Side::Theirs => &self.theirs,
        };
        let mut suffix = format!("~{}", label.name.replace('/', "_"));
        if attempt > 1 {
            suffix += &format!("~{attempt}");
        }
        let stem = truncated(name.as_bytes(), Name::MAX.saturating_sub(suffix.len()));
        Name::new([stem, suffix.as_bytes()].concat())
    }
}

impl SideLabel {
    /// Characters that would be awkward in a file name or a marker become `_`.
    fn new((name, number): (&str, RevNo)) -> Self {
        let safe = |c: char| if c.is_alphanumeric() || "-_./".contains(c) { c } else { '_' };
        Self { name: name.chars().take(MAX_LABEL_CHARS).map(safe).collect(), number }
    }
}

/// At most the first `max_len` of `bytes`. If they are UTF-8, no character is cut in two.
fn truncated(bytes: &[u8], max_len: usize) -> &[u8] {
    let is_continuation = |byte: &u8| byte & 0b1100_0000 == 0b1000_0000;
    let longest = bytes.len().min(max_len);
    let end = (0..=longest).rev().find(|end| !bytes.get(*end).is_some_and(is_continuation));
    &bytes[..end.unwrap_or(longest)]
}

/// How the two sides disagree about a path. The value is its stored form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[repr(u8)]
pub(crate) enum ConflictKind {
    /// Both changed the same lines of a text.
    Lines = b'l',
    /// Both changed what cannot be merged by line.
    Content = b'c',
    /// One removed what the other changed.
    Removed = b'r',
    /// They made it different kinds of thing.
    Type = b't',
    /// Both changed the mode, the owner or one xattr.
    Metadata = b'm',
}

#[derive(Clone, Debug)]
pub(crate) struct Conflict {
    pub path: TreePath,
    pub clash: ConflictKind,
    /// Where one side's version was put. With none, the file itself has markers.
    pub copy: Option<TreePath>,
}

impl Conflict {
    /// Whether `root` still has the copy or the markers that the merge left.
    pub fn remains_in(&self, source: &dyn Source, root: &Entry, sides: &Sides) -> Result<bool> {
        if let Some(copy) = &self.copy {
            return Ok(root.find(source, copy)?.is_some());
        }
        let Some(file) = root.find(source, &self.path)?.and_then(|entry| entry.as_file()) else {
            return Ok(false);
        };
        let text = file.read(source, 0, MAX_MARKED_BYTES)?;
        Ok(sides.markers().occur_in(&text))
    }
}

impl Encode for Sides {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.ours).put(&self.theirs);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { ours: input.get()?, theirs: input.get()? })
    }
}

impl Encode for SideLabel {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.name).put(&self.number);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self { name: input.get()?, number: input.get()? })
    }
}

/// No copy is stored as the root's path, which no copy can have.
impl Encode for Conflict {
    fn encode(&self, out: &mut Encoder) {
        let copy = self.copy.as_ref().map(TreePath::as_bytes).unwrap_or_default();
        out.byte(self.clash as u8).bytes(self.path.as_bytes()).bytes(copy);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let tag = input.byte()?;
        let clashes = [
            ConflictKind::Lines,
            ConflictKind::Content,
            ConflictKind::Removed,
            ConflictKind::Type,
            ConflictKind::Metadata,
        ];
        let clash = clashes.into_iter().find(|clash| *clash as u8 == tag);
        let clash = clash.ok_or_else(|| malformed("an unknown kind of conflict"))?;
        let path = TreePath::parse(input.bytes()?)?;
        let copy = TreePath::parse(input.bytes()?)?;
        Ok(Self { path, clash, copy: (!copy.is_root()).then_some(copy) })
    }
}
