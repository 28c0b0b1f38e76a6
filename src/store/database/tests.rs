//! The tables against a plain map, whatever the index has absorbed of them.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::rocks::Merging;
use crate::store::testing::{ScratchStore, all_files};
use crate::store::{Batch, Durability, Scan, Store, Table};

type Rows = Vec<(Vec<u8>, Vec<u8>)>;

fn rows(scan: Scan) -> Rows {
    scan.map(Result::unwrap).collect()
}

fn absorb(store: &Store) {
    let database = &store.shared.database;
    database.absorb(&database.lock_index(), Merging::AsNeeded).unwrap();
}

fn put(store: &Store, key: &[u8], value: &[u8]) {
    let mut batch = Batch::default();
    batch.put(Table::Tags, key, value);
    store.write(batch, Durability::Kill).unwrap();
}

fn random_key(rng: &mut Rng) -> Vec<u8> {
    (0..rng.usize(..4)).map(|_| [0, b'a', b'b', 0xff][rng.usize(..4)]).collect()
}

#[test]
fn lookups_and_scans_agree_with_a_map_through_absorbing_and_reopening() {
    // The first two are neighbours, and the last lies in a family of its own.
    let tables = [Table::State, Table::Tags, Table::Objects];
    let mut rng = Rng::with_seed(3);
    let mut scratch = ScratchStore::new();
    let mut models = tables.map(|_| BTreeMap::new());
    for step in 0..600u32 {
        let which = rng.usize(..tables.len());
        let table = tables[which];
        let model = &mut models[which];
        let key = random_key(&mut rng);
        let mut batch = Batch::default();
        if rng.bool() {
            batch.put(table, &key, &step.to_le_bytes());
            model.insert(key, step.to_le_bytes().to_vec());
        } else {
            batch.delete(table, &key);
            model.remove(&key);
        }
        scratch.store.write(batch, Durability::Kill).unwrap();
        match rng.u8(..60) {
            0 => absorb(&scratch.store),
            1 => scratch = scratch.reopen(),
            _ => {}
        }

        let store = &scratch.store;
        let from = random_key(&mut rng);
        assert_eq!(store.get_raw(table, &from).unwrap().as_ref(), model.get(&from));
        let prefix = &random_key(&mut rng)[..];
        let prefix = &prefix[..prefix.len().min(1)];
        let mut expected: Rows = model.clone().into_iter().collect();
        expected.retain(|(key, _)| key.starts_with(prefix));
        assert_eq!(rows(store.scan(table, prefix)), expected, "step {step}");
        let after: Rows = expected.iter().filter(|(key, _)| *key >= from).cloned().collect();
        assert_eq!(rows(store.scan(table, prefix).starting_at(&from)), after, "step {step}");
        let before: Rows = expected.into_iter().rev().filter(|(key, _)| *key <= from).collect();
        assert_eq!(
            rows(store.scan(table, prefix).backward().starting_at(&from)),
            before,
            "step {step}"
        );
    }
}

#[test]
fn a_scan_shows_one_moment_even_if_the_index_is_rewritten_meanwhile() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    put(store, b"a", b"old");
    absorb(store);
    put(store, b"b", b"old");
    let scan = store.scan(Table::Tags, b"");
    for key in [b"a", b"b", b"c"] {
        put(store, key, b"new");
    }
    let database = &store.shared.database;
    database.absorb(&database.lock_index(), Merging::Everything).unwrap();
    assert_eq!(rows(scan), [b"a", b"b"].map(|key| (key.to_vec(), b"old".to_vec())));
}

#[test]
fn heavy_changes_are_absorbed_in_the_background_and_the_journal_does_not_keep_them() {
    let scratch = ScratchStore::new();
    for round in 0..40u8 {
        put(&scratch.store, b"large", &vec![round; 1 << 20]);
    }
    drop(scratch.store.shared.database.lock_index());
    assert!(scratch.store.shared.database.view().unwrap().changes.weight() < 30 << 20);
    let scratch = scratch.reopen();
    assert_eq!(scratch.store.shared.database.view().unwrap().changes.weight(), 0);
    assert!(scratch.store.get_raw(Table::Tags, b"large").unwrap().unwrap() == vec![39; 1 << 20]);
}

#[test]
fn opening_reading_and_closing_change_no_file() {
    let scratch = ScratchStore::new();
    put(&scratch.store, b"a", b"absorbed");
    absorb(&scratch.store);
    put(&scratch.store, b"b", b"in the journal");
    let scratch = scratch.reopen();
    let before = all_files(scratch.store.dir());
    assert_eq!(rows(scratch.store.scan(Table::Tags, b"")).len(), 2);
    assert_eq!(rows(scratch.reader().scan(Table::Tags, b"")).len(), 2);
    assert!(all_files(scratch.reopen().store.dir()) == before);
}
