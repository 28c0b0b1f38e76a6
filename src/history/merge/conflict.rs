//! What a merge could not decide, and the traces that it leaves for the user to clear.

use super::lines::{MAX_TEXT_BYTES, Markers};
use crate::error::Result;
use crate::history::RevNo;
use crate::object::{Decoder, Encode, Encoder, Entry, Name, Source, TreePath, malformed};

/// The most of a side's name that goes into markers and file names.
const MAX_LABEL_CHARS: usize = 40;

/// What the user calls the two revisions of a merge, ours first.
#[derive(Clone, Debug)]
pub(crate) struct Sides([(String, RevNo); 2]);

impl Sides {
    pub fn new(sides: [(&str, RevNo); 2]) -> Self {
        let tame = |c: char| if c.is_alphanumeric() || "-_./".contains(c) { c } else { '_' };
        let label = |name: &str| name.chars().take(MAX_LABEL_CHARS).map(tame).collect();
        Self(sides.map(|(name, number)| (label(name), number)))
    }

    /// The name and number of the revision that is merged in.
    pub fn theirs(&self) -> (&str, RevNo) {
        (&self.0[1].0, self.0[1].1)
    }

    /// The numbers tell these markers from any that a file quotes or was committed with.
    pub(super) fn markers(&self) -> Markers {
        Markers::new(self.0.each_ref().map(|(name, number)| format!("{name} (revision {number})")))
    }

    /// `NAME~SIDE`, or `NAME~SIDE~2` and so on for later attempts, cut short to be a valid name.
    pub(super) fn copy_name(&self, name: &Name, side: usize, attempt: u64) -> Result<Name> {
        let mut suffix = format!("~{}", self.0[side].0.replace('/', "_"));
        if attempt > 1 {
            suffix += &format!("~{attempt}");
        }
        let bytes = name.as_bytes();
        let room = bytes.len().min(Name::MAX.saturating_sub(suffix.len()));
        let is_boundary = |end: &usize| bytes.get(*end).is_none_or(|byte| byte & 0xc0 != 0x80);
        let end = (0..=room).rev().find(is_boundary).unwrap_or(room);
        Name::new([&bytes[..end], suffix.as_bytes()].concat())
    }
}

/// How the two sides disagree about a path. The value is its stored form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[repr(u8)]
pub(crate) enum Clash {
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
    pub clash: Clash,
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
        // Both sides and their markers fit in this.
        let text = file.read(source, 0, 4 * MAX_TEXT_BYTES)?;
        Ok(sides.markers().occur_in(&text))
    }
}

impl Encode for Sides {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.0[0]).put(&self.0[1]);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        Ok(Self([input.get()?, input.get()?]))
    }
}

impl Encode for Conflict {
    fn encode(&self, out: &mut Encoder) {
        let copy = self.copy.as_ref().map_or(&[][..], TreePath::as_bytes);
        out.byte(self.clash as u8).bytes(self.path.as_bytes()).bytes(copy);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let tag = input.byte()?;
        let clashes = [Clash::Lines, Clash::Content, Clash::Removed, Clash::Type, Clash::Metadata];
        let clash = clashes.into_iter().find(|clash| *clash as u8 == tag);
        Ok(Self {
            clash: clash.ok_or_else(|| malformed("an unknown kind of conflict"))?,
            path: TreePath::parse(input.bytes()?)?,
            copy: Some(TreePath::parse(input.bytes()?)?).filter(|copy| !copy.is_root()),
        })
    }
}
