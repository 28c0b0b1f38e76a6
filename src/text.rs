//! Making sense of what people type: files however their editor saved them, and misspelt words.
//! And writing words for them to type.

use std::io::Read;

use crate::error::{Error, Result};

/// The largest settings, ignore or password file that is read, in bytes.
pub(crate) const MAX_TYPED_FILE: usize = 4 << 20;

const BYTE_ORDER_MARK: char = '\u{feff}';

/// How alike two words must be, from 0 to 1, for one to be taken for a misspelling of the other.
const MIN_SIMILARITY: f64 = 0.8;
/// Only this much of a typed word is compared, which bounds the work.
const MAX_WORD_CHARS: usize = 64;

/// Reads a file to its end, and decodes it as `decode_typed` does.
pub(crate) fn read_typed(file: impl Read) -> Result<String> {
    let mut bytes = Vec::new();
    // One byte more than is allowed, so that the decoder sees that a file is too large.
    file.take(MAX_TYPED_FILE as u64 + 1).read_to_end(&mut bytes)?;
    decode_typed(&bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends each line with `\n`.
pub(crate) fn decode_typed(bytes: &[u8]) -> Result<String> {
    if bytes.len() > MAX_TYPED_FILE {
        return Err(Error::failed("it is larger than 4 MiB"));
    }
    // Without a mark, UTF-16 shows by the NUL beside a first character that is ASCII.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => match str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(error) => return Err(not_text(&bytes[..error.valid_up_to()])),
        },
    };
    let text = text.trim_start_matches(BYTE_ORDER_MARK).replace("\r\n", "\n").replace('\r', "\n");
    if let Some((before, _)) = text.split_once('\0') {
        return Err(not_text(before.as_bytes()));
    }
    Ok(text)
}

fn decode_utf16(bytes: &[u8], to_unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(to_unit).collect();
    match String::from_utf16(&units) {
        Ok(text) if odd_byte.is_empty() => Ok(text),
        _ => Err(Error::failed("it is not valid UTF-16").with_hint("save it as UTF-8")),
    }
}

/// The error for a file that stops being text after `valid`.
fn not_text(valid: &[u8]) -> Error {
    let line = valid.iter().filter(|byte| **byte == b'\n').count() + 1;
    Error::failed(format!("line {line} is not UTF-8 text")).with_hint("save the file as UTF-8")
}

/// The known word that `typed` is, or most likely was meant to be. Known words are in lower case.
pub(crate) fn suggest<'a>(typed: &str, known: &[&'a str]) -> Option<&'a str> {
    let typed: String = typed.chars().take(MAX_WORD_CHARS).flat_map(char::to_lowercase).collect();
    let scored = known.iter().map(|word| (strsim::jaro_winkler(&typed, word), *word));
    let (score, best) = scored.max_by(|(a, _), (b, _)| a.total_cmp(b))?;
    (score > MIN_SIMILARITY).then_some(best)
}

/// Paths or other words, so that a shell reads them back as they are.
pub(crate) fn shell_words(words: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    Vec::from_iter(words.into_iter().map(|word| shell_word(word.as_ref()))).join(" ")
}

fn shell_word(word: &[u8]) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || "_-+./:@,=%".contains(c);
    match str::from_utf8(word) {
        Ok(text) if !text.is_empty() && text.chars().all(is_plain) => text.to_owned(),
        Ok(text) if !text.contains(char::is_control) => {
            format!("'{}'", text.replace('\'', r"'\''"))
        }
        _ => format!("$'{}'", word.escape_ascii()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_and_line_ending_reads_the_same() {
        for text in ["a\n\u{e9}\n", "a\r\n\u{e9}\r", "\u{feff}a\n\u{e9}\n"] {
            let little_endian = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big_endian = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes().to_vec(), little_endian, big_endian] {
                assert_eq!(decode_typed(&bytes).unwrap(), "a\n\u{e9}\n", "{bytes:?}");
            }
        }
    }

    #[test]
    fn what_is_not_text_is_refused() {
        let refusal = |bytes: &[u8]| decode_typed(bytes).unwrap_err().to_string();
        assert_eq!(refusal(b"one\ncaf\xe9\n"), "line 2 is not UTF-8 text");
        assert_eq!(refusal(b"one\r\n\r\n\0"), "line 3 is not UTF-8 text");
        assert_eq!(refusal(b"\xff\xfea\0b"), "it is not valid UTF-16");
        assert_eq!(refusal(&vec![b'a'; MAX_TYPED_FILE + 1]), "it is larger than 4 MiB");
    }

    #[test]
    fn a_word_that_is_pasted_into_a_shell_runs_nothing() {
        let words: [&[u8]; 4] = [b"a/b.c", b"it's $(x)", b"", b"\xff'\n"];
        assert_eq!(shell_words(words), r"a/b.c 'it'\''s $(x)' '' $'\xff\'\n'");
    }

    #[test]
    fn only_a_close_word_is_suggested() {
        let known = ["snapshot", "status", "show"];
        assert_eq!(suggest("STAUTS", &known), Some("status"));
        assert_eq!(suggest("merge", &known), None);
    }
}
