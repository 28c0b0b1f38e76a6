//! Syncs and clones.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::replica::{TestReplica, clone, two_in_step};
use crate::history::{RefName, RevNo};
use crate::remote::lazy::dir::LazyUsage;
use crate::remote::{Password, SyncOptions};
use crate::work::testing::read_file;

const NONE: [&str; 0] = [];

#[test]
fn a_sync_carries_revisions_both_ways_and_then_has_nothing_to_do() {
    let (remote, a, b) = two_in_step();
    assert_eq!(b.read("shared").unwrap(), "first");
    b.commit("dir/file", "from b");
    assert_eq!(b.sync(&remote).revisions_sent, 1);
    assert_eq!(a.sync(&remote).revisions_received, 1);
    assert_eq!(a.read("dir/file").unwrap(), "from b");
    assert_eq!(a.revisions(), b.revisions());

    let again = a.sync(&remote);
    assert_eq!(again.revisions_received, 0);
    assert_eq!(again.bytes_sent, 0);
    assert_eq!(again.waiting, NONE);
}

#[test]
fn new_branches_and_tags_are_created() {
    let (remote, a, b) = two_in_step();
    let revision = a.branches.history.revision(RevNo(1)).unwrap();
    a.create_branch("topic", &revision);
    a.set_tag("v1", Some(revision.number));
    a.sync(&remote);
    assert_eq!(b.sync_updates(&remote), ["topic Created", "v1 Created"]);
    assert_eq!(b.head("topic"), Some(revision.id));
    assert_eq!(b.tag("v1"), Some(revision.id));
}

#[test]
fn a_branch_that_is_ahead_is_fast_forwarded_with_its_work() {
    let (remote, a, b) = two_in_step();
    let work = b.branches.work(&RefName::main()).unwrap();
    let second = a.commit("shared", "second");
    a.sync(&remote);
    assert_eq!(b.sync_updates(&remote), ["main FastForwarded"]);
    assert_eq!(b.head("main"), Some(second.id));
    assert_eq!(read_file(&work, "shared").unwrap(), "second");
}

#[test]
fn what_has_diverged_goes_under_the_devices_name() {
    let (remote, a, b) = two_in_step();
    let theirs = a.commit("shared", "from a");
    a.set_tag("v1", Some(theirs.number));
    a.sync(&remote);
    let ours = b.commit("shared", "from b");
    b.set_tag("v1", Some(ours.number));
    assert_eq!(b.sync_updates(&remote), ["a/main Diverged", "a/v1 Diverged"]);
    assert_eq!(b.head("main"), Some(ours.id));
    assert_eq!(b.tag("v1"), Some(ours.id));
    assert_eq!(b.head(&format!("{}/main", a.device)), Some(theirs.id));
    assert_eq!(b.tag(&format!("{}/v1", a.device)), Some(theirs.id));
    assert_eq!(b.sync_updates(&remote), NONE);
    // The names under a device are not passed on.
    assert_eq!(a.sync_updates(&remote), ["b/main Diverged", "b/v1 Diverged"]);
}

#[test]
fn a_name_that_would_lie_inside_another_goes_under_the_devices_name() {
    let (remote, a, b) = two_in_step();
    a.set_tag("v1/fix", Some(RevNo(1)));
    a.sync(&remote);
    b.set_tag("v1", Some(RevNo(1)));
    assert_eq!(b.sync_updates(&remote), ["a/v1/fix Diverged"]);
}

#[test]
fn pending_edits_stay_and_the_branch_is_tried_again() {
    let (remote, a, b) = two_in_step();
    let first = b.head("main");
    let second = a.commit("shared", "second");
    a.sync(&remote);
    b.write("draft", "pending");
    for _ in 0..2 {
        assert_eq!(b.sync_updates(&remote), ["a/main PendingEdits"]);
    }
    assert_eq!(b.head("main"), first);
    assert_eq!(b.head(&format!("{}/main", a.device)), Some(second.id));
    let work = b.branches.work(&RefName::main()).unwrap();
    assert_eq!(read_file(&work, "draft").unwrap(), "pending");
}

