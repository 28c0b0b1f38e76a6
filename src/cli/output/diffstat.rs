//! `--stat`: a line for each changed file, and the totals.

use super::console::{Colour, Console};
use super::entries::shown_path;
use super::text::counted;
use crate::error::Result;
use crate::history::{FileChange, LineCounts, Patcher, PathEntry};

/// If a file has more changed lines than this, all the bars are scaled down to fit.
const MAX_BAR_COLUMNS: u64 = 40;
/// A longer name pushes only its own line out.
const MAX_NAME_COLUMNS: usize = 60;

struct DiffstatRow {
    name: String,
    /// `None` for a binary file, of which the sizes are shown.
    lines: Option<LineCounts>,
    old_bytes: u64,
    new_bytes: u64,
}

pub(super) fn print_diffstat(
    console: &Console,
    patcher: &Patcher,
    changes: &[FileChange],
) -> Result<()> {
    let size = |side: Option<&PathEntry>| side.map_or(0, |side| side.entry.content.size());
    let mut rows = Vec::with_capacity(changes.len());
    for change in changes {
        rows.push(DiffstatRow {
            name: row_name(change),
            lines: patcher.count(change)?,
            old_bytes: size(change.before()),
            new_bytes: size(change.after()),
        });
    }
    print_rows(console, &rows)
}

fn row_name(change: &FileChange) -> String {
    match change {
        FileChange::Renamed(old, new, _) => format!("{} => {}", old.path, new.path),
        _ => shown_path(change.subject()),
    }
}

fn print_rows(console: &Console, rows: &[DiffstatRow]) -> Result<()> {
    let Some(longest_name) = rows.iter().map(|row| row.name.chars().count()).max() else {
        return Ok(());
    };
    let name_width = longest_name.min(MAX_NAME_COLUMNS);
    let counts = rows.iter().filter_map(|row| row.lines);
    let most_lines = counts.map(|lines| lines.added + lines.removed).max().unwrap_or(0);
    let count_width = most_lines.to_string().len();
    let bar = |colour, sign: &str, lines: u64| match bar_columns(lines, most_lines) {
        0 => String::new(),
        columns => console.paint(colour, sign.repeat(columns)),
    };
    for row in rows {
        let amount = match row.lines {
            Some(LineCounts { added, removed }) => {
                let pluses = bar(Colour::Green, "+", added);
                let minuses = bar(Colour::Red, "-", removed);
                format!("{:count_width$} {pluses}{minuses}", added + removed)
            }
            None => format!("Bin {} -> {} bytes", row.old_bytes, row.new_bytes),
        };
        console.line(format_args!(" {:name_width$} | {}", row.name, amount.trim_end()))?;
    }
    console.line(totals(rows))
}

/// Rounded up, so that a single line still shows.
fn bar_columns(lines: u64, most_lines: u64) -> usize {
    (lines * MAX_BAR_COLUMNS).div_ceil(most_lines.max(MAX_BAR_COLUMNS)) as usize
}

fn totals(rows: &[DiffstatRow]) -> String {
    let mut total = LineCounts::default();
    for lines in rows.iter().filter_map(|row| row.lines) {
        total.added += lines.added;
        total.removed += lines.removed;
    }
    let mut text = format!(" {} changed", counted(rows.len() as u64, "file"));
    if total.added > 0 {
        text += &format!(", {}(+)", counted(total.added, "insertion"));
    }
    if total.removed > 0 {
        text += &format!(", {}(-)", counted(total.removed, "deletion"));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::daemon::Invocation;
    use crate::daemon::testing::RecordingClient;

    fn text_row(name: &str, added: u64, removed: u64) -> DiffstatRow {
        let lines = Some(LineCounts { added, removed });
        DiffstatRow { name: name.to_owned(), lines, old_bytes: 0, new_bytes: 0 }
    }

    fn printed(rows: &[DiffstatRow]) -> Vec<String> {
        let client = RecordingClient::default();
        let console = Console::new(&Invocation::default(), &client, false);
        print_rows(&console, rows).unwrap();
        console.flush().unwrap();
        client.take_text().lines().map(str::to_owned).collect()
    }

    #[test]
    fn names_and_counts_line_up() {
        let binary = DiffstatRow { name: "a.png".into(), lines: None, old_bytes: 3, new_bytes: 90 };
        let rows =
            [text_row("naïve.txt", 11, 0), text_row("b", 2, 1), text_row("dir/", 0, 0), binary];
        let expected = [
            " naïve.txt | 11 +++++++++++",
            " b         |  3 ++-",
            " dir/      |  0",
            " a.png     | Bin 3 -> 90 bytes",
            " 4 files changed, 13 insertions(+), 1 deletion(-)",
        ];
        assert_eq!(printed(&rows), expected);
    }

    #[test]
    fn long_bars_are_scaled_and_short_ones_stay_visible() {
        let lines = printed(&[text_row("a", 4000, 0), text_row("b", 1, 0)]);
        assert_eq!(lines[0], format!(" a | 4000 {}", "+".repeat(40)));
        assert_eq!(lines[1], " b |    1 +");
        assert_eq!(lines[2], " 2 files changed, 4001 insertions(+)");
    }

    #[test]
    fn a_long_name_pushes_out_only_its_own_line() {
        let long = "x".repeat(70);
        let lines = printed(&[text_row(&long, 0, 1), text_row("b", 0, 1)]);
        assert_eq!(lines[0], format!(" {long} | 1 -"));
        assert_eq!(lines[1], format!(" {:60} | 1 -", "b"));
    }

    #[test]
    fn no_changes_print_nothing() {
        assert!(printed(&[]).is_empty());
    }
}
