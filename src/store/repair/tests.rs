//! Rebuilding from the blob files, and what goes on meanwhile.

use std::fs;

use super::known_damage::take_up_known_damage;
use super::rebuild::{RepairMode, rebuild};
use crate::object::ObjectKind::{Chunk, DirPage};
use crate::object::{Id, Sink, Source};
use crate::progress::NoProgress;
use crate::store::blob::record::RecordHeader;
use crate::store::hash::Hash;
use crate::store::index::{GroupNo, Packing};
use crate::store::testing::{ScratchStore, all_files, noise, open};
use crate::store::{Batch, Durability, IfDamaged, Store, Table, audit};

const FIRST_FILE: &str = "db/000001.blob";

fn repair(store: &Store) {
    let maintenance = store.lock_maintenance(&NoProgress).unwrap();
    rebuild(&maintenance, RepairMode::Real, &NoProgress).unwrap().install().unwrap();
}

fn is_sound(store: &Store) -> bool {
    let found = audit(&store.lock_maintenance(&NoProgress).unwrap(), &NoProgress).unwrap();
    found.damaged.is_empty() && found.files.is_empty() && found.index.is_none()
}

fn put_page(store: &Store) -> Id {
    let writer = store.writer();
    let id = writer.put(DirPage, b"as good as a page").unwrap();
    writer.flush().unwrap();
    id
}

fn tag(store: &Store, name: &[u8]) {
    let mut batch = Batch::default();
    batch.put(Table::Tags, name, b"");
    store.write(batch, Durability::Kill).unwrap();
}

#[test]
fn every_whole_group_of_a_damaged_file_is_found_with_no_index() {
    let scratch = ScratchStore::new();
    let ids: Vec<Id> = (0..5).map(|seed| scratch.put_chunk(&noise(seed, 10_000))).collect();
    let top = scratch.close();
    fs::remove_dir_all(top.path().join("index")).unwrap();
    let mut bytes = fs::read(top.path().join(FIRST_FILE)).unwrap();
    // This hits the end of the first group and the header of the second, and then the last.
    bytes[8192..12288].fill(0);
    bytes.pop();
    fs::write(top.path().join(FIRST_FILE), bytes).unwrap();

    let store = open(top.path(), IfDamaged::Open, Hash::Sha1).unwrap();
    repair(&store);
    let is_back: Vec<bool> = ids.iter().map(|id| store.object(*id).is_ok()).collect();
    assert_eq!(is_back, [false, false, true, true, false]);
    assert!(is_sound(&store));
}

#[test]
fn a_damaged_group_keeps_the_members_that_were_not_hit() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let writer = store.writer();
    let ids = [1, 2, 3].map(|seed| writer.put(Chunk, &noise(seed, 10_000)).unwrap());
    writer.flush().unwrap();
    drop(writer);
    let mut bytes = fs::read(store.dir().file(FIRST_FILE)).unwrap();
    bytes[15_000] ^= 1;
    fs::write(store.dir().file(FIRST_FILE), bytes).unwrap();
    repair(store);
    assert_eq!(ids.map(|id| store.contains(id).unwrap()), [true, false, true]);
    assert!(is_sound(store));
}

#[test]
fn a_header_in_a_users_file_hides_no_group() {
    let scratch = ScratchStore::new();
    let fake = RecordHeader::of(GroupNo(u64::MAX), Packing::Quick, &[0; 15_000]).to_bytes();
    scratch.put_chunk(&[noise(1, 5000), fake, noise(2, 5000)].concat());
    let after = [3, 4].map(|seed| scratch.put_chunk(&noise(seed, 10_000)));
    let path = scratch.store.dir().file(FIRST_FILE);
    let mut bytes = fs::read(&path).unwrap();
    bytes[0] ^= 1;
    fs::write(&path, bytes).unwrap();
    repair(&scratch.store);
    assert_eq!(after.map(|id| scratch.store.object(id).is_ok()), [true; 2]);
}

#[test]
fn metadata_gets_its_second_copy_back_from_a_repair_or_a_backup() {
    let by_backup: fn(&Store) = |store| assert!(take_up_known_damage(store).unwrap());
    for (lost, mend) in [
        (FIRST_FILE, repair as fn(&Store)),
        ("mirror/000002.copy", repair),
        (FIRST_FILE, by_backup),
    ] {
        let scratch = ScratchStore::new();
        let page = put_page(&scratch.store);
        let scratch = scratch.reopen();
        let store = &scratch.store;
        assert!(!take_up_known_damage(store).unwrap());
        fs::remove_file(store.dir().file(lost)).unwrap();
        store.object(page).unwrap();
        assert!(!is_sound(store));
        mend(store);
        assert!(is_sound(store));
        assert!(!take_up_known_damage(store).unwrap());
    }
}

#[test]
fn what_is_written_during_a_rebuild_is_kept() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let before = scratch.put_chunk(b"before");
    tag(store, b"before");
    let maintenance = store.lock_maintenance(&NoProgress).unwrap();
    let rebuilt = rebuild(&maintenance, RepairMode::Real, &NoProgress).unwrap();
    let during = scratch.put_chunk(b"during");
    tag(store, b"during");
    rebuilt.install().unwrap();
    drop(maintenance);

    let scratch = scratch.reopen();
    for id in [before, during] {
        scratch.store.object(id).unwrap();
    }
    assert_eq!(scratch.store.scan(Table::Tags, b"").count(), 2);
    assert!(!scratch.store.dir().file("damaged").exists());
}

#[test]
fn a_dry_run_finds_the_same_and_changes_no_file() {
    let scratch = ScratchStore::new();
    let page = put_page(&scratch.store);
    tag(&scratch.store, b"name");
    let top = scratch.close();
    for name in ["index/CURRENT", "db/journal", FIRST_FILE] {
        fs::remove_file(top.path().join(name)).unwrap();
    }
    let store = open(top.path(), IfDamaged::Open, Hash::Sha1).unwrap();
    let before = all_files(store.dir());
    let maintenance = store.lock_maintenance(&NoProgress).unwrap();
    let rebuilt = rebuild(&maintenance, RepairMode::DryRun, &NoProgress).unwrap();
    rebuilt.store.object(page).unwrap();
    assert!(rebuilt.store.get_raw(Table::Tags, b"name").unwrap().is_some());
    assert!(rebuilt.commits_to_check.is_none());
    drop(rebuilt);
    assert!(all_files(store.dir()) == before);
}
