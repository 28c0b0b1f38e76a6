//! The layout that commits and tags share: lines of `KEY VALUE`, an empty line, and a message.

/// Takes the line `KEY VALUE` off the front of `text`, if it is there, and returns the value.
pub(super) fn take_field<'a>(text: &mut &'a [u8], key: &str) -> Option<&'a [u8]> {
    let line = text.strip_prefix(key.as_bytes())?.strip_prefix(b" ")?;
    let end = line.iter().position(|byte| *byte == b'\n')?;
    *text = &line[end + 1..];
    Some(&line[..end])
}

/// Splits `text` at its first empty line, into the remaining fields and the message.
///
/// If it has no empty line, the message is whatever follows the last newline.
pub(super) fn split_message(text: &[u8]) -> (&[u8], &[u8]) {
    let mut line_start = 0;
    while let Some(length) = text[line_start..].iter().position(|byte| *byte == b'\n') {
        if length == 0 {
            return (&text[..line_start], &text[line_start + 1..]);
        }
        line_start += length + 1;
    }
    text.split_at(line_start)
}
