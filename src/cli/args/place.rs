//! `REV:PATH`, which names a file or a directory of a revision.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::cli::context::CommandContext;
use crate::error::{Error, ErrorKind, Result};
use crate::history::{RevNo, Revision};
use crate::object::{Entry, TreePath};

pub(in crate::cli) struct Place {
    pub path: TreePath,
    pub entry: Entry,
}

impl Place {
    /// As in Git, the path is from the root unless it starts with `./` or `../`. With no `:PATH` it is the
    /// root, and with no REV the revision is `latest`.
    pub fn find(cx: &CommandContext, typed: &OsStr) -> Result<Self> {
        let bytes = typed.as_bytes();
        let mut unknown_revision = None;
        let mut missing_path = None;
        for reading in readings_of_place(cx, typed) {
            let PlaceReading { revision, path } = match reading {
                Ok(reading) => reading,
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    unknown_revision.get_or_insert(error);
                    continue;
                }
                Err(error) => return Err(error),
            };
            match cx.history().root(&revision)?.find(cx.store(), &path)? {
                Some(entry) => return Ok(Self { path, entry }),
                None => missing_path = Some(no_such_path(revision.number, &path)),
            }
        }
        let error =
            missing_path.or(unknown_revision).unwrap_or_else(|| Error::usage("name a revision"));
        if bytes.contains(&b':') || bytes == b"latest" {
            return Err(error);
        }
        Err(error.with_hint(format!("for a path, write latest:{}", typed.display())))
    }
}

/// One way to read `REV:PATH`. The revision need not have the path.
pub(in crate::cli) struct PlaceReading {
    pub revision: Revision,
    pub path: TreePath,
}

/// Both a time and a file's name may have colons, so each one is tried, and then the end.
pub(in crate::cli) fn readings_of_place(
    cx: &CommandContext,
    typed: &OsStr,
) -> impl Iterator<Item = Result<PlaceReading>> {
    let bytes = typed.as_bytes();
    let colons = (0..bytes.len()).filter(|at| bytes[*at] == b':');
    colons.chain([bytes.len()]).map(|end| {
        let name = String::from_utf8_lossy(&bytes[..end]);
        // An empty word is more likely a script's unset variable than a wish for all of `latest`.
        let revision = cx.resolve(if end == 0 && !bytes.is_empty() { "latest" } else { &name })?;
        let path = bytes.get(end + 1..).unwrap_or_default();
        let path = match path.starts_with(b"./") || path.starts_with(b"../") {
            true => cx.tree_path(Path::new(OsStr::from_bytes(path)))?,
            false => TreePath::parse(path)?,
        };
        Ok(PlaceReading { revision, path })
    })
}

pub(in crate::cli) fn no_such_path(revision: RevNo, path: &TreePath) -> Error {
    Error::not_found(format!("revision {revision} has no {path}"))
        .with_hint("`revfs find` searches all history")
}
