//! The contents of generated files, made on first use and kept for a while.

use std::io::{BufWriter, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use nix::errno::Errno;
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
    rendition: Rendition,
}

/// Shows whether a document that has been made again has come out the same.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Rendition {
    pub size: u64,
    pub checksum: u32,
}

/// Each document's lock is held while it is made, so that its readers make it only once.
pub(super) struct Documents(Cache<Ino, Arc<Mutex<Option<Rendered>>>>);

impl Documents {
    pub fn new() -> Self {
        Self(Cache::new(KEPT_DOCUMENTS * IN_MEMORY_BYTES))
    }

    pub fn rendition(&self, scope: &Scope, ino: Ino, document: &dyn Document) -> Result<Rendition> {
        self.with_rendered(scope, ino, document, |rendered| Ok(rendered.rendition))
    }

    /// Up to `len` bytes from `offset`. It is `ESTALE` if the document is no longer as `first` made.
    pub fn read(
        &self,
        scope: &Scope,
        ino: Ino,
        (document, first): (&dyn Document, Rendition),
        offset: u64,
        len: usize,
    ) -> Result<Bytes> {
        self.with_rendered(scope, ino, document, |Rendered { file, rendition }| {
            if *rendition != first {
                return Err(Errno::ESTALE.into());
            }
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
    if is_writable {
        match render_in(dir.file(""), scope, document) {
            // History stays readable on a full disk.
            Err(error) if error.is_out_of_room() => {}
            rendered => return rendered,
        }
    }
    render_in(std::env::temp_dir(), scope, document)
}

fn render_in(place: PathBuf, scope: &Scope, document: &dyn Document) -> Result<Rendered> {
    let file = tempfile::spooled_tempfile_in(IN_MEMORY_BYTES, place);
    let mut out = BufWriter::new(Checksumming { file, hasher: crc32fast::Hasher::new() });
    document.write(scope, &mut out)?;
    let Checksumming { mut file, hasher } = out.into_inner().map_err(|error| error.into_error())?;
    let rendition = Rendition { size: file.stream_position()?, checksum: hasher.finalize() };
    Ok(Rendered { file, rendition })
}

struct Checksumming {
    file: SpooledTempFile,
    hasher: crc32fast::Hasher,
}

impl Write for Checksumming {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let count = self.file.write(bytes)?;
        self.hasher.update(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.file.flush()
    }
}
