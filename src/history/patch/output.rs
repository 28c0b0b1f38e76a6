//! How a patch leaves this module: line by line, each with its role, for the caller to colour.

use crate::error::Result;

/// The part that a line plays in a patch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PatchLine {
    Header,
    /// `@@ -1,3 +1,4 @@`.
    Range,
    Context,
    Removed,
    Added,
    /// Begins with `#`, and tells of a change that Git's format has no words for.
    Note,
}

/// Takes each line of a patch, with its sign in front and without its newline.
pub(crate) type PatchSink<'a> = dyn FnMut(PatchLine, &[u8]) -> Result<()> + 'a;

pub(super) fn write_header(out: &mut PatchSink, line: impl AsRef<[u8]>) -> Result<()> {
    out(PatchLine::Header, line.as_ref())
}
