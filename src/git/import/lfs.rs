//! Storing the content that a Git LFS pointer stands for.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::Path;

use ring::digest::{self, SHA256};

use crate::error::{Context, Error, Result};
use crate::git::format::lfs::LfsPointer;
use crate::object::{FileRef, Sink, Span, write_spans};
use crate::progress::Progress;

const READ_BYTES: usize = 1 << 20;

/// `None` if `lfs_dir` lacks the content, or has other bytes in its place.
pub(super) fn store_lfs_content(
    sink: &dyn Sink,
    lfs_dir: &Path,
    pointer: &LfsPointer,
    progress: &dyn Progress,
) -> Result<Option<FileRef>> {
    let path = pointer.path_in(lfs_dir);
    let action = || format!("cannot read {}", path.display());
    match path.metadata() {
        Ok(found) if found.is_file() && found.len() == pointer.size && !pointer.is_transformed => {}
        Ok(_) => return Ok(None),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(Error::from(error).during(action())),
    }
    let mut reader = BufReader::with_capacity(READ_BYTES, File::open(&path).context(action)?);
    let mut hash = digest::Context::new(&SHA256);
    let file = write_spans(sink, |add| {
        loop {
            let bytes = reader.fill_buf().context(action)?;
            if bytes.is_empty() {
                return Ok(());
            }
            hash.update(bytes);
            add(Span::Bytes(bytes))?;
            let count = bytes.len();
            reader.consume(count);
            progress.advance(0)?;
        }
    })?;
    Ok((hash.finish().as_ref() == pointer.sha256).then_some(file))
}
