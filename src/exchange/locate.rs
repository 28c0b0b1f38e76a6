//! Paths for the libraries and programs that cannot be handed an open file.

use std::fs::{self, File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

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
