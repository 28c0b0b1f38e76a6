//! Writers, groups, tables and repair. The collector's tests are in `gc`.

use fastrand::Rng;

use super::group::{Group, GroupLayout, Packer};
use super::testing::{ScratchStore, noise};
use super::{Batch, Durability, Hash, Incident, Scan, Table, audit};
use crate::error::ErrorKind;
use crate::object::ObjectKind::Chunk;
use crate::object::{Id, Object, Sink, Source};
use crate::progress::NoProgress;

#[test]
fn a_writer_does_not_rely_on_another_that_may_never_finish() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let abandoned = store.writer();
    let finished = store.writer();
    let lost = abandoned.put(Chunk, b"lost").unwrap();
    abandoned.put(Chunk, b"kept").unwrap();
    let kept = finished.put(Chunk, b"kept").unwrap();
    finished.flush().unwrap();
    drop(abandoned);
    drop(finished);
    assert_eq!(store.object(kept).unwrap().payload, b"kept"[..]);
    assert!(store.object(lost).is_err());
}

#[test]
fn a_collision_is_refused_before_and_after_the_first_content_is_written() {
    let scratch = ScratchStore::with_hash(Hash::StandIn(|_, bytes| Id([bytes.len() as u8; 20])));
    let store = &scratch.store;
    let writer = store.writer();
    let id = writer.put(Chunk, b"one").unwrap();
    for _ in 0..2 {
        let refusal = store.writer().put(Chunk, b"two").unwrap_err();
        assert!(refusal.to_string().contains("collision"), "{refusal}");
        assert_eq!(store.object(id).unwrap().payload, b"one"[..]);
        writer.flush().unwrap();
    }
}

#[test]
fn an_audit_names_a_damaged_object_and_putting_it_again_repairs_it() {
    let scratch = ScratchStore::new();
    scratch.put_chunk(b"sound");
    let id = scratch.put_chunk(b"damaged");
    scratch.damage_group_of(id);
    let damaged = || {
        let maintenance = scratch.store.lock_maintenance(&NoProgress).unwrap();
        Vec::from_iter(audit(&maintenance, &NoProgress).unwrap().damaged.into_keys())
    };
    assert_eq!(damaged(), [id]);
    assert_eq!(scratch.store.object(id).unwrap_err().kind(), ErrorKind::Damage);

    scratch.put_chunk(b"damaged");
    assert_eq!(damaged(), []);
    assert_eq!(scratch.store.object(id).unwrap().payload, b"damaged"[..]);
}

#[test]
fn a_scan_keeps_to_its_table_and_prefix_in_both_directions() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let mut batch = Batch::default();
    for key in [&b"a"[..], b"a\xff", b"a\xff\xff", b"b", b"\xff"] {
        batch.put(Table::State, key, b"");
        batch.put(Table::Tags, key, b"");
    }
    store.write(batch, Durability::Kill).unwrap();
    let keys = |scan: Scan| -> Vec<Vec<u8>> { scan.map(|row| row.unwrap().0).collect() };
    assert_eq!(keys(store.scan(Table::State, b"a\xff")), [&b"a\xff"[..], b"a\xff\xff"]);
    assert_eq!(keys(store.scan(Table::State, b"\xff")), [b"\xff"]);
    let backward = store.scan(Table::Tags, b"").backward().starting_at(b"a\xff\x01");
    assert_eq!(keys(backward), [&b"a\xff"[..], b"a"]);
}

#[test]
fn an_incident_is_listed_until_it_is_acknowledged() {
    let scratch = ScratchStore::new();
    Incident::new("a log was cut short".into()).save(&scratch.store).unwrap();
    let incidents: Vec<_> = Incident::stored(&scratch.store).map(Result::unwrap).collect();
    assert_eq!(incidents.len(), 1);
    assert_eq!(incidents[0].description, "a log was cut short");
    Incident::acknowledge(&scratch.store, &incidents).unwrap();
    assert_eq!(Incident::stored(&scratch.store).count(), 0);
}

#[test]
fn a_woven_group_stores_what_its_versions_share_once() {
    let mut packer = Packer::new(GroupLayout::Woven);
    let mut bytes = noise(1, 10_000);
    for version in 0..10 {
        bytes.insert(1000 * version, 0);
        packer.add(&Object { kind: Chunk, payload: bytes.clone().into() });
    }
    assert!(packer.size() < 11_000, "{} bytes", packer.size());
}

