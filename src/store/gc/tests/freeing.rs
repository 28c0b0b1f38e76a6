//! What a collection removes and keeps, whether it runs through or is stopped.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::*;
use crate::error::Error;
use crate::store::gc::scrub;

/// Whether any file has these bytes. Groups of noise are stored as they are.
fn is_in_a_file(store: &Store, bytes: &[u8]) -> bool {
    all_files(store.dir()).values().any(|file| memchr::memmem::find(file, &bytes[..32]).is_some())
}

#[test]
fn garbage_goes_and_what_is_in_use_stays() {
    let scratch = ScratchStore::new();
    let roots = history_with_garbage(&scratch);
    let scratch = scratch.reopen();
    let removed_file = noise(2, 5000);
    assert!(is_in_a_file(&scratch.store, &removed_file));

    let collected = collect(&scratch.store, &roots);
    assert_eq!(collected.garbage_objects, GARBAGE_OBJECTS);
    assert_eq!(collected.repacked_objects, LIVE_OBJECTS);
    let scratch = scratch.reopen();
    assert_holds_exactly(&scratch, &roots.revisions);
    assert!(!is_in_a_file(&scratch.store, &removed_file));
}

#[test]
fn a_forgotten_commit_stays_without_its_tree_and_an_open_file_with_all_its_chunks() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let large = noise(1, 200_000);
    let forgotten = commit(store, &[("closed", b"closed"), ("open", &large)]);
    let tree = store.commit(forgotten).unwrap().tree;
    let open = tree.get(store, b"open").unwrap().unwrap().as_file().unwrap();

    let roots = Roots { forgotten: vec![forgotten], in_use: vec![open.id.0], ..Roots::default() };
    assert_eq!(collect(store, &roots).garbage_objects, 2);
    assert!(!scratch.has_row(tree.id.0));
    assert_eq!(store.commit(forgotten).unwrap().tree, tree);
    assert!(open.read(store, 0, usize::MAX).unwrap() == large);
}

#[test]
fn a_second_collection_does_nothing() {
    let scratch = ScratchStore::new();
    let roots = history_with_garbage(&scratch);
    collect(&scratch.store, &roots);
    let groups = scratch.summaries();

    let second = collect(&scratch.store, &roots);
    assert_eq!(second.garbage_objects, 0);
    assert_eq!(second.repacked_objects, 0);
    assert_eq!(scratch.summaries(), groups);
}

#[test]
fn a_forecast_writes_nothing_and_gives_the_counts_of_the_real_run() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let roots = history_with_garbage(&scratch);
    let before = all_files(store.dir());

    let maintenance = store.lock_maintenance(&NoProgress).unwrap();
    let collection = begin_collection(&maintenance, &NoProgress).unwrap();
    let forecast = collection.forecast(&roots, &NoProgress).unwrap();
    drop(maintenance);
    assert!(all_files(store.dir()) == before);
    // One file of 5,000 bytes, which shares its group with a live one, and four small objects.
    assert!((5000..6000).contains(&forecast.garbage_bytes), "{}", forecast.garbage_bytes);

    let collected = collect(store, &roots);
    assert_eq!(forecast.garbage_objects, collected.garbage_objects);
    assert_eq!(forecast.repacked_objects, collected.repacked_objects);
}

