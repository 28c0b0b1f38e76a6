//! Reading files that people type, however their editor saved them.

use crate::error::{Error, Result};

/// The largest settings, ignore or password file that is read.
pub(crate) const MAX_TYPED_FILE: usize = 4 << 20;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends each line with `\n`.
pub(crate) fn decode_typed(bytes: &[u8]) -> Result<String> {
    if bytes.len() > MAX_TYPED_FILE {
        return Err(Error::failed("it is larger than 4 MiB"));
    }
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let valid = &bytes[..error.utf8_error().valid_up_to()];
            not_text(valid.iter().filter(|byte| **byte == b'\n').count() + 1)
        })?,
    };
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.split_once('\0') {
        Some((before, _)) => Err(not_text(before.matches('\n').count() + 1)),
        None => Ok(text),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    let text = String::from_utf16(&units).ok().filter(|_| rest.is_empty());
    text.ok_or_else(|| Error::failed("it is not valid UTF-16").with_hint("save it as UTF-8"))
}

fn not_text(line: usize) -> Error {
    Error::failed(format!("line {line} is not UTF-8 text")).with_hint("save the file as UTF-8")
}

/// The known word that `typed` is, or most likely was meant to be.
pub(crate) fn suggest<'a>(typed: &str, known: &[&'a str]) -> Option<&'a str> {
    let typed: String = typed.chars().take(64).flat_map(char::to_lowercase).collect();
    let scored = known.iter().map(|word| (strsim::jaro_winkler(&typed, word), *word));
    scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, word)| word)
}
