//! Merging two versions of a text by line.

use std::iter::Peekable;
use std::vec;

use imara_diff::{Algorithm, Diff, Hunk, InternedInput};

use super::three_way::pick;

/// The largest file that is merged by line. All three versions are held in memory.
pub(super) const MAX_TEXT_BYTES: usize = 32 << 20;

/// A line with its newline, which only the last can lack.
type TextLine<'a> = &'a [u8];

pub(super) struct MergedText {
    pub text: Vec<u8>,
    pub has_conflicts: bool,
}

/// Changes conflict if they overlap or touch, unless they are the same.
pub(super) fn merge_lines(
    base: &[u8],
    ours: &[u8],
    theirs: &[u8],
    markers: &Markers,
) -> MergedText {
    let base_lines = split_lines(base);
    let mut ours = EditedText::new(base, ours);
    let mut theirs = EditedText::new(base, theirs);
    let first_line = ours.lines.first().or(theirs.lines.first());
    let is_crlf = first_line.is_some_and(|line| line.ends_with(b"\r\n"));
    let newline = if is_crlf { "\r\n" } else { "\n" };

    let mut text = Vec::new();
    let mut has_conflicts = false;
    // The lines of the base before this one have been dealt with.
    let mut done = 0;
    while let Some(start) = ours.next_change().into_iter().chain(theirs.next_change()).min() {
        let our_start = ours.position_of(start);
        let their_start = theirs.position_of(start);
        // The region of the base grows until no change of either side touches its end.
        let mut end = start;
        while let Some(reach) = ours.take_change(end).or_else(|| theirs.take_change(end)) {
            end = end.max(reach);
        }
        let our_lines = &ours.lines[our_start..ours.position_of(end)];
        let their_lines = &theirs.lines[their_start..theirs.position_of(end)];
        let old_lines = &base_lines[start as usize..end as usize];

        text.extend(base_lines[done..start as usize].concat());
        match pick(Some(old_lines), our_lines, their_lines) {
            Some(merged) => text.extend(merged.concat()),
            None => {
                markers.write_conflict(&mut text, our_lines, their_lines, newline);
                has_conflicts = true;
            }
        }
        done = end as usize;
    }
    text.extend(base_lines[done..].concat());
    MergedText { text, has_conflicts }
}

/// One side's lines, and its changes from the base that have not been merged yet.
struct EditedText<'a> {
    lines: Vec<TextLine<'a>>,
    changes: Peekable<vec::IntoIter<Hunk>>,
    /// The last change that was taken.
    taken: Hunk,
}

impl<'a> EditedText<'a> {
    fn new(base: &[u8], text: &'a [u8]) -> Self {
        // Git's choices, so that the two agree on which changes touch.
        let input = InternedInput::new(base, text);
        let mut diff = Diff::compute(Algorithm::Histogram, &input);
        diff.postprocess_no_heuristic(&input);
        let changes = diff.hunks().collect::<Vec<_>>().into_iter().peekable();
        Self { lines: split_lines(text), changes, taken: Hunk::default() }
    }

    /// The line of the base at which the next change begins.
    fn next_change(&mut self) -> Option<u32> {
        Some(self.changes.peek()?.before.start)
    }

    /// Takes the next change if it begins by `base_line`, and returns where in the base it ends.
    fn take_change(&mut self, base_line: u32) -> Option<u32> {
        self.taken = self.changes.next_if(|change| change.before.start <= base_line)?;
        Some(self.taken.before.end)
    }

    /// Where a line of the base is on this side. It must lie between the changes that have been
    /// taken and the rest, where the two texts run alike.
    fn position_of(&self, base_line: u32) -> usize {
        (base_line - self.taken.before.end + self.taken.after.end) as usize
    }
}

fn split_lines(text: &[u8]) -> Vec<TextLine<'_>> {
    text.split_inclusive(|byte| *byte == b'\n').collect()
}

/// The lines that open and close a conflict.
pub(super) struct Markers {
    open: String,
    close: String,
}

impl Markers {
    pub fn new(ours: &str, theirs: &str) -> Self {
        Self { open: format!("<<<<<<< {ours}"), close: format!(">>>>>>> {theirs}") }
    }

    /// A marker still counts after an editor has indented it or put a byte-order mark before it.
    pub fn occur_in(&self, text: &[u8]) -> bool {
        let has = |marker: &[u8]| text.windows(marker.len()).any(|window| window == marker);
        has(self.open.as_bytes()) || has(self.close.as_bytes())
    }

    /// Writes both versions, with the lines that they share at either end outside the markers.
    fn write_conflict(
        &self,
        out: &mut Vec<u8>,
        ours: &[TextLine],
        theirs: &[TextLine],
        newline: &str,
    ) {
        let leading = ours.iter().zip(theirs).take_while(|(a, b)| a == b).count();
        let (shared_start, ours) = ours.split_at(leading);
        let theirs = &theirs[leading..];
        let trailing =
            ours.iter().rev().zip(theirs.iter().rev()).take_while(|(a, b)| a == b).count();
        let (ours, shared_end) = ours.split_at(ours.len() - trailing);
        let theirs = &theirs[..theirs.len() - trailing];

        out.extend(shared_start.concat());
        write_section(out, &self.open, ours, newline);
        write_section(out, "=======", theirs, newline);
        write_section(out, &self.close, &[], newline);
        out.extend(shared_end.concat());
    }
}

/// Writes a marker and `lines`. The last line is ended, so that the next marker starts its own.
fn write_section(out: &mut Vec<u8>, marker: &str, lines: &[TextLine], newline: &str) {
    out.extend(marker.as_bytes());
    out.extend(newline.as_bytes());
    out.extend(lines.concat());
    if !out.ends_with(b"\n") {
        out.extend(newline.as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(base: &str, ours: &str, theirs: &str) -> (String, bool) {
        let markers = Markers::new("o", "t");
        let MergedText { text, has_conflicts } =
            merge_lines(base.as_bytes(), ours.as_bytes(), theirs.as_bytes(), &markers);
        assert_eq!(markers.occur_in(&text), has_conflicts);
        (String::from_utf8_lossy(&text).into_owned(), has_conflicts)
    }

    #[test]
    fn changes_apart_or_alike_merge() {
        assert_eq!(merged("a\nb\nc", "A\nb\nc", "a\nb\nC\nD"), ("A\nb\nC\nD".into(), false));
        assert_eq!(merged("a\nb\nc\n", "b\nC\n", "a\nb\nC\n"), ("b\nC\n".into(), false));
    }

    #[test]
    fn shared_lines_stay_outside_the_markers() {
        let expected = "x\n<<<<<<< o\n1\n=======\n2\n>>>>>>> t\ny\n";
        assert_eq!(merged("", "x\n1\ny\n", "x\n2\ny\n"), (expected.into(), true));
    }

    #[test]
    fn markers_follow_the_line_endings_and_stand_on_their_own_lines() {
        let expected = "a\r\n<<<<<<< o\r\n1\r\n=======\r\n2\r\n>>>>>>> t\r\n";
        assert_eq!(merged("a\r\nb", "a\r\n1", "a\r\n2"), (expected.into(), true));
    }
}
