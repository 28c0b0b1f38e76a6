use std::path::Path;

use super::group::{Group, Packer};
use super::*;
use crate::object::ObjectKind::Chunk;
use crate::object::{Id, Object, Sink, Source};
use crate::progress::NoProgress;
use crate::store::begin_collection;

fn open(path: &Path, hash: Hash) -> Store {
    let dir = RepoDir::open(path).or_else(|_| RepoDir::create(path, RepoId([0; 16]))).unwrap();
    let lock = dir.try_lock().unwrap().unwrap();
    Store::open_with_hash(dir, lock, hash).unwrap()
}

#[test]
fn a_writer_does_not_rely_on_another_that_may_never_finish() {
    let scratch = tempfile::tempdir().unwrap();
    let store = open(scratch.path(), Hash::Sha1);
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
    let store = open(scratch.path(), Hash::StandIn(|_, payload| Id([payload.len() as u8; 20])));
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
fn a_collection_spares_what_a_writer_puts_again_meanwhile() {
    let scratch = tempfile::tempdir().unwrap();
    let store = open(scratch.path(), Hash::Sha1);
    let earlier = store.writer();
    let [wanted, garbage] = [b"wanted", b"refuse"].map(|bytes| earlier.put(Chunk, bytes).unwrap());
    earlier.flush().unwrap();
    drop(earlier);

    let upkeep = store.lock_maintenance(&NoProgress).unwrap();
    let collection = begin_collection(&upkeep, &NoProgress).unwrap();
    let later = store.writer();
    later.put(Chunk, b"wanted").unwrap();
    assert_eq!(collection.carry_out(&Roots::default(), &NoProgress).unwrap().garbage_objects, 1);
    assert_eq!(store.object(wanted).unwrap().payload, b"wanted"[..]);
    assert!(!store.contains(garbage).unwrap());
}

#[test]
fn a_collection_that_misses_an_object_removes_nothing_unless_a_fallback_may_have_it() {
    struct Elsewhere;
    impl Fallback for Elsewhere {
        fn fetch(&self, _: &Store, _: Id) -> crate::Result<Option<Object>> {
            Ok(Some(Object { kind: Chunk, payload: b"far"[..].into() }))
        }
    }
    let scratch = tempfile::tempdir().unwrap();
    let store = open(scratch.path(), Hash::Sha1);
    let writer = store.writer();
    let (near, far) = (writer.put(Chunk, b"near").unwrap(), Chunk.id_of(b"far"));
    writer.flush().unwrap();
    drop(writer);
    let (upkeep, roots) = (
        store.lock_maintenance(&NoProgress).unwrap(),
        Roots { in_use: vec![far], ..Roots::default() },
    );
    let collect = || begin_collection(&upkeep, &NoProgress).unwrap().carry_out(&roots, &NoProgress);
    assert!(collect().is_err() && store.contains(near).unwrap());

    store.set_fallback(Box::new(Elsewhere));
    assert!(collect().is_ok() && !store.contains(near).unwrap());
    assert_eq!(store.object(far).unwrap().payload, b"far"[..]);
    assert!(store.object(near).is_err(), "the fallback's answer is not this object");
}

#[test]
fn woven_groups_give_back_every_version_and_survive_any_flipped_byte() {
    let (mut random, hash) = (fastrand::Rng::with_seed(5), Hash::Sha1);
    for _ in 0..50 {
        let (mut packer, mut versions, mut bytes) = (Packer::new(true), Vec::new(), Vec::new());
        for _ in 0..random.usize(1..20) {
            let (start, alphabet) = (random.usize(..=bytes.len()), random.u8(1..));
            let end = random.usize(start..=bytes.len().min(start + 200));
            bytes.splice(start..end, (0..random.usize(..300)).map(|_| random.u8(..alphabet)));
            versions.push(Object { kind: Chunk, payload: bytes.clone().into() });
            versions.last().inspect(|version| packer.add(version));
        }
        let mut stored = packer.finish(3).unwrap();
        let members = |group: Group| -> Vec<_> {
            (0..group.len()).filter_map(|index| group.member(index, hash)).collect()
        };
        assert!(
            members(Group::unpack(&stored).unwrap()).iter().map(|member| &member.1).eq(&versions)
        );
        for _ in 0..20 {
            let at = random.usize(..stored.len());
            stored[at] ^= 1 << random.u8(..8);
            for (id, object) in Group::unpack(&stored).map(members).unwrap_or_default() {
                assert_eq!(id, object.kind.id_of(&object.payload));
            }
        }
    }
}
