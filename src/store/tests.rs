use std::path::Path;

use super::*;
use crate::object::{Id, ObjectKind::Chunk, Sink, Source};

fn open(path: &Path, hash: objects::Hash) -> Store {
    let dir = RepoDir::open(path).or_else(|_| RepoDir::create(path, RepoId([0; 16]))).unwrap();
    let lock = dir.try_lock().unwrap().unwrap();
    Store::open_with_hash(dir, lock, hash).unwrap()
}

#[test]
fn a_writer_does_not_rely_on_another_that_may_never_finish() {
    let scratch = tempfile::tempdir().unwrap();
    let store = open(scratch.path(), crate::object::ObjectKind::id_of);
    let (abandoned, finished) = (store.writer(), store.writer());
    let lost = abandoned.put(Chunk, b"lost").unwrap();
    abandoned.put(Chunk, b"kept").unwrap();
    let kept = finished.put(Chunk, b"kept").unwrap();
    finished.flush().unwrap();
    drop((abandoned, finished));
    assert_eq!(store.object(kept).unwrap().payload, b"kept"[..]);
    assert!(store.object(lost).is_err());
}

#[test]
fn a_collision_is_refused_before_and_after_the_first_content_is_written() {
    let scratch = tempfile::tempdir().unwrap();
    let store = open(scratch.path(), |_, payload| Id([payload.len() as u8; 20]));
    let writer = store.writer();
    let id = writer.put(Chunk, b"one").unwrap();
    for _ in 0..2 {
        let refusal = store.writer().put(Chunk, b"two").unwrap_err();
        assert!(refusal.to_string().contains("collision"), "{refusal}");
        assert_eq!(store.object(id).unwrap().payload, b"one"[..]);
        writer.flush().unwrap();
    }
}
