//! File names and paths inside a revision. Both are bytes, and need not be UTF-8.

use std::borrow::{Borrow, Cow};
use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytes::Bytes;
use nix::errno::Errno;

use super::codec::{Decoder, Encode, Encoder, malformed};
use crate::error::{Context, Result};

/// One path component: 1 to 255 bytes, with no slash or NUL, and neither `.` nor `..`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(Bytes);

impl Name {
    /// In bytes.
    pub const MAX: usize = 255;

    /// Fails with `ENAMETOOLONG` or `EINVAL`.
    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self> {
        Self::check(bytes.as_ref())?;
        Ok(Self(Bytes::copy_from_slice(bytes.as_ref())))
    }

    /// For where a name is required and never used.
    pub(super) fn placeholder() -> Self {
        Self(Bytes::from_static(b"-"))
    }

    fn check(bytes: &[u8]) -> Result<(), Errno> {
        if bytes.len() > Self::MAX {
            return Err(Errno::ENAMETOOLONG);
        }
        if matches!(bytes, b"" | b"." | b"..") || bytes.iter().any(|byte| matches!(byte, b'/' | 0))
        {
            return Err(Errno::EINVAL);
        }
        Ok(())
    }

    /// A copy that does not keep the page that it was decoded from in memory.
    pub fn detached(&self) -> Self {
        Self(Bytes::copy_from_slice(&self.0))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn as_os_str(&self) -> &OsStr {
        OsStr::from_bytes(&self.0)
    }
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl Encode for Name {
    fn encode(&self, out: &mut Encoder) {
        out.bytes(&self.0);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        let bytes = input.bytes()?;
        Self::check(&bytes).map_err(|_| malformed("a name that no file can have"))?;
        Ok(Self(bytes))
    }
}

/// Names joined by slashes, from a revision's root. The root itself is empty.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TreePath(Vec<u8>);

impl TreePath {
    pub fn root() -> Self {
        Self::default()
    }

    /// Reads a path as users type it: doubled, leading and trailing slashes and `.` are dropped.
    pub fn parse(text: impl AsRef<[u8]>) -> Result<Self> {
        let mut path = Self::root();
        for part in text.as_ref().split(|byte| *byte == b'/') {
            if matches!(part, b"" | b".") {
                continue;
            }
            let name = Name::new(part)
                .context(|| format!("{} is not a path in a revision", quote(text.as_ref())))?;
            path.push(&name);
        }
        Ok(path)
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn as_path(&self) -> &Path {
        OsStr::from_bytes(&self.0).as_ref()
    }

    pub fn push(&mut self, name: &Name) {
        if !self.is_root() {
            self.0.push(b'/');
        }
        self.0.extend_from_slice(name.as_bytes());
    }

    /// Drops the last name. The root stays the root.
    pub fn pop(&mut self) {
        self.0.truncate(self.0.iter().rposition(|b| *b == b'/').unwrap_or(0));
    }

    pub fn join(&self, name: &Name) -> Self {
        let mut path = self.clone();
        path.push(name);
        path
    }

    pub fn names(&self) -> impl DoubleEndedIterator<Item = Name> + '_ {
        let parts = self.0.split(|b| *b == b'/').filter(|part| !part.is_empty());
        parts.map(|part| Name(Bytes::copy_from_slice(part)))
    }

    /// The directory that holds this path, and the name in it. The root has neither.
    pub fn split_last(&self) -> Option<(Self, Name)> {
        let name = self.names().next_back()?;
        let mut parent = self.clone();
        parent.pop();
        Some((parent, name))
    }

    /// The rest of this path if it is `ancestor` or lies below it.
    pub fn strip_prefix(&self, ancestor: &Self) -> Option<Self> {
        match self.0.strip_prefix(&ancestor.0[..])? {
            rest if ancestor.is_root() || rest.is_empty() => Some(Self(rest.to_vec())),
            [b'/', rest @ ..] => Some(Self(rest.to_vec())),
            _ => None,
        }
    }

    /// Whether this path is `ancestor` or lies below it.
    pub fn starts_with(&self, ancestor: &Self) -> bool {
        let rest = self.0.strip_prefix(&ancestor.0[..]);
        ancestor.is_root() || matches!(rest, Some([] | [b'/', ..]))
    }
}

/// Shows bytes so that they cannot command a terminal, and so that no two look alike: as they
/// are if that is safe, and otherwise in double quotes with Git's C-style escapes.
pub(crate) fn quote(bytes: &[u8]) -> Cow<'_, str> {
    let special = |c: char| c.is_control() || c == '"' || c == '\\';
    if let Ok(text) = str::from_utf8(bytes)
        && !text.contains(special)
    {
        return text.into();
    }
    let mut out = String::from('"');
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '"' | '\\' | '\n' | '\t' | '\r' => out.extend(c.escape_default()),
                _ if c.is_control() => push_octal(&mut out, c.encode_utf8(&mut [0; 4]).as_bytes()),
                _ => out.push(c),
            }
        }
        push_octal(&mut out, chunk.invalid());
    }
    out.push('"');
    out.into()
}

/// Appends each byte as a backslash and three octal digits.
fn push_octal(out: &mut String, bytes: &[u8]) {
    for byte in bytes {
        out.push('\\');
        for digit in [byte >> 6, (byte >> 3) & 7, byte & 7] {
            out.push(char::from(b'0' + digit));
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&quote(&self.0))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for TreePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_root() { f.pad(".") } else { f.pad(&quote(&self.0)) }
    }
}

impl fmt::Debug for TreePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> TreePath {
        TreePath::parse(text).unwrap()
    }

    #[test]
    fn a_name_is_refused_with_the_errno_that_linux_gives() {
        assert!(Name::new([b'x'; 255]).is_ok());
        assert!(Name::new([b'x'; 256]).unwrap_err().is(Errno::ENAMETOOLONG));
        for name in ["", ".", "..", "a/b", "a\0b"] {
            assert!(Name::new(name).unwrap_err().is(Errno::EINVAL), "{name:?}");
        }
    }

    #[test]
    fn a_typed_path_is_normalized_and_cannot_climb() {
        assert_eq!(path("/a//./b/").as_bytes(), b"a/b");
        assert!(path("./").is_root());
        assert!(TreePath::parse("a/../b").is_err());
    }

    #[test]
    fn an_ancestor_is_a_prefix_of_whole_names() {
        assert_eq!(path("a/b/c").strip_prefix(&path("a")), Some(path("b/c")));
        assert_eq!(path("a").strip_prefix(&path("a")), Some(TreePath::root()));
        assert_eq!(path("ab").strip_prefix(&path("a")), None);
        assert!(path("a/b").starts_with(&path("a")));
        assert!(path("a").starts_with(&TreePath::root()));
        assert!(!path("ab").starts_with(&path("a")));
    }

    #[test]
    fn only_what_could_mislead_is_quoted() {
        assert_eq!(quote("plain é".as_bytes()), "plain é");
        assert_eq!(quote(b"a\"b\\\n"), r#""a\"b\\\n""#);
        assert_eq!(quote(b"\x1b[0m\xff"), r#""\033[0m\377""#);
        assert_eq!(quote("\u{9b}".as_bytes()), r#""\302\233""#);
    }
}
