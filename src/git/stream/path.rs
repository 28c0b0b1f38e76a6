//! Paths as a stream spells them: bare, or in double quotes with C's escapes.

use gix::bstr::ByteSlice;

use super::input::excerpt;
use crate::error::{Context, Error, Result};
use crate::git::format::tree::{MAX_DEPTH, checked_name};
use crate::object::Name;

/// Names from the root down. The root itself has none.
pub(super) type StreamPath = Vec<Name>;

/// The path that is all of `text`.
pub(super) fn parse_path(text: &[u8]) -> Result<StreamPath> {
    if !text.starts_with(b"\"") {
        return split_names(text);
    }
    let (path, rest) = take_quoted(text)?;
    if !rest.is_empty() {
        return Err(Error::failed(format!("{} follows a quoted path", excerpt(rest))));
    }
    Ok(path)
}

/// The two paths of a copy or a rename. The first ends at a space, unless it is quoted.
pub(super) fn parse_path_pair(text: &[u8]) -> Result<(StreamPath, StreamPath)> {
    let (first, rest) = if text.starts_with(b"\"") {
        take_quoted(text)?
    } else {
        let (first, rest) = text.split_at(text.find_byte(b' ').unwrap_or(text.len()));
        (split_names(first)?, rest)
    };
    let second =
        rest.strip_prefix(b" ").ok_or_else(|| Error::failed("the second path is missing"))?;
    Ok((first, parse_path(second)?))
}

/// Quotes a path only if it must be, and escapes no more than Fossil can read back.
pub(super) fn quote_path(path: &[u8]) -> Vec<u8> {
    if !path.starts_with(b"\"") && !path.contains(&b'\n') {
        return path.to_vec();
    }
    let escaped = path.replace("\\", "\\\\").replace("\"", "\\\"").replace("\n", "\\012");
    [b"\"", &escaped[..], b"\""].concat()
}

/// Splits `text`, which starts with a quote, into the quoted path and what follows it.
fn take_quoted(text: &[u8]) -> Result<(StreamPath, &[u8])> {
    let malformed = || Error::failed(format!("the quoting of {} is malformed", excerpt(text)));
    let mut path = Vec::new();
    let mut rest = &text[1..];
    loop {
        let (byte, after) = match rest {
            [b'"', after @ ..] => return Ok((split_names(&path)?, after)),
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', after @ ..] => {
                ((high - b'0') * 64 + (middle - b'0') * 8 + (low - b'0'), after)
            }
            [b'\\', letter, after @ ..] => (unescape(*letter).ok_or_else(malformed)?, after),
            [byte, after @ ..] => (*byte, after),
            [] => return Err(malformed()),
        };
        path.push(byte);
        rest = after;
    }
}

/// The byte that a backslash and `letter` stand for.
fn unescape(letter: u8) -> Option<u8> {
    Some(match letter {
        b'a' => 0x07,
        b'b' => 0x08,
        b'f' => 0x0c,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'v' => 0x0b,
        b'\\' | b'"' => letter,
        _ => return None,
    })
}

fn split_names(text: &[u8]) -> Result<StreamPath> {
    if text.is_empty() {
        return Ok(StreamPath::new());
    }
    let parts = text.split(|byte| *byte == b'/');
    // The last name need not be a directory.
    if parts.clone().count() > MAX_DEPTH + 1 {
        return Err(Error::failed(format!("directories nest over {MAX_DEPTH} deep")));
    }
    let names: Result<StreamPath> = parts.map(checked_name).collect();
    names.context(|| format!("in the path {}", excerpt(text)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn joined(path: &[Name]) -> Vec<u8> {
        path.iter().map(Name::as_bytes).collect::<Vec<_>>().join(&b'/')
    }

    fn parsed(text: &[u8]) -> Result<Vec<u8>> {
        parse_path(text).map(|path| joined(&path))
    }

    #[test]
    fn a_path_is_quoted_only_if_it_must_be_and_is_read_back() {
        let spellings: [(&[u8], &[u8]); 4] = [
            (b"a b/c\"\\\t\xff", b"a b/c\"\\\t\xff"),
            (b"\"a\"/b\\", br#""\"a\"/b\\""#),
            (b"a\nb", br#""a\012b""#),
            (b"", b""),
        ];
        for (path, spelled) in spellings {
            assert_eq!(quote_path(path), spelled);
            assert_eq!(parsed(spelled).unwrap(), path);
        }
    }

    #[test]
    fn every_escape_is_read_except_from_fossil() {
        let text = br#""\a\b\f\n\r\t\v\\\"\303\251""#;
        assert_eq!(parsed(text).unwrap(), b"\x07\x08\x0c\n\r\t\x0b\\\"\xc3\xa9");
    }

    #[test]
    fn bad_quoting_and_bad_names_are_refused() {
        let quoting = [r#""open"#, r#""\x""#, r#""\400""#, r#""a" b"#];
        let names = ["../a", "/a", "a//b", "a/", r#""a/\056\056""#, r#""\000""#];
        for text in quoting.into_iter().chain(names) {
            assert!(parsed(text.as_bytes()).is_err(), "{text}");
        }
    }

    #[test]
    fn only_the_second_of_two_paths_may_have_a_bare_space() {
        let pair = |text: &str| {
            let (from, to) = parse_path_pair(text.as_bytes()).unwrap();
            [joined(&from), joined(&to)].join(&b'|')
        };
        assert_eq!(pair("a b c"), b"a|b c");
        assert_eq!(pair(r#""a b" "c""#), b"a b|c");
        assert!(parse_path_pair(b"a").is_err());
    }
}
