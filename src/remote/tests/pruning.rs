//! What a prune removes, what it keeps, and for whom.

use std::collections::BTreeSet;

use tempfile::TempDir;

use super::replica::{TestReplica, clone, two_in_step};
use crate::history::RevNo;
use crate::remote::{PruneOptions, SyncOptions};

#[test]
fn it_removes_what_was_forgotten_and_leaves_a_remote_that_clones() {
    let remote = TempDir::new().unwrap();
    let a = TestReplica::new("a");
    let first = a.commit("file", "first");
    a.sync(&remote);
    let forgotten = a.packs_in(&remote);
    let second = a.commit("file", "second");
    a.sync(&remote);
    a.forget(&first);

    let dry_run = PruneOptions { is_dry_run: true, ..PruneOptions::default() };
    assert_eq!(a.session(&remote).unwrap().prune(dry_run).unwrap().packs_removed, 2);
    assert!(forgotten.iter().all(|pack| pack.exists()));
    assert_eq!(a.prune(&remote).packs_removed, 2);
    assert!(forgotten.iter().all(|pack| !pack.exists()));
    assert_eq!(a.prune(&remote).packs_removed, 0);
    let replica = clone(&remote, SyncOptions::default()).unwrap();
    assert_eq!(replica.revisions(), [second.id]);
    assert_eq!(replica.read("file").unwrap(), "second");
}

#[test]
fn it_refuses_while_the_remote_has_revisions_that_were_never_here() {
    let (remote, a, b) = two_in_step();
    b.commit("shared", "second");
    b.sync(&remote);
    let error = a.session(&remote).unwrap().prune(PruneOptions::default()).err().unwrap();
    assert_eq!(error.hint(), Some("run `revfs sync` first"));
}

#[test]
fn what_another_device_names_stays_until_that_is_retired() {
    let (remote, a, b) = two_in_step();
    let first = a.branches.history.revision(RevNo(1)).unwrap();
    a.commit("shared", "second");
    a.sync(&remote);
    a.forget(&first);
    assert_eq!(a.prune(&remote).kept_for[&b.device], 1);
    assert_eq!(clone(&remote, SyncOptions::default()).unwrap().revisions().len(), 2);

    a.session(&remote).unwrap().retire(b.device.as_str()).unwrap();
    assert!(a.prune(&remote).kept_for.is_empty());
    assert_eq!(clone(&remote, SyncOptions::default()).unwrap().revisions().len(), 1);
}

#[test]
fn it_deletes_nothing_before_a_lazy_clone_has_synced() {
    let remote = TempDir::new().unwrap();
    let a = TestReplica::new("a");
    let first = a.commit("file", "first");
    a.commit("file", "second");
    a.sync(&remote);
    let lazy = clone(&remote, SyncOptions { is_lazy: true, ..SyncOptions::default() }).unwrap();
    lazy.forget(&first);
    lazy.sync(&remote);
    a.forget(&first);

    let early = a.prune(&remote);
    assert_eq!(early.packs_removed, 0);
    assert_eq!(early.waiting_for, BTreeSet::from([lazy.device.clone()]));
    lazy.sync(&remote);
    let later = a.prune(&remote);
    assert_eq!(later.bytes_removed, early.bytes_waiting);
    assert_eq!(lazy.read("file").unwrap(), "second");
}

#[test]
fn many_small_syncs_are_merged() {
    let remote = TempDir::new().unwrap();
    let a = TestReplica::new("a");
    for number in 0..10 {
        a.commit(&format!("file{number}"), &number.to_string());
        a.sync(&remote);
    }
    assert_eq!(a.prune(&remote).packs_removed, 20);
    assert_eq!(a.packs_in(&remote).len(), 2);
    assert_eq!(a.dir_in(&remote).join("index").read_dir().unwrap().count(), 1);
    assert_eq!(clone(&remote, SyncOptions::default()).unwrap().revisions(), a.revisions());
}
