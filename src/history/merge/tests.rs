use super::three_way::Side;
use super::{ConflictKind, OnConflict, Sides, merge_base, merge_trees};
use crate::history::testing::{
    MemoryObjects, TestHistory, Warnings, file, numbers, path, tree, words_of,
};
use crate::history::{RevNo, forget_revisions, graft};
use crate::object::{Encode, Name};
use crate::progress::NoProgress;

fn sides() -> Sides {
    Sides::new([("o", RevNo(1)), ("t", RevNo(2))])
}

/// The merged tree, and then each conflict after a bar.
fn merge_with(on_conflict: OnConflict, base: &str, ours: &str, theirs: &str) -> String {
    let objects = MemoryObjects::default();
    let base = tree(&objects, base);
    let roots = [&tree(&objects, ours), &tree(&objects, theirs)];
    let merged = merge_trees(&objects, Some(&base), roots, on_conflict, &NoProgress).unwrap();
    let mut text = words_of(&objects, &merged.root);
    for conflict in merged.conflicts {
        text += &format!(" | {:?} {}", conflict.clash, conflict.path);
    }
    text
}

fn merge(base: &str, ours: &str, theirs: &str) -> String {
    merge_with(OnConflict::KeepBoth(&sides()), base, ours, theirs)
}

#[test]
fn changes_to_different_things_are_all_kept() {
    assert_eq!(merge("a=1 b=1 c=1", "a=2 b=1 d/x=1", "a=1 b=2 c=1 d/y=1"), "a=2 b=2 d/x=1 d/y=1");
    assert_eq!(merge("a=1,2,3,", "a=X,2,3,", "a=1,2,Y,"), "a=X,2,Y,");
}

#[test]
fn a_removed_directory_stays_only_for_what_the_other_side_added() {
    assert_eq!(merge("d/x=1", "", "d/x=1 d/y=2"), "d/y=2");
    assert_eq!(merge("d/x=1 d/y=2", "", "d/x=1"), "");
}

#[test]
fn each_kind_of_conflict_keeps_both_sides() {
    assert_eq!(
        merge("a=1,", "a=2,", "a=3,"),
        "a=<<<<<<< o (revision 1),2,=======,3,>>>>>>> t (revision 2), | Lines a"
    );
    assert_eq!(merge("a=1", "a=\0O", "a=\0T"), "a=\0O a~t=\0T | Content a");
    assert_eq!(merge("a=1", "a=2", ""), "a=2 a~o=2 | Removed a");
    assert_eq!(merge("a=1", "", "a=3"), "a=3 a~t=3 | Removed a");
    assert_eq!(merge("", "a=1", "a/x=2"), "a/x=2 a~o=1 | Type a");
}

#[test]
fn a_copy_takes_no_name_that_either_side_has() {
    assert_eq!(merge("a=1", "a~t=O", "a=3 a~t~2=T"), "a=3 a~t=O a~t~2=T a~t~3=3 | Removed a");
    let long = Name::new("\u{e9}".repeat(127)).unwrap();
    let copy = sides().copy_name(&long, Side::Theirs, 1).unwrap();
    assert_eq!(copy.as_bytes(), ("\u{e9}".repeat(126) + "~t").as_bytes());
}

#[test]
fn the_other_policies_leave_no_copies() {
    assert_eq!(merge_with(OnConflict::TakeNeither, "a=1", "a=2", ""), "a=1 | Removed a");
    let ours = merge_with(OnConflict::TakeOurs, "a=1,2,3,", "a=X,2,3,", "a=1,2,Y,");
    assert_eq!(ours, "a=X,2,3, | Content a");
}

#[test]
fn an_edit_follows_a_file_that_either_side_moved() {
    assert_eq!(merge("a=1,2,3,", "d/b=1,2,3,", "a=1,2,X,"), "d/b=1,2,X,");
    assert_eq!(merge("a=1,2,3,", "a=1,2,X,", "d/b=Y,2,3,"), "d/b=Y,2,X,");
}

