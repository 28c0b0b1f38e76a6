//! What opening makes of a journal after each kind of crash and damage.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::JOURNAL_FILES;
use super::read::{CopyState, JournalReader};
use crate::error::{ErrorKind, Result};
use crate::fuzz::fuzz;
use crate::store::database::rocks::Merging;
use crate::store::hash::Hash;
use crate::store::testing::{ScratchStore, open};
use crate::store::{Batch, Durability, IfDamaged, RepoDir, Store, Table};

fn try_tag(store: &Store, name: &str, durability: Durability) -> Result<()> {
    let mut batch = Batch::default();
    batch.put(Table::Tags, name.as_bytes(), b"");
    store.write(batch, durability)
}

fn tag(store: &Store, name: &str) {
    try_tag(store, name, Durability::PowerLoss).unwrap();
}

fn reopen(top: &Path) -> Result<Store> {
    open(top, IfDamaged::Fail, Hash::Sha1)
}

fn tags(top: &Path) -> Result<String> {
    let names = reopen(top)?.scan(Table::Tags, b"").map(|row| row.unwrap().0).collect::<Vec<_>>();
    Ok(String::from_utf8(names.concat()).unwrap())
}

/// A closed repository whose journal has the tags `a`, `b` and `c`, each in a record of its own.
fn three_tags(durability: Durability) -> TempDir {
    let scratch = ScratchStore::new();
    for name in ["a", "b", "c"] {
        try_tag(&scratch.store, name, durability).unwrap();
    }
    scratch.close()
}

fn edit(top: &Path, side: usize, change: impl FnOnce(&mut Vec<u8>)) {
    let path = top.join(JOURNAL_FILES[side]);
    let mut bytes = fs::read(&path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// Damages the record of the tag `name`.
fn spoil(top: &Path, side: usize, name: u8) {
    edit(top, side, |bytes| {
        let at = memchr::memmem::find(bytes, &[2, b't', name, 1, 0]).unwrap();
        bytes[at + 2] ^= 0x10;
    });
}

fn are_equal(top: &Path) -> bool {
    let [first, second] = JOURNAL_FILES.map(|name| fs::read(top.join(name)).unwrap());
    first == second
}

#[test]
fn either_file_may_be_cut_anywhere_and_the_next_write_mends_it() {
    let top = three_tags(Durability::PowerLoss);
    let top = top.path();
    let whole = fs::read(top.join(JOURNAL_FILES[0])).unwrap();
    for len in (0..whole.len()).step_by(7) {
        let side = len % 2;
        for name in JOURNAL_FILES {
            fs::write(top.join(name), &whole).unwrap();
        }
        edit(top, side, |bytes| bytes.truncate(len));
        assert_eq!(tags(top).unwrap(), "abc", "cut to {len}");
        tag(&reopen(top).unwrap(), "d");
        assert!(are_equal(top), "cut to {len}");
        fs::remove_file(top.join(JOURNAL_FILES[1 - side])).unwrap();
        assert_eq!(tags(top).unwrap(), "abcd", "cut to {len}");
    }
}

#[test]
fn each_record_comes_from_the_file_that_has_it_and_a_damaged_file_is_kept() {
    let top = three_tags(Durability::PowerLoss);
    let top = top.path();
    spoil(top, 0, b'a');
    spoil(top, 1, b'b');
    let reading = JournalReader::open(&RepoDir::open(top).unwrap()).unwrap().read_all().unwrap();
    assert!(matches!(reading.copies, [CopyState::Damaged(_), CopyState::Damaged(_)]));
    tag(&reopen(top).unwrap(), "d");
    assert_eq!(tags(top).unwrap(), "abcd");
    assert!(top.join("damaged").exists());
}

#[test]
fn a_gap_in_both_files_is_damage_only_if_it_had_been_durable() {
    let durable = three_tags(Durability::PowerLoss);
    let torn = three_tags(Durability::Kill);
    for side in [0, 1] {
        spoil(durable.path(), side, b'b');
        spoil(torn.path(), side, b'b');
    }
    assert_eq!(tags(durable.path()).unwrap_err().kind(), ErrorKind::Damage);
    assert_eq!(tags(torn.path()).unwrap(), "a");
    // The new record ends just where that of `c` begins.
    tag(&reopen(torn.path()).unwrap(), "d");
    assert_eq!(tags(torn.path()).unwrap(), "ad");
}

#[test]
fn a_journal_or_an_index_from_an_earlier_time_is_not_taken_for_the_truth() {
    let top = three_tags(Durability::PowerLoss);
    let top = top.path();
    let old_journal = fs::read(top.join(JOURNAL_FILES[0])).unwrap();
    let old_index = tempfile::tempdir().unwrap();
    for entry in fs::read_dir(top.join("index")).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), old_index.path().join(entry.file_name())).unwrap();
    }
    let store = reopen(top).unwrap();
    tag(&store, "d");
    let database = &store.shared.database;
    database.absorb(&database.lock_index(), Merging::Everything).unwrap();
    drop(store);

    fs::rename(top.join("index"), top.join("newer")).unwrap();
    std::os::unix::fs::symlink(old_index.path(), top.join("index")).unwrap();
    assert_eq!(tags(top).unwrap_err().kind(), ErrorKind::Damage);
    fs::remove_file(top.join("index")).unwrap();
    fs::rename(top.join("newer"), top.join("index")).unwrap();
    assert_eq!(tags(top).unwrap(), "abcd");
    for name in JOURNAL_FILES {
        fs::write(top.join(name), &old_journal).unwrap();
    }
    assert_eq!(tags(top).unwrap_err().kind(), ErrorKind::Damage);
}

#[test]
fn a_file_that_goes_while_it_is_open_is_made_again_unless_both_do() {
    let top = three_tags(Durability::PowerLoss);
    let top = top.path();
    let store = reopen(top).unwrap();
    tag(&store, "d");
    fs::remove_file(top.join(JOURNAL_FILES[0])).unwrap();
    tag(&store, "e");
    assert!(are_equal(top));
    for name in JOURNAL_FILES {
        fs::remove_file(top.join(name)).unwrap();
    }
    assert!(try_tag(&store, "f", Durability::PowerLoss).is_err());
    assert!(store.get_raw(Table::Tags, b"f").unwrap().is_none());
}

#[test]
fn a_copy_made_with_hard_links_does_not_change() {
    let top = three_tags(Durability::PowerLoss);
    let top = top.path();
    fs::hard_link(top.join(JOURNAL_FILES[0]), top.join("link")).unwrap();
    let before = fs::read(top.join("link")).unwrap();
    tag(&reopen(top).unwrap(), "d");
    assert_eq!(fs::read(top.join("link")).unwrap(), before);
    assert!(!top.join("damaged").exists());
}

#[test]
fn no_journal_makes_its_reader_panic_or_take_much_memory() {
    let top = three_tags(Durability::PowerLoss);
    let dir = RepoDir::open(top.path()).unwrap();
    dir.remove(JOURNAL_FILES[1]).unwrap();
    let path = dir.file(JOURNAL_FILES[0]);
    fuzz(&[fs::read(&path).unwrap()], 2000, 1 << 20, |bytes| {
        fs::write(&path, bytes).unwrap();
        let reading = JournalReader::open(&dir).and_then(|reader| reader.read_all());
        reading.is_ok_and(|reading| reading.batches.len() == 3)
    });
}
