use super::indexes::rebuild_indexes;
use super::revisions::readable_revisions;
use crate::history::index::dates;
use crate::history::index::paths::keys_of_revisions;
use crate::history::testing::TestHistory;
use crate::history::{RefName, RevNo};
use crate::object::{Encode, Time};
use crate::progress::NoProgress;
use crate::store::{Batch, Durability, Table};

#[test]
fn missing_wrong_and_stray_rows_are_found_and_mended() {
    let test = TestHistory::linear(&["a=1", "a=2", "a=3"]);
    let store = &test.history.store;
    let mut batch = Batch::default();
    for key in keys_of_revisions(store, |number| number > RevNo(1)).unwrap() {
        batch.delete(Table::Paths, &key);
    }
    batch.put(Table::Numbers, &test.revision(1).id.0.0, &RevNo(3).to_bytes());
    batch.put(Table::Dates, &dates::key(Time::from_secs(50), RevNo(9)), &[]);
    store.write(batch, Durability::Kill).unwrap();
    let expected = [
        "the index of dates is wrong about revision 9",
        "the index of ids is wrong about revision 1",
        "the index of paths is wrong about 2 revisions",
    ];
    assert_eq!(test.flaws(), expected);

    rebuild_indexes(&test.history, &NoProgress).unwrap();
    assert_eq!(test.flaws(), [""; 0]);
}

#[test]
fn a_row_too_many_is_found_even_if_its_revision_exists() {
    let test = TestHistory::linear(&["a=1"]);
    let mut batch = Batch::default();
    batch.put(Table::Dates, &dates::key(Time::from_secs(50), RevNo(1)), &[]);
    test.history.store.write(batch, Durability::Kill).unwrap();
    assert_eq!(test.flaws(), ["the index of dates is wrong about revision 1"]);
}

#[test]
fn a_branch_that_leads_nowhere_is_found() {
    let test = TestHistory::linear(&["a=1"]);
    let mut batch = Batch::default();
    batch.put(Table::Branches, RefName::main().key(), &RevNo(7).to_bytes());
    test.history.store.write(batch, Durability::Kill).unwrap();
    assert_eq!(test.flaws(), ["the branch main refers to revision 7, which does not exist"]);
}

#[test]
fn revisions_are_read_on_both_sides_of_a_damaged_record() {
    let test = TestHistory::linear(&["a=1", "a=2", "a=3"]);
    let mut batch = Batch::default();
    batch.put(Table::Revisions, &RevNo(2).key(), b"short");
    test.history.store.write(batch, Durability::Kill).unwrap();
    let mut flaws = Vec::new();
    let revisions = readable_revisions(&test.history, &mut flaws);
    assert_eq!(revisions, [test.revision(1), test.revision(3)]);
    assert_eq!(flaws.len(), 1);
    assert!(flaws[0].starts_with("the records of revisions 2 to 2 cannot all be read"));
}
