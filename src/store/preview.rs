//! A sink for a command that must read what a snapshot would store, and may store nothing.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::open::Store;
use crate::error::{Context, Result};
use crate::lock::{Mutex, Rank};
use crate::object::{DirId, DirPage, Id, Object, ObjectKind, Scratch, Sink, Source};

/// Past this much, file data goes to a temporary file.
const IN_MEMORY_BYTES: u64 = 32 << 20;

/// It holds up no collection, so what it does not keep itself may go if that is forgotten.
pub(crate) struct PreviewSink<'a> {
    store: &'a Store,
    pages: Scratch<'a>,
    chunks: Mutex<Chunks>,
}

#[derive(Default)]
struct Chunks {
    by_id: FxHashMap<Id, KeptChunk>,
    total_bytes: u64,
    file: Option<Arc<File>>,
}

#[derive(Clone)]
enum KeptChunk {
    InMemory(Bytes),
    InFile { file: Arc<File>, offset: u64, len: usize },
}

impl<'a> PreviewSink<'a> {
    pub fn new(store: &'a Store) -> Self {
        Self { store, pages: Scratch::new(store), chunks: Mutex::new(Rank::Put, Chunks::default()) }
    }

    fn keep(&self, chunks: &mut Chunks, payload: &[u8]) -> Result<KeptChunk> {
        let start = chunks.total_bytes;
        chunks.total_bytes += payload.len() as u64;
        let Some(offset) = start.checked_sub(IN_MEMORY_BYTES) else {
            return Ok(KeptChunk::InMemory(Bytes::copy_from_slice(payload)));
        };
        let file = match &chunks.file {
            Some(file) => file.clone(),
            None => chunks.file.insert(Arc::new(self.store.dir().temp_file()?)).clone(),
        };
        file.write_all_at(payload, offset).context(|| "cannot write a temporary file")?;
        Ok(KeptChunk::InFile { file, offset, len: payload.len() })
    }
}

impl Source for PreviewSink<'_> {
    fn object(&self, id: Id) -> Result<Object> {
        let kept = self.chunks.lock().by_id.get(&id).cloned();
        let payload = match kept {
            None => return self.pages.object(id),
            Some(KeptChunk::InMemory(payload)) => payload,
            Some(KeptChunk::InFile { file, offset, len }) => {
                let mut payload = vec![0; len];
                file.read_exact_at(&mut payload, offset)
                    .context(|| "cannot read a temporary file")?;
                payload.into()
            }
        };
        Ok(Object { kind: ObjectKind::Chunk, payload })
    }

    fn dir_page(&self, id: DirId) -> Result<Arc<DirPage>> {
        self.pages.dir_page(id)
    }
}

impl Sink for PreviewSink<'_> {
    fn put(&self, kind: ObjectKind, payload: &[u8]) -> Result<Id> {
        let id = self.pages.put(kind, payload)?;
        let mut chunks = self.chunks.lock();
        if kind == ObjectKind::Chunk && !chunks.by_id.contains_key(&id) {
            let kept = self.keep(&mut chunks, payload)?;
            chunks.by_id.insert(id, kept);
        }
        Ok(id)
    }
}
