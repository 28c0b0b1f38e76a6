//! Pieces of text for people: safe for a terminal, and with the right plural.

/// Text for a terminal: control characters other than newline and tab are spelled out.
pub(in crate::cli) fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for character in String::from_utf8_lossy(bytes).chars() {
        if character.is_control() && !matches!(character, '\n' | '\t') {
            text.extend(character.escape_default());
        } else {
            text.push(character);
        }
    }
    text
}

/// `1 file`, `2 files`.
pub(in crate::cli) fn counted(count: u64, noun: &str) -> String {
    let ending = if count == 1 { "" } else { "s" };
    format!("{count} {noun}{ending}")
}

/// As in `7 revisions, 1 branch and 2 tags`.
pub(in crate::cli) fn counted_history(revisions: u64, branches: u64, tags: u64) -> String {
    let ending = if branches == 1 { "" } else { "es" };
    let revisions = counted(revisions, "revision");
    format!("{revisions}, {branches} branch{ending} and {}", counted(tags, "tag"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_printable_can_command_a_terminal() {
        assert_eq!(printable(b"\x1b[2J\r\x07\0\x7f"), r"\u{1b}[2J\r\u{7}\u{0}\u{7f}");
        assert_eq!(printable("\u{9b}2J".as_bytes()), r"\u{9b}2J");
        assert_eq!(printable(b"\x9b2J"), "\u{fffd}2J");
    }

    #[test]
    fn ordinary_text_is_left_as_it_is() {
        let text = "naïve \"quotes\" \\ 日本語\n\tindented";
        assert_eq!(printable(text.as_bytes()), text);
    }

    #[test]
    fn only_one_is_singular() {
        assert_eq!(counted_history(1, 1, 1), "1 revision, 1 branch and 1 tag");
        assert_eq!(counted_history(7, 0, 2), "7 revisions, 0 branches and 2 tags");
    }
}