#[test]
fn a_mode_merges_apart_from_the_content() {
    let objects = MemoryObjects::default();
    let empty = tree(&objects, "");
    let root = |content, mode| {
        let mut entry = file(&objects, content);
        entry.attrs.mode = mode;
        graft(&objects, &empty, [(path("a"), Some(entry))], &empty).unwrap()
    };
    let base = root("1", 0o644);
    let sides = sides();
    let merge = |ours, theirs| {
        let keep_both = OnConflict::KeepBoth(&sides);
        merge_trees(&objects, Some(&base), [&ours, &theirs], keep_both, &NoProgress).unwrap()
    };

    let merged = merge(root("2", 0o644), root("1", 0o755));
    assert_eq!(words_of(&objects, &merged.root), "a=2");
    assert_eq!(merged.root.find(&objects, &path("a")).unwrap().unwrap().attrs.mode, 0o755);

    let merged = merge(root("1", 0o600), root("1", 0o755));
    assert_eq!(words_of(&objects, &merged.root), "a=1 a~t=1");
    let conflict = &merged.conflicts[0];
    assert_eq!(conflict.clash, ConflictKind::Metadata);
    assert!(conflict.remains_in(&objects, &merged.root, &sides).unwrap());
    assert!(!conflict.remains_in(&objects, &base, &sides).unwrap());
}

#[test]
fn sides_are_stored_as_two_names_with_their_numbers() {
    let sides = Sides::new([("my main", RevNo(1)), ("t", RevNo(2))]);
    assert_eq!(sides.to_bytes(), b"\x07my_main\x01\x01t\x02");
    assert_eq!(Sides::from_bytes(sides.to_bytes()).unwrap().theirs(), ("t", RevNo(2)));
}

/// The base of two revisions, and how many warnings came with it.
fn base_of(test: &TestHistory, ours: u32, theirs: u32) -> (Option<String>, usize) {
    let writer = test.history.store.writer();
    let warnings = Warnings::default();
    let base = merge_base(&test.history, &writer, [RevNo(ours), RevNo(theirs)], &warnings).unwrap();
    (base.map(|root| words_of(&writer, &root)), warnings.0.into_inner().len())
}

#[test]
fn the_base_is_the_newest_common_ancestor() {
    let test = TestHistory::linear(&["a=1", "a=2", "a=3"]);
    test.add(&[2], "a=4");
    test.add(&[], "a=5");
    test.add(&[1, 4], "a=6");
    assert_eq!(base_of(&test, 3, 4), (Some("a=2".into()), 0));
    assert_eq!(base_of(&test, 3, 6), (Some("a=2".into()), 0));
    assert_eq!(base_of(&test, 3, 1), (Some("a=1".into()), 0));
    assert_eq!(base_of(&test, 3, 5), (None, 1));
}

#[test]
fn after_merges_that_cross_the_base_is_the_merge_of_both() {
    let test = TestHistory::linear(&["a=1 b=1", "a=2 b=1"]);
    test.add(&[1], "a=1 b=3");
    test.add(&[2, 3], "a=2 b=3 c=4");
    test.add(&[3, 2], "a=2 b=3 d=5");
    assert_eq!(base_of(&test, 4, 5), (Some("a=2 b=3".into()), 0));
}

#[test]
fn a_base_is_doubted_only_if_both_sides_reach_it_across_a_gap() {
    let test = TestHistory::linear(&["a=1", "a=2", "a=3"]);
    test.add(&[2], "a=4");
    test.add(&[1], "a=5");
    forget_revisions(&test.history, &numbers(&[2]), &NoProgress).unwrap();
    assert_eq!(base_of(&test, 3, 4), (Some("a=1".into()), 1));
    assert_eq!(base_of(&test, 3, 5), (Some("a=1".into()), 0));
}
