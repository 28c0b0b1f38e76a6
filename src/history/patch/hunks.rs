//! The hunks of a unified diff.

use std::ops::Range;

use imara_diff::{Algorithm, Diff, Hunk, InternedInput, Token};

use super::output::{PatchLine, PatchSink};
use crate::error::Result;

/// How many unchanged lines are shown on either side of an edit.
const CONTEXT_LINES: u32 = 3;

/// How many lines a change adds and removes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LineCounts {
    pub added: u64,
    pub removed: u64,
}

/// Two texts, and which of their lines differ. Each line has its newline.
pub(super) struct LineDiff<'a> {
    input: InternedInput<&'a [u8]>,
    diff: Diff,
}

impl<'a> LineDiff<'a> {
    pub fn new(old: &'a [u8], new: &'a [u8]) -> Self {
        let input = InternedInput::new(old, new);
        let mut diff = Diff::compute(Algorithm::Histogram, &input);
        diff.postprocess_lines(&input);
        Self { input, diff }
    }

    pub fn counts(&self) -> LineCounts {
        LineCounts {
            added: self.diff.count_additions().into(),
            removed: self.diff.count_removals().into(),
        }
    }

    pub fn write(&self, out: &mut PatchSink) -> Result<()> {
        let edits: Vec<Hunk> = self.diff.hunks().collect();
        let share_context = |a: &Hunk, b: &Hunk| b.before.start - a.before.end <= 2 * CONTEXT_LINES;
        for close_together in edits.chunk_by(share_context) {
            self.write_hunk(close_together, out)?;
        }
        Ok(())
    }

    /// Writes one hunk of the patch. What `imara_diff` calls a hunk is a single edit.
    fn write_hunk(&self, edits: &[Hunk], out: &mut PatchSink) -> Result<()> {
        let (Some(first), Some(last)) = (edits.first(), edits.last()) else { return Ok(()) };
        let before = &self.input.before;
        let after = &self.input.after;
        let lead = first.before.start.min(CONTEXT_LINES);
        let trail = (before.len() as u32 - last.before.end).min(CONTEXT_LINES);
        let old = first.before.start - lead..last.before.end + trail;
        let new = first.after.start - lead..last.after.end + trail;
        out(PatchLine::Range, format!("@@ -{} +{} @@", span(&old), span(&new)).as_bytes())?;

        let mut write = |role, sign, text: &[Token], range: Range<u32>| -> Result<()> {
            for token in &text[range.start as usize..range.end as usize] {
                write_line(role, sign, self.input.interner[*token], out)?;
            }
            Ok(())
        };
        let mut position = old.start;
        for edit in edits {
            write(PatchLine::Context, b" ", before, position..edit.before.start)?;
            write(PatchLine::Removed, b"-", before, edit.before.clone())?;
            write(PatchLine::Added, b"+", after, edit.after.clone())?;
            position = edit.before.end;
        }
        write(PatchLine::Context, b" ", before, position..old.end)
    }
}

fn write_line(role: PatchLine, sign: &[u8], line: &[u8], out: &mut PatchSink) -> Result<()> {
    let ended = line.strip_suffix(b"\n");
    out(role, &[sign, ended.unwrap_or(line)].concat())?;
    if ended.is_none() {
        out(PatchLine::Context, br"\ No newline at end of file")?;
    }
    Ok(())
}

/// Lines count from 1, and an empty range is named by the line before it.
fn span(lines: &Range<u32>) -> String {
    match lines.len() {
        0 => format!("{},0", lines.start),
        1 => lines.end.to_string(),
        count => format!("{},{count}", lines.start + 1),
    }
}
