//! Paths as a stream spells them: bare, or in double quotes with C's escapes.

use gix::bstr::ByteSlice;

use super::Dialect;
use super::input::excerpt;
use crate::error::{Context, Error, Result};
use crate::git::{MAX_DEPTH, checked_name};
use crate::object::Name;

/// Names from the root down. The root itself has none.
pub(super) type Path = Vec<Name>;

/// The path that is all of `text`.
pub(super) fn parse(text: &[u8], dialect: Dialect) -> Result<Path> {
    if dialect == Dialect::Fossil || !text.starts_with(b"\"") {
        return names(text);
    }
    match unquote(text)? {
        (path, b"") => Ok(path),
        (_, rest) => Err(Error::failed(format!("{} follows a quoted path", excerpt(rest)))),
    }
}

/// The two paths of a copy or a rename.
pub(super) fn parse_pair(text: &[u8]) -> Result<(Path, Path)> {
    let (first, rest) = if text.starts_with(b"\"") {
        unquote(text)?
    } else {
        let (first, rest) = text.split_at(text.find_byte(b' ').unwrap_or(text.len()));
        (names(first)?, rest)
    };
    let second =
        rest.strip_prefix(b" ").ok_or_else(|| Error::failed("the second path is missing"))?;
    Ok((first, parse(second, Dialect::Git)?))
}

/// Takes a quoted path off the front of `text`.
fn unquote(text: &[u8]) -> Result<(Path, &[u8])> {
    let malformed = || Error::failed(format!("the quoting of {} is malformed", excerpt(text)));
    let (mut path, mut rest) = (Vec::new(), &text[1..]);
    loop {
        let (byte, after) = match rest {
            [b'"', after @ ..] => return Ok((names(&path)?, after)),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', after @ ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, after)
            }
            [b'\\', letter, after @ ..] => {
                let index = b"abfnrtv\\\"".find_byte(*letter).ok_or_else(malformed)?;
                (b"\x07\x08\x0c\n\r\t\x0b\\\""[index], after)
            }
            [byte, after @ ..] => (*byte, after),
            [] => return Err(malformed()),
        };
        path.push(byte);
        rest = after;
    }
}

fn names(text: &[u8]) -> Result<Path> {
    if text.is_empty() {
        return Ok(Path::new());
    }
    let parts = text.split(|byte| *byte == b'/');
    if parts.clone().count() > MAX_DEPTH + 1 {
        return Err(Error::failed(format!("directories nest over {MAX_DEPTH} deep")));
    }
    parts
        .map(checked_name)
        .collect::<Result<_>>()
        .context(|| format!("in the path {}", excerpt(text)))
}

/// Quotes a path only if it must be, and escapes no more than Fossil can read back.
pub(super) fn spell(path: &[u8]) -> Vec<u8> {
    if !path.starts_with(b"\"") && !path.contains(&b'\n') {
        return path.to_vec();
    }
    let escaped = path.replace("\\", "\\\\").replace("\"", "\\\"").replace("\n", "\\012");
    [b"\"", &escaped[..], b"\""].concat()
}