#[test]
fn woven_groups_give_back_every_version_and_survive_any_flipped_byte() {
    let members = |group: Group| -> Vec<(Id, Object)> {
        (0..group.len()).filter_map(|index| group.member(index, Hash::Sha1)).collect()
    };
    let mut rng = Rng::with_seed(5);
    for _ in 0..50 {
        let mut packer = Packer::new(GroupLayout::Woven);
        let mut versions = Vec::new();
        let mut bytes = Vec::new();
        for _ in 0..rng.usize(1..20) {
            let start = rng.usize(..=bytes.len());
            let alphabet = rng.u8(1..);
            let end = rng.usize(start..=bytes.len().min(start + 200));
            bytes.splice(start..end, (0..rng.usize(..300)).map(|_| rng.u8(..alphabet)));
            let version = Object { kind: Chunk, payload: bytes.clone().into() };
            packer.add(&version);
            versions.push(version);
        }
        let mut stored = packer.finish(3).unwrap();
        let unpacked = members(Group::unpack(stored.clone().into()).unwrap());
        assert!(unpacked.iter().map(|(_, object)| object).eq(&versions));
        for _ in 0..20 {
            let at = rng.usize(..stored.len());
            stored[at] ^= 1 << rng.u8(..8);
            let Ok(group) = Group::unpack(stored.clone().into()) else { continue };
            for (id, object) in members(group) {
                assert_eq!(id, object.kind.id_of(&object.payload));
            }
        }
    }
}

#[test]
fn a_flush_fails_if_the_blob_file_has_gone_and_so_does_one_that_relied_on_it() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let data = noise(1, 300_000);
    let first = store.writer();
    let id = first.put(Chunk, &data).unwrap();
    while store.shared.place(id).unwrap().is_none() {
        std::thread::yield_now();
    }
    let second = store.writer();
    second.put(Chunk, &data).unwrap();
    store.dir().remove("db/000001.blob").unwrap();

    assert_eq!(first.flush().unwrap_err().to_string(), "db/000001.blob is missing");
    assert!(second.flush().is_err());
    assert!(!scratch.has_row(id));
    drop((first, second));
    scratch.put_chunk(&data);
    assert!(scratch.reopen().store.object(id).unwrap().payload == data);
}

#[test]
fn a_reader_with_no_lock_follows_a_group_that_has_moved() {
    let scratch = ScratchStore::new();
    let removed = scratch.put_chunk(b"removed");
    let kept = scratch.put_chunk(b"kept");
    let reader = scratch.reader();
    let maintenance = scratch.store.lock_maintenance(&NoProgress).unwrap();
    let roots = super::Roots { in_use: vec![kept], ..Default::default() };
    let collection = super::begin_collection(&maintenance, &NoProgress).unwrap();
    collection.run(&roots, &NoProgress).unwrap();
    assert!(!scratch.store.dir().file("db/000001.blob").exists());

    assert_eq!(reader.object(kept).unwrap().payload, b"kept"[..]);
    assert_eq!(reader.object(removed).unwrap_err().kind(), ErrorKind::Failed);
    assert!(reader.write(Batch::default(), Durability::Kill).is_err());
}

#[test]
fn a_chunk_that_is_read_without_its_group_is_checked_too() {
    let scratch = ScratchStore::new();
    let chunks = [noise(1, 30_000), noise(2, 30_000)];
    let writer = scratch.store.writer();
    let [sound, damaged] = chunks.each_ref().map(|chunk| writer.put(Chunk, chunk).unwrap());
    writer.flush().unwrap();
    drop(writer);
    let scratch = scratch.reopen();
    let location = scratch.summaries()[&scratch.group_of(damaged)].locations().next().unwrap();
    let path = scratch.store.dir().file(location.file.name());
    let mut stored = std::fs::read(&path).unwrap();
    let at = stored.windows(64).position(|window| window == &chunks[1][..64]).unwrap();
    stored[at] ^= 1;
    std::fs::write(path, stored).unwrap();

    let shared = &scratch.store.shared;
    let alone = |id| shared.chunk_alone(id, shared.place(id).unwrap().unwrap());
    assert_eq!(alone(sound).unwrap().payload, chunks[0]);
    assert!(alone(damaged).is_none());
    assert_eq!(scratch.store.object(damaged).unwrap_err().kind(), ErrorKind::Damage);
}