#[test]
fn wherever_a_collection_stops_all_is_readable_and_the_next_one_finishes() {
    let mut stopped_in = BTreeSet::new();
    for allowed_advances in 0.. {
        let scratch = ScratchStore::new();
        let mut roots = history_with_garbage(&scratch);
        // This file's group stays where it is, so its blob file has to be rewritten.
        roots.revisions.push(commit(&scratch.store, &[("plain", &noise(4, 5000))]));
        let stage = Mutex::leaf(String::new());
        let advances = AtomicUsize::new(0);
        let progress = hook(|call| {
            match call {
                ProgressCall::Stage(label) if advances.load(Relaxed) <= allowed_advances => {
                    *stage.lock() = label.to_owned();
                }
                ProgressCall::Advance if advances.fetch_add(1, Relaxed) >= allowed_advances => {
                    return Err(Error::failed("stopped"));
                }
                _ => {}
            }
            Ok(())
        });
        let Err(error) = try_collect(&scratch.store, &roots, &progress) else { break };
        assert!(error.to_string().ends_with("stopped"), "{error}");
        stopped_in.insert(stage.into_inner());

        let scratch = scratch.reopen();
        read_whole(&scratch.store, &roots.revisions);
        for id in indexed_ids(&scratch.store) {
            scratch.store.object(id).unwrap();
        }
        collect(&scratch.store, &roots);
        assert_holds_exactly(&scratch, &roots.revisions);
    }
    let stages = [
        "Listing objects",
        "Finding what is in use",
        "Repacking",
        "Merging tables",
        "Rewriting files",
    ];
    assert_eq!(stopped_in, stages.into_iter().map(String::from).collect());
}

#[test]
fn only_a_scrub_rewrites_a_file_for_a_little_garbage() {
    let scratch = ScratchStore::new();
    let secret = noise(1, 4200);
    scratch.put_chunk(&secret);
    let roots = revisions(&[commit(&scratch.store, &[("large", &noise(2, 120_000))])]);
    // Both now lie in one blob file.
    let scratch = scratch.reopen();
    let store = &scratch.store;
    assert_eq!(collect(store, &roots).garbage_objects, 1);
    assert!(is_in_a_file(store, &secret));

    store.request_scrub().unwrap();
    collect(store, &roots);
    assert!(scrub::current_request(&store.shared).unwrap().is_none());
    let scratch = scratch.reopen();
    assert!(!is_in_a_file(&scratch.store, &secret));
    assert_holds_exactly(&scratch, &roots.revisions);
}

#[test]
fn a_scrub_stays_requested_while_data_outside_of_history_is_kept() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let open = Roots { in_use: vec![scratch.put_chunk(b"secret")], ..Roots::default() };
    store.request_scrub().unwrap();
    let has_warned = AtomicBool::new(false);
    let progress = hook(|call| {
        if matches!(call, ProgressCall::Warn(message) if message.contains("still open")) {
            has_warned.store(true, Relaxed);
        }
        Ok(())
    });
    try_collect(store, &open, &progress).unwrap();
    assert!(has_warned.load(Relaxed));
    assert!(scrub::current_request(&store.shared).unwrap().is_some());

    collect(store, &Roots::default());
    assert!(scrub::current_request(&store.shared).unwrap().is_none());
}

#[test]
fn a_scrub_that_is_requested_during_a_collection_is_left_for_the_next() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let roots = history_with_garbage(&scratch);
    store.request_scrub().unwrap();
    let secret = noise(9, 5000);
    collect_with(store, &roots, "Repacking", || {
        scratch.put_chunk(&secret);
        store.request_scrub().unwrap();
    });
    assert!(scrub::current_request(&store.shared).unwrap().is_some());
    collect(store, &roots);
    assert!(!is_in_a_file(store, &secret));
}

#[test]
fn small_files_are_merged_and_one_that_has_no_rows_is_removed() {
    let mut scratch = ScratchStore::new();
    let mut commits = Vec::new();
    for seed in 0..4 {
        commits.push(commit(&scratch.store, &[(&format!("file-{seed}"), &noise(seed, 5000))]));
        scratch = scratch.reopen();
    }
    scratch.store.dir().write_new("db/000099.blob", b"left by a kill").unwrap();
    scratch.store.dir().write_new("db/notes.txt", b"not of revfs").unwrap();
    collect(&scratch.store, &revisions(&commits));
    let names = scratch.store.dir().list("db").unwrap();
    assert!(
        matches!(&names[..], [blob, journal, notes] if blob.ends_with(".blob") && journal == "journal" && notes == "notes.txt"),
        "{names:?}"
    );
    assert_holds_exactly(&scratch.reopen(), &commits);
}
