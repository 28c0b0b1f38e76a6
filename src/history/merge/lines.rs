//! Merging two versions of a text by line.

use std::iter::Peekable;

use imara_diff::{Algorithm, Diff, Hunk, InternedInput};

use super::pick;

/// The largest file that is merged by line. All three versions are held in memory.
pub(super) const MAX_TEXT_BYTES: usize = 32 << 20;

type Line<'a> = &'a [u8];

/// The lines that open and close a conflict.
pub(super) struct Markers {
    open: String,
    close: String,
}

impl Markers {
    pub fn new([ours, theirs]: [String; 2]) -> Self {
        Self { open: format!("<<<<<<< {ours}"), close: format!(">>>>>>> {theirs}") }
    }

    /// A marker still counts after an editor has indented it or put a byte-order mark before it.
    pub fn occur_in(&self, text: &[u8]) -> bool {
        let has = |marker: &[u8]| text.windows(marker.len()).any(|window| window == marker);
        has(self.open.as_bytes()) || has(self.close.as_bytes())
    }

    /// Writes both versions, with the lines that they share at either end outside the markers.
    fn write(&self, out: &mut Vec<u8>, ours: &[Line], theirs: &[Line], newline: &[u8]) {
        let before = ours.iter().zip(theirs).take_while(|(a, b)| a == b).count();
        out.extend(ours[..before].concat());
        let (ours, theirs) = (&ours[before..], &theirs[before..]);
        let after = ours.iter().rev().zip(theirs.iter().rev()).take_while(|(a, b)| a == b).count();
        for (marker, lines) in [(self.open.as_str(), ours), ("=======", theirs)] {
            out.extend([marker.as_bytes(), newline].concat());
            out.extend(lines[..lines.len() - after].concat());
            if !out.ends_with(b"\n") {
                out.extend(newline);
            }
        }
        out.extend([self.close.as_bytes(), newline].concat());
        out.extend(ours[ours.len() - after..].concat());
    }
}

/// One side's lines, and the changes from the base that have not been merged yet.
struct Side<'a> {
    lines: Vec<Line<'a>>,
    hunks: Peekable<std::vec::IntoIter<Hunk>>,
    /// The last change that was taken.
    taken: Hunk,
}

impl<'a> Side<'a> {
    fn new(base: &[u8], text: &'a [u8]) -> Self {
        // Git's choices, so that the two agree on which changes touch.
        let input = InternedInput::new(base, text);
        let mut diff = Diff::compute(Algorithm::Histogram, &input);
        diff.postprocess_no_heuristic(&input);
        let hunks = diff.hunks().collect::<Vec<_>>().into_iter().peekable();
        Self { lines: split(text), hunks, taken: Hunk::default() }
    }

    /// Where a line of the base is on this side, if it lies between the changes taken and the rest.
    fn place_of(&self, line: u32) -> usize {
        (line - self.taken.before.end + self.taken.after.end) as usize
    }

    /// Takes the next change if it begins by `line`, and returns where in the base it ends.
    fn take_up_to(&mut self, line: u32) -> Option<u32> {
        self.taken = self.hunks.next_if(|hunk| hunk.before.start <= line)?;
        Some(self.taken.before.end)
    }
}

fn split(text: &[u8]) -> Vec<Line<'_>> {
    text.split_inclusive(|byte| *byte == b'\n').collect()
}

/// The merged text, and whether it has conflicts. Changes conflict if they overlap or touch.
pub(super) fn merge_lines(base: &[u8], texts: [&[u8]; 2], markers: &Markers) -> (Vec<u8>, bool) {
    let (lines, mut sides) = (split(base), texts.map(|text| Side::new(base, text)));
    let first_line = sides.iter().find_map(|side| side.lines.first());
    let is_crlf = first_line.is_some_and(|line| line.ends_with(b"\r\n"));
    let newline: &[u8] = if is_crlf { b"\r\n" } else { b"\n" };
    let (mut out, mut done, mut has_conflicts) = (Vec::new(), 0, false);
    while let Some(start) =
        sides.iter_mut().filter_map(|s| Some(s.hunks.peek()?.before.start)).min()
    {
        let (starts, mut end) = (sides.each_ref().map(|side| side.place_of(start)), start);
        while let Some(reach) = sides.iter_mut().find_map(|side| side.take_up_to(end)) {
            end = end.max(reach);
        }
        let [ours, theirs] = [0, 1].map(|i| &sides[i].lines[starts[i]..sides[i].place_of(end)]);
        out.extend(lines[done..start as usize].concat());
        done = end as usize;
        match pick(Some(&lines[start as usize..done]), ours, theirs) {
            Some(merged) => out.extend(merged.concat()),
            None => {
                markers.write(&mut out, ours, theirs, newline);
                has_conflicts = true;
            }
        }
    }
    out.extend(lines[done..].concat());
    (out, has_conflicts)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(base: &str, ours: &str, theirs: &str) -> (String, bool) {
        let markers = Markers::new(["o".to_owned(), "t".to_owned()]);
        let texts = [ours, theirs].map(str::as_bytes);
        let (text, has_conflicts) = merge_lines(base.as_bytes(), texts, &markers);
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
