//! Paths of this machine's filesystems, as opposed to paths in a revision.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use crate::error::{Context, Result};

/// What `mkfs` puts at the top of a new filesystem.
pub(crate) const LOST_AND_FOUND: &str = "lost+found";

/// Whether a directory holds nothing, or only what a new filesystem does.
pub(crate) fn is_empty_dir(path: &Path) -> io::Result<bool> {
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        if entry.file_name() != LOST_AND_FOUND || !entry.file_type()?.is_dir() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// `path` made absolute and free of symlinks. Its end need not exist, and may be a dead mount.
pub(crate) fn resolve(path: &Path) -> Result<PathBuf> {
    let absolute = std::path::absolute(path).context(|| path.display())?;
    let mut real = absolute.ancestors().filter_map(|head| Some((head.canonicalize().ok()?, head)));
    let Some((real, head)) = real.next() else { return Ok(absolute) };
    Ok(normalize(&real.join(absolute.strip_prefix(head).unwrap_or(&absolute))))
}

/// `path` with `.` and `..` worked out as text.
pub(crate) fn normalize(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => _ = normal.pop(),
            other => normal.push(other),
        }
    }
    normal
}

/// A path to `file` that holds in this process, whatever becomes of its name.
pub(crate) fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// For libraries and programs that cannot be handed an open file.
///
/// A path to `file` for as long as it is open. It is the real one if this process can follow that,
/// since Git's relative links, as from a linked work tree, are resolved as text.
pub(crate) fn path_to(file: &File) -> PathBuf {
    let link = PathBuf::from(format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()));
    let identity = |metadata: Metadata| (metadata.dev(), metadata.ino());
    let wanted = file.metadata().map(identity).ok();
    let is_same =
        |path: &PathBuf| wanted.is_some() && fs::metadata(path).map(identity).ok() == wanted;
    fs::read_link(&link).ok().filter(is_same).unwrap_or(link)
}