#[test]
fn a_deleted_ref_stays_deleted_until_another_device_moves_it() {
    let (remote, a, b) = two_in_step();
    let first = a.branches.history.revision(RevNo(1)).unwrap();
    for name in ["deleted-by-a", "deleted-by-b"] {
        a.create_branch(name, &first);
        a.set_tag(name, Some(first.number));
    }
    a.sync(&remote);
    b.sync(&remote);
    // One deletes what it made, and the other what it received.
    for (replica, name) in [(&a, "deleted-by-a"), (&b, "deleted-by-b")] {
        replica.delete_branch(name);
        replica.set_tag(name, None);
    }
    for replica in [&b, &a, &b] {
        assert_eq!(replica.sync_updates(&remote), NONE);
    }
    assert_eq!(a.head("deleted-by-a"), None);
    assert_eq!(b.tag("deleted-by-b"), None);
    assert_eq!(b.head("deleted-by-a"), Some(first.id));

    let second = a.commit("shared", "second");
    a.set_tag("deleted-by-b", Some(second.number));
    a.sync(&remote);
    assert_eq!(b.sync_updates(&remote), ["main FastForwarded", "deleted-by-b Created"]);
}

#[test]
fn a_ref_waits_for_a_pack_that_is_late() {
    let (remote, a, b) = two_in_step();
    let earlier = a.packs_in(&remote);
    a.commit("shared", "second");
    a.sync(&remote);
    let is_new_data =
        |pack: &PathBuf| !earlier.contains(pack) && !pack.with_extension("copy").exists();
    let late = a.packs_in(&remote).into_iter().find(is_new_data).unwrap();
    let bytes = fs::read(&late).unwrap();
    fs::write(&late, &bytes[..9]).unwrap();

    let report = b.sync(&remote);
    assert!(report.updates.is_empty());
    assert_eq!(report.waiting[1], format!("main of {} needs packs that are not there", a.device));
    assert!(clone(&remote, SyncOptions::default()).is_err());

    fs::write(&late, bytes).unwrap();
    assert_eq!(b.sync_updates(&remote), ["main FastForwarded"]);
}

#[test]
fn no_ref_is_published_if_its_pack_cannot_be_written() {
    let (remote, a, b) = two_in_step();
    a.commit("shared", "second");
    // A directory is in the way of the file through which each pack is written.
    let obstacle = a.dir_in(&remote).join("packs/.partial");
    fs::create_dir(&obstacle).unwrap();
    let error = a.session(&remote).unwrap().sync(SyncOptions::default()).err().unwrap();
    assert!(error.to_string().starts_with("cannot write revfs/"), "{error}");
    assert_eq!(b.sync(&remote).waiting, NONE);

    fs::remove_dir(obstacle).unwrap();
    a.sync(&remote);
    assert_eq!(b.sync_updates(&remote), ["main FastForwarded"]);
}

#[test]
fn a_lazy_clone_reads_what_is_cached_while_its_remote_is_away() {
    let (remote, a, _) = two_in_step();
    a.commit("other", "second");
    a.sync(&remote);
    let lazy = clone(&remote, SyncOptions { is_lazy: true, ..SyncOptions::default() }).unwrap();
    let usage = || LazyUsage::of(lazy.branches.store.dir()).unwrap();
    let before = usage();
    assert_eq!(lazy.read("shared").unwrap(), "first");
    assert!(usage().fetched > before.fetched);
    assert!(usage().cached > before.cached);

    fs::remove_dir_all(remote.path().join("revfs")).unwrap();
    assert_eq!(lazy.read("shared").unwrap(), "first");
    assert!(lazy.read("other").is_err());
}

#[test]
fn an_encrypted_remote_needs_its_password() {
    let remote = TempDir::new().unwrap();
    let mut a = TestReplica::new("a");
    a.password = Some(Password(b"secret".to_vec()));
    a.commit("file", "text");
    a.sync(&remote);

    let mut b = TestReplica::new("b");
    let error = b.session(&remote).err().unwrap();
    assert!(error.to_string().ends_with("no password was given"), "{error}");
    b.password = a.password.take();
    assert_eq!(b.sync_updates(&remote), ["main Created"]);
    assert_eq!(b.read("file").unwrap(), "text");
}

#[test]
fn a_remote_of_format_1_is_adopted_by_an_empty_repository_and_refused_by_any_other() {
    let fixture =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/remote-format-1/plain");
    let empty = TestReplica::new("empty");
    assert_eq!(
        empty
            .session(&fixture)
            .unwrap()
            .clone_all(SyncOptions::default())
            .unwrap()
            .revisions_received,
        2
    );
    assert_eq!(empty.revisions()[1].to_string(), "45bed41a67cf2847de23b1184e3e8211cdf76866");
    assert!(empty.session(&fixture).is_ok());

    let other = TestReplica::new("other");
    other.commit("file", "text");
    let error = other.session(&fixture).err().unwrap();
    assert!(error.to_string().contains("it belongs to another repository"), "{error}");
}
