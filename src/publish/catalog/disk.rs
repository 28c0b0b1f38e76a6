//! Reading a catalog on disk, which anyone may have written.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::error::{Error, Result};
use crate::text::{MAX_TYPED_FILE, decode_typed};

pub(super) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    // Opening a FIFO must not wait for a writer.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    if !file.metadata()?.is_file() {
        return Err(Error::failed("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    file.take(MAX_TYPED_FILE as u64 + 1).read_to_end(&mut bytes)?;
    serde_json::from_str(&decode_typed(&bytes)?).map_err(Error::failed)
}

/// Everything below `top` that is not a directory, by its path from there. `top` need not exist.
pub(super) fn files_below(top: &Path) -> Result<BTreeSet<PathBuf>> {
    let mut files = BTreeSet::new();
    let mut dirs = vec![PathBuf::new()];
    while let Some(dir) = dirs.pop() {
        let entries = match fs::read_dir(top.join(&dir)) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            entries => entries?,
        };
        for entry in entries {
            let entry = entry?;
            let path = dir.join(entry.file_name());
            if entry.file_type()?.is_dir() {
                dirs.push(path);
            } else {
                files.insert(path);
            }
        }
    }
    Ok(files)
}
