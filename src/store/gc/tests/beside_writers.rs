//! A collection beside writers that began before it, and beside those that begin during it.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::object::ObjectKind::Chunk;

/// The stages before the garbage leaves the index: before the inventory is read, and after.
const EARLY_STAGES: [&str; 2] = ["Listing objects", "Finding what is in use"];
const LATE_STAGES: [&str; 2] = ["Rewriting files", "Merging tables"];

#[test]
fn a_collection_spares_what_a_writer_puts_again_meanwhile() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let earlier = store.writer();
    let wanted = earlier.put(Chunk, b"wanted").unwrap();
    let garbage = earlier.put(Chunk, b"refuse").unwrap();
    earlier.flush().unwrap();
    drop(earlier);

    let maintenance = store.lock_maintenance(&NoProgress).unwrap();
    let collection = begin_collection(&maintenance, &NoProgress).unwrap();
    let later = store.writer();
    later.put(Chunk, b"wanted").unwrap();
    assert_eq!(collection.run(&Roots::default(), &NoProgress).unwrap().garbage_objects, 1);
    assert_eq!(store.object(wanted).unwrap().payload, b"wanted"[..]);
    assert!(!store.contains(garbage).unwrap());
}

#[test]
fn a_snapshot_of_what_was_garbage_is_whole_at_whichever_stage_it_is_made() {
    for stage in EARLY_STAGES.into_iter().chain(LATE_STAGES) {
        let scratch = ScratchStore::new();
        let store = &scratch.store;
        let old = commit(store, &[("file", b"old")]);
        let snapshots = || [commit(store, &[("file", b"old")]), commit(store, &[("file", b"new")])];
        let commits = collect_with(store, &Roots::default(), stage, snapshots);
        assert_eq!(commits[0], old);
        assert_holds_exactly(&scratch.reopen(), &commits);
    }
}

#[test]
fn an_object_stays_if_and_only_if_a_writer_was_told_that_it_is_there() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    for stage in EARLY_STAGES.into_iter().chain(LATE_STAGES) {
        let id = scratch.put_chunk(stage.as_bytes());
        let look = || (store.writer(), store.contains(id).unwrap());
        let (_writer, was_found) = collect_with(store, &Roots::default(), stage, look);
        assert_eq!(was_found, EARLY_STAGES.contains(&stage), "{stage}");
        assert_eq!(store.object(id).is_ok(), was_found, "{stage}");
    }
}

#[test]
fn a_collection_waits_for_earlier_writers_and_not_for_later_ones() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let writer = store.writer();
    let id = writer.put(Chunk, b"not named yet").unwrap();
    let earlier = Mutex::leaf(Some(writer));
    let later = Mutex::leaf(None);
    let polls = AtomicUsize::new(0);
    let progress = hook(|call| {
        if call != ProgressCall::Advance {
            return Ok(());
        }
        match polls.fetch_add(1, Relaxed) {
            0 => {
                let writer = store.writer();
                *later.lock() = Some(writer);
            }
            1 => {
                let writer = earlier.lock().take().unwrap();
                writer.flush()?;
            }
            _ => panic!("it waits for the later writer"),
        }
        Ok(())
    });

    let maintenance = store.lock_maintenance(&NoProgress).unwrap();
    let collection = begin_collection(&maintenance, &progress).unwrap();
    assert!(earlier.lock().is_none(), "it did not wait");
    assert!(later.lock().is_some());
    collection.run(&Roots { in_use: vec![id], ..Roots::default() }, &NoProgress).unwrap();
    assert_eq!(store.object(id).unwrap().payload, b"not named yet"[..]);
}

#[test]
fn a_group_past_the_horizon_is_left_for_the_next_collection() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    for stage in EARLY_STAGES {
        let write = || {
            let id = scratch.put_chunk(stage.repeat(20).as_bytes());
            (id, scratch.group_of(id))
        };
        let (id, group) = collect_with(store, &Roots::default(), stage, write);
        assert_eq!(scratch.group_of(id), group, "{stage}");
        assert!(store.object(id).is_ok(), "{stage}");

        assert_eq!(collect(store, &Roots::default()).garbage_objects, 1, "{stage}");
        assert!(scratch.summaries().is_empty(), "{stage}");
    }
}

/// Its object was put before the collection began, so only the horizon protects it.
#[test]
fn what_an_earlier_writer_flushes_during_the_wait_is_past_the_horizon() {
    let scratch = ScratchStore::new();
    let writer = scratch.store.writer();
    let id = writer.put(Chunk, b"late").unwrap();
    let writer = Mutex::leaf(Some(writer));
    let finish = || {
        let writer = writer.lock().take().unwrap();
        writer.flush().unwrap();
    };
    let stage = "Waiting for commands that are writing";
    collect_with(&scratch.store, &Roots::default(), stage, finish);
    assert_eq!(scratch.store.object(id).unwrap().payload, b"late"[..]);
}
