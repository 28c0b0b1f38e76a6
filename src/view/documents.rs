//! The contents of generated files, made on first use and kept for a while.

use std::io::{BufWriter, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use bytes::Bytes;
use nix::unistd::{AccessFlags, access};
use tempfile::SpooledTempFile;

use super::ino::Ino;
use super::node::{Document, Scope};
use crate::error::Result;
use crate::lock::{Mutex, Rank};
use crate::store::Cache;

/// A larger document goes to an unnamed file beside the store, or else in `TMPDIR`.
const IN_MEMORY_BYTES: usize = 1 << 20;
const KEPT_DOCUMENTS: usize = 16;

/// The bytes of a document that has been made.
struct Rendered {
    file: SpooledTempFile,
    size: u64,
}

/// Each document's lock is held while it is made, so that its readers make it only once.
pub(super) struct Documents(Cache<Ino, Arc<Mutex<Option<Rendered>>>>);

impl Documents {
    pub fn new() -> Self {
        Self(Cache::new(KEPT_DOCUMENTS * IN_MEMORY_BYTES))
    }

    /// The size, if it is known without making anything or waiting for it.
    pub fn known_size(&self, ino: Ino) -> Option<u64> {
        self.0.get(&ino)?.try_lock()?.as_ref().map(|rendered| rendered.size)
    }

    pub fn size(&self, scope: &Scope, ino: Ino, document: &dyn Document) -> Result<u64> {
        self.with_rendered(scope, ino, document, |rendered| Ok(rendered.size))
    }

    /// Up to `len` bytes from `offset`.
    pub fn read(
        &self,
        scope: &Scope,
        ino: Ino,
        document: &dyn Document,
        offset: u64,
        len: usize,
    ) -> Result<Bytes> {
        self.with_rendered(scope, ino, document, |Rendered { file, .. }| {
            let mut bytes = Vec::with_capacity(len);
            file.seek(SeekFrom::Start(offset))?;
            file.take(len as u64).read_to_end(&mut bytes)?;
            Ok(bytes.into())
        })
    }

    fn with_rendered<T>(
        &self,
        scope: &Scope,
        ino: Ino,
        document: &dyn Document,
        then: impl FnOnce(&mut Rendered) -> Result<T>,
    ) -> Result<T> {
        let slot = self.0.get(&ino).unwrap_or_else(|| Arc::new(Mutex::new(Rank::Document, None)));
        self.0.insert(ino, slot.clone(), IN_MEMORY_BYTES);
        let mut slot = slot.lock();
        match &mut *slot {
            Some(rendered) => then(rendered),
            empty => then(empty.insert(render(scope, document)?)),
        }
    }
}

fn render(scope: &Scope, document: &dyn Document) -> Result<Rendered> {
    let dir = scope.repo.store.dir();
    let is_writable = access(&dir.file(""), AccessFlags::W_OK).is_ok();
    let place = if is_writable { dir.file("") } else { std::env::temp_dir() };
    let mut file = tempfile::spooled_tempfile_in(IN_MEMORY_BYTES, place);
    let mut out = BufWriter::new(&mut file);
    document.write(scope, &mut out)?;
    out.flush()?;
    drop(out);
    let size = file.stream_position()?;
    Ok(Rendered { file, size })
}
