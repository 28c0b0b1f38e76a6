//! The file `format`, and its copy: which format a repository has, and which repository it is.

use std::fmt;
use std::fs::File;
use std::io::{ErrorKind as IoErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use twox_hash::XxHash3_64;

use crate::error::{Error, ErrorKind, Result};

/// The marker that counts, and the copy that stands in for it.
pub(in crate::store) const MARKER_FILES: [&str; 2] = ["format", "mirror/format"];
/// The database of format 1 has this file, and an upgrade removes it last.
pub(in crate::store) const FORMAT_1_FILE: &str = "db/CURRENT";
/// With one of these, or a blob file, a directory is a repository even if its markers are gone.
const TELLING_FILES: [&str; 4] = [MARKER_FILES[1], FORMAT_1_FILE, "db/journal", "mirror/journal"];

const NEWEST_FORMAT: u32 = 2;
const HASH: &str = "sha1";
/// No more than this is read of a marker.
const MAX_MARKER_BYTES: u64 = 4096;

/// Tells a repository and its clones from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RepoId(pub [u8; 16]);

impl RepoId {
    pub fn random() -> Result<Self> {
        let mut id = [0; 16];
        getrandom::fill(&mut id).map_err(Error::failed)?;
        Ok(Self(id))
    }
}

impl fmt::Display for RepoId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    /// Read as it is, and upgraded before the first write.
    One,
    Two,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Marker {
    pub format: Format,
    pub id: RepoId,
    /// The id was lost, and this one stands in until a remote tells the right one.
    pub is_id_provisional: bool,
}

impl Marker {
    /// The marker of the directory `top`. `None` if that is no repository.
    pub(super) fn read(top: &Path) -> Result<Option<Self>> {
        let first = read_text(&top.join(MARKER_FILES[0]));
        let copy = || read_text(&top.join(MARKER_FILES[1])).and_then(|text| Self::parse(&text));
        let failure = match first.clone().and_then(|text| Self::parse(&text)) {
            // The first release has its user write this by hand if the file is missing.
            Ok(marker) if marker.format == Format::One && !top.join(FORMAT_1_FILE).exists() => {
                return Ok(Some(copy().unwrap_or(marker)));
            }
            Ok(marker) => return Ok(Some(marker)),
            Err(newer) if newer.kind() == ErrorKind::Failed => return Err(newer),
            Err(failure) => failure,
        };
        match copy() {
            Ok(marker) => Ok(Some(marker)),
            Err(newer) if newer.kind() == ErrorKind::Failed => Err(newer),
            // A marker that cannot be read, as on a failing disk, may well be intact.
            Err(_) if failure.kind() != ErrorKind::Damage => Err(failure),
            Err(_) if first.is_ok_and(|text| text.starts_with("revfs ")) => Err(failure),
            Err(_) if has_telling_files(top) => Err(failure),
            Err(_) => Ok(None),
        }
    }

    /// The best that can be had when no marker is whole.
    pub(super) fn guess(top: &Path) -> Result<Self> {
        let format = if top.join(FORMAT_1_FILE).exists() { Format::One } else { Format::Two };
        for name in MARKER_FILES {
            // Its id may be the very part that is damaged, so it is provisional all the same.
            if let Some(id) = read_text(&top.join(name)).ok().and_then(|text| id_in(&text)) {
                return Ok(Self { format, id, is_id_provisional: true });
            }
        }
        Ok(Self { format, id: RepoId::random()?, is_id_provisional: true })
    }

    /// Whether the file at `path` holds this marker.
    pub(in crate::store) fn is_in(&self, path: &Path) -> bool {
        read_text(path).and_then(|text| Self::parse(&text)).is_ok_and(|found| found == *self)
    }

    /// The text of the marker in the newest format.
    pub(super) fn to_text(self) -> String {
        let provisional = if self.is_id_provisional { "provisional\n" } else { "" };
        let text = format!("revfs {NEWEST_FORMAT}\nhash {HASH}\nid {}\n{provisional}", self.id);
        format!("{text}{}", check_line(&text))
    }

    fn parse(text: &str) -> Result<Self> {
        // A version that is not a number is reported as damage below.
        let version = field(text, "revfs ").and_then(|version| version.parse::<u32>().ok());
        if let Some(newer) = version.filter(|version| *version > NEWEST_FORMAT) {
            let message =
                format!("it has format {newer}, and this revfs reads up to format {NEWEST_FORMAT}");
            return Err(Error::failed(message).with_hint("upgrade revfs"));
        }
        let damaged = || Error::beyond_opening("its file `format` is missing or damaged");
        let id = id_in(text).ok_or_else(damaged)?;
        if version == Some(1) && field(text, "hash ") == Some(HASH) && !text.contains("check") {
            return Ok(Self { format: Format::One, id, is_id_provisional: false });
        }
        let is_id_provisional = field(text, "provisional").is_some();
        let marker = Self { format: Format::Two, id, is_id_provisional };
        if marker.to_text() == text { Ok(marker) } else { Err(damaged()) }
    }
}

fn has_telling_files(top: &Path) -> bool {
    let mut in_db = std::fs::read_dir(top.join("db")).into_iter().flatten().flatten();
    TELLING_FILES.iter().any(|name| top.join(name).exists())
        || in_db.any(|entry| entry.path().extension().is_some_and(|end| end == "blob"))
}

fn check_line(text: &str) -> String {
    format!("check {:016x}\n", XxHash3_64::oneshot(text.as_bytes()))
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
}

fn id_in(text: &str) -> Option<RepoId> {
    let mut id = [0; 16];
    hex::decode_to_slice(field(text, "id ")?, &mut id).ok()?;
    Some(RepoId(id))
}

/// A file that is not there reads as an empty one.
fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
    match file.and_then(|file| file.take(MAX_MARKER_BYTES).read_to_end(&mut bytes)) {
        Ok(_) => Ok(String::from_utf8_lossy(&bytes).into_owned()),
        Err(error) => match error.kind() {
            IoErrorKind::NotFound | IoErrorKind::NotADirectory | IoErrorKind::IsADirectory => {
                Ok(String::new())
            }
            _ => Err(error.into()),
        },
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::store::RepoDir;

    const ID: RepoId = RepoId([0xab; 16]);

    #[test]
    fn a_newer_format_is_told_from_a_damaged_marker() {
        let first = Marker::parse(&format!("revfs 1\nhash sha1\nid {ID}\n")).unwrap();
        assert_eq!(first, Marker { format: Format::One, id: ID, is_id_provisional: false });
        assert_eq!(Marker::parse("revfs 3\n").unwrap_err().hint(), Some("upgrade revfs"));
        for damaged in ["", "revfs 1\nhash sha1\nid ab\n", &format!("revfs 1\nhash md5\nid {ID}")] {
            assert_eq!(Marker::parse(damaged).unwrap_err().kind(), ErrorKind::Damage, "{damaged}");
        }
    }

    #[test]
    fn no_flipped_bit_passes_for_another_marker() {
        let marker = Marker { format: Format::Two, id: ID, is_id_provisional: false };
        let text = marker.to_text();
        assert_eq!(Marker::parse(&text).unwrap(), marker);
        for bit in 0..8 * text.len() {
            let mut bytes = text.clone().into_bytes();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(Marker::parse(&String::from_utf8_lossy(&bytes)).is_err(), "bit {bit}");
        }
        assert!(Marker::parse(&text.replace("revfs 2", "revfs 1")).is_err());
    }

    #[test]
    fn the_copy_stands_in_and_a_marker_that_cannot_be_read_is_not_called_damaged() {
        let scratch = tempfile::tempdir().unwrap();
        let top = scratch.path();
        RepoDir::create(top, ID).unwrap();
        fs::remove_file(top.join("format")).unwrap();
        assert_eq!(Marker::read(top).unwrap().unwrap().id, ID);
        fs::remove_file(top.join("mirror/format")).unwrap();
        assert_eq!(Marker::read(top).unwrap_err().kind(), ErrorKind::Damage);
        std::os::unix::fs::symlink("format", top.join("format")).unwrap();
        assert_eq!(Marker::read(top).unwrap_err().kind(), ErrorKind::Os(libc::ELOOP));
    }
}
