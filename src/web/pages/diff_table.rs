//! One file's patch as the rows of a table, with the line numbers of both versions.

use std::ops::Range;

use maud::{Markup, html};

use crate::history::{LineCounts, PatchLine};

/// The headers of a patch that get a row. The bar above the table says what the others do.
const SHOWN_HEADERS: [&str; 3] = ["Binary", "old mode", "new mode"];

/// Takes all the lines of a patch and counts them, but makes rows only of those in a window.
pub(super) struct DiffTable {
    window: Range<usize>,
    pub rows: Vec<Markup>,
    /// The lines that could be rows, in the window or not.
    pub line_count: usize,
    pub counts: LineCounts,
    next_old_line: u64,
    next_new_line: u64,
}

impl DiffTable {
    pub fn new(window: Range<usize>) -> Self {
        Self {
            window,
            rows: Vec::new(),
            line_count: 0,
            counts: LineCounts::default(),
            next_old_line: 0,
            next_new_line: 0,
        }
    }

    /// `line` has its sign in front, as in a patch.
    pub fn add(&mut self, kind: PatchLine, line: &str) {
        let mut old_number = None;
        let mut new_number = None;
        let class = match kind {
            PatchLine::Header if !SHOWN_HEADERS.iter().any(|start| line.starts_with(start)) => {
                return;
            }
            PatchLine::Range => {
                self.next_old_line = first_line(line, '-').unwrap_or(0);
                self.next_new_line = first_line(line, '+').unwrap_or(0);
                "range"
            }
            PatchLine::Removed => {
                old_number = Some(take_next(&mut self.next_old_line));
                self.counts.removed += 1;
                "removed"
            }
            PatchLine::Added => {
                new_number = Some(take_next(&mut self.next_new_line));
                self.counts.added += 1;
                "added"
            }
            // Context without a space in front is the remark that a file has no final newline.
            PatchLine::Context if line.starts_with(' ') => {
                old_number = Some(take_next(&mut self.next_old_line));
                new_number = Some(take_next(&mut self.next_new_line));
                "same"
            }
            _ => "remark",
        };
        if self.window.contains(&self.line_count) {
            self.rows.push(row(class, old_number, new_number, line));
        }
        self.line_count += 1;
    }
}

fn take_next(counter: &mut u64) -> u64 {
    let number = *counter;
    *counter += 1;
    number
}

fn row(class: &str, old_number: Option<u64>, new_number: Option<u64>, line: &str) -> Markup {
    let is_from_file = old_number.is_some() || new_number.is_some();
    let (sign, text) = match line.split_at_checked(1) {
        Some(parts) if is_from_file => parts,
        _ => ("", line),
    };
    html! {
        tr class=(class) {
            th { @if let Some(number) = old_number { (number) } }
            th { @if let Some(number) = new_number { (number) } }
            td { span.sign { (sign) } (text.trim_end_matches('\r')) }
        }
    }
}

/// The number after `sign` in `@@ -1,3 +1,4 @@`.
fn first_line(range: &str, sign: char) -> Option<u64> {
    let (_, after_sign) = range.split_once(sign)?;
    after_sign.split([',', ' ']).next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_in_the_window_are_numbered_as_in_both_files() {
        let mut table = DiffTable::new(2..5);
        table.add(PatchLine::Header, "--- a/file");
        table.add(PatchLine::Range, "@@ -7,3 +20,3 @@");
        table.add(PatchLine::Context, " first");
        table.add(PatchLine::Removed, "-<old>\r");
        table.add(PatchLine::Added, "+new");
        table.add(PatchLine::Context, " last");
        table.add(PatchLine::Added, "+outside");

        let expected = |class: &str, old: &str, new: &str, sign: &str, text: &str| {
            let cell = format!(r#"<td><span class="sign">{sign}</span>{text}</td>"#);
            format!(r#"<tr class="{class}"><th>{old}</th><th>{new}</th>{cell}</tr>"#)
        };
        let rows: Vec<String> = table.rows.into_iter().map(Markup::into_string).collect();
        assert_eq!(
            rows,
            [
                expected("removed", "8", "", "-", "&lt;old&gt;"),
                expected("added", "", "21", "+", "new"),
                expected("same", "9", "22", " ", "last"),
            ]
        );
        assert_eq!(table.line_count, 6);
        assert_eq!(table.counts.added, 2);
        assert_eq!(table.counts.removed, 1);
    }
}
