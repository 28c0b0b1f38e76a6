//! Which groups are chosen for repacking, and what they are packed into.

use super::*;
use crate::object::Object;
use crate::object::ObjectKind::Chunk;
use crate::store::disk::room::Purpose;
use crate::store::gc::mark::mark;
use crate::store::gc::select::groups_to_replace;
use crate::store::group::{GroupLayout, Packer, QUICK_LEVEL};
use crate::store::index::Packing::{Full, Plain, Quick, Tight};
use crate::store::index::{GroupNo, Packing};
use crate::store::new_groups::PackedGroup;

/// Writes a group of these chunks, whose summary claims `packing`.
fn group(store: &Store, packing: Packing, chunks: &[&'static str]) -> GroupNo {
    let mut packer = Packer::new(GroupLayout::Concatenated);
    let mut members = Vec::new();
    for chunk in chunks {
        packer.add(&Object { kind: Chunk, payload: (*chunk).into() });
        members.push((Chunk.id_of(chunk.as_bytes()), Chunk));
    }
    let number = GroupNo(store.shared.take_group_numbers(1).start);
    let packed = packer.finish(QUICK_LEVEL).unwrap();
    let group = PackedGroup { number, bytes: &packed, members: &members, packing };
    store.shared.write_group(&group, Purpose::Growth).unwrap();
    store.shared.settle(store.shared.new_groups.epoch()).unwrap();
    number
}

/// Whether each of `groups` is chosen, if the file `f` has had these versions and all else is
/// garbage.
fn chosen<const N: usize>(store: &Store, versions: &[&str], groups: [GroupNo; N]) -> [bool; N] {
    let commits: Vec<_> =
        versions.iter().map(|it| commit(store, &[("f", it.as_bytes())])).collect();
    let live = mark(store, &revisions(&commits), &NoProgress).unwrap();
    let horizon = store.shared.next_group_number();
    let chosen = groups_to_replace(&store.shared, &live, horizon).unwrap();
    groups.map(|number| chosen.iter().any(|group| group.number == number))
}

#[test]
fn with_one_version_and_no_garbage_only_a_quickly_compressed_group_is_chosen() {
    let store = &ScratchStore::new().store;
    assert_eq!(chosen(store, &["a"], [group(store, Quick, &["a"])]), [true]);
    assert_eq!(chosen(store, &["b"], [group(store, Plain, &["b"])]), [false]);
    assert_eq!(chosen(store, &["c"], [group(store, Tight, &["c"])]), [false]);
    assert_eq!(chosen(store, &["d"], [group(store, Full, &["d"])]), [false]);
}

#[test]
fn any_group_is_chosen_for_garbage_or_for_a_copy_that_has_been_replaced() {
    let store = &ScratchStore::new().store;
    assert_eq!(chosen(store, &["a"], [group(store, Full, &["a", "garbage"])]), [true]);
    let copies = [group(store, Full, &["b"]), group(store, Full, &["b"])];
    assert_eq!(chosen(store, &["b"], copies), [true, false]);
}

#[test]
fn a_new_version_brings_in_the_groups_of_the_old_ones_unless_they_are_full() {
    let store = &ScratchStore::new().store;
    let groups =
        [group(store, Plain, &["3"]), group(store, Tight, &["2"]), group(store, Full, &["1"])];
    assert_eq!(chosen(store, &["3", "2", "1"], groups), [true, true, false]);
}

#[test]
fn garbage_in_one_group_does_not_bring_in_those_of_other_versions() {
    let store = &ScratchStore::new().store;
    let groups = [group(store, Tight, &["2", "garbage"]), group(store, Tight, &["1"])];
    assert_eq!(chosen(store, &["2", "1"], groups), [true, false]);
}

#[test]
fn the_versions_of_a_file_come_to_share_a_group_newest_first_even_across_a_rename() {
    let scratch = ScratchStore::new();
    let store = &scratch.store;
    let first = noise(1, 20_000);
    let second = [&first[..], b"more"].concat();
    let other = noise(2, 100);
    let oldest = commit(store, &[("old name", &first), ("other", &other)]);
    let edited = commit(store, &[("old name", &second), ("other", &other)]);
    let renamed = commit(store, &[("new name", &second), ("other", &other)]);
    collect(store, &revisions(&[renamed, edited, oldest]));

    let place = |bytes: &[u8]| store.shared.place(Chunk.id_of(bytes)).unwrap().unwrap();
    assert_eq!(place(&first).group, place(&second).group);
    assert!(place(&second).member < place(&first).member);
    assert_ne!(place(&other).group, place(&first).group);
    let summary = scratch.summaries()[&place(&first).group];
    assert_eq!(summary.packing, Tight);
    assert!(summary.bytes < 20_100, "{summary:?}");
}
