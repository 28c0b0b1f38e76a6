//! A collection in a store that lacks objects, or cannot read them.

use super::*;
use crate::error::ErrorKind;
use crate::object::Object;
use crate::object::ObjectKind::Chunk;
use crate::store::fallback::Fallback;
use crate::store::gc::scrub;

fn assert_refuses_and_writes_nothing(store: &Store, roots: &Roots) {
    let before = all_files(store.dir());
    let Err(error) = try_collect(store, roots, &NoProgress) else { panic!("it went ahead") };
    assert_eq!(error.kind(), ErrorKind::Damage);
    assert_eq!(
        error.hint(),
        Some("nothing was removed; run `revfs repair`, and then compact again")
    );
    assert!(all_files(store.dir()) == before);
}

#[test]
fn a_missing_page_removes_nothing() {
    let scratch = ScratchStore::new();
    let roots = history_with_garbage(&scratch);
    scratch.delete_row(scratch.store.commit(roots.revisions[1]).unwrap().tree.id.0);
    assert_refuses_and_writes_nothing(&scratch.store, &roots);
}

#[test]
fn a_damaged_page_removes_nothing() {
    let scratch = ScratchStore::new();
    let roots = history_with_garbage(&scratch);
    scratch.damage_group_of(scratch.store.commit(roots.revisions[1]).unwrap().tree.id.0);
    assert_refuses_and_writes_nothing(&scratch.store, &roots);
}

#[test]
fn damaged_file_data_stays_where_it_is_and_the_rest_is_collected() {
    let scratch = ScratchStore::new();
    let roots = history_with_garbage(&scratch);
    let damaged = Chunk.id_of(b"second");
    let group = scratch.group_of(damaged);
    scratch.damage_group_of(damaged);
    scratch.store.request_scrub().unwrap();

    let collected = collect(&scratch.store, &roots);
    assert_eq!(collected.garbage_objects, GARBAGE_OBJECTS);
    assert_eq!(collected.repacked_objects, LIVE_OBJECTS - 1);
    assert_eq!(collected.unreadable.unwrap().kind(), ErrorKind::Damage);
    assert_eq!(scratch.group_of(damaged), group);
    assert!(scratch.summaries().contains_key(&group));
    assert!(scrub::current_request(&scratch.store.shared).unwrap().is_some());

    scratch.put_chunk(b"second");
    assert!(collect(&scratch.store, &roots).unreadable.is_none());
    assert_holds_exactly(&scratch, &roots.revisions);
}

#[test]
fn a_collection_that_misses_an_object_removes_nothing_unless_a_fallback_may_have_it() {
    struct Elsewhere;
    impl Fallback for Elsewhere {
        fn fetch(&self, _: &Store, _: Id) -> Result<Option<Object>> {
            Ok(Some(Object { kind: Chunk, payload: b"far"[..].into() }))
        }
    }
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let near = scratch.put_chunk(b"near");
    let far = Chunk.id_of(b"far");
    let roots = Roots { in_use: vec![far], ..Roots::default() };
    assert_refuses_and_writes_nothing(store, &roots);
    assert!(store.contains(near).unwrap());

    store.set_fallback(Box::new(Elsewhere));
    collect(store, &roots);
    assert!(!store.contains(near).unwrap());
    assert_eq!(store.object(far).unwrap().payload, b"far"[..]);
    assert!(store.object(near).is_err(), "the fallback's answer is not this object");
}

#[test]
fn what_a_repair_has_given_up_or_only_a_mount_holds_may_be_missing() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let mut roots = history_with_garbage(&scratch);
    roots.held.push(Chunk.id_of(b"collected long ago"));
    assert_eq!(collect(store, &roots).garbage_objects, GARBAGE_OBJECTS);

    scratch.delete_row(Chunk.id_of(b"second"));
    assert_refuses_and_writes_nothing(store, &roots);
    crate::store::set_has_losses(store, true).unwrap();
    scratch.put_chunk(b"stray");
    assert_eq!(collect(store, &roots).garbage_objects, 1);
}
