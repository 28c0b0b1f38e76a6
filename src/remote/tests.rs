//! Syncs, clones, prunes and bundles between replicas, with no mount and no network.

use std::fs::{self, File};
use std::io::Seek;
use std::path::Path;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tempfile::TempDir;

use super::bundle::apply::Bundle;
use super::bundle::create::create_bundle;
use super::bundle::selection::BundleSelection;
use super::crypto::password::Password;
use super::lazy::dir::LazyUsage;
use super::prune::PruneOptions;
use super::sync::exchange::{CloneOptions, SyncReport};
use super::testing::TestReplica;
use crate::error::{Error, Result};
use crate::history::{RefName, RevNo};
use crate::progress::{NoProgress, Progress, Unit};
use crate::work::testing::read_file;

const WHOLE: CloneOptions = CloneOptions { is_lazy: false, allow_partial: false };
const NONE: [&str; 0] = [];

/// A remote, and two replicas that have both synced one revision with it.
fn two_in_step() -> (TempDir, TestReplica, TestReplica) {
    let remote = TempDir::new().unwrap();
    let a = TestReplica::new("a");
    let b = TestReplica::new("b");
    a.commit("shared", "first");
    a.sync(&remote);
    assert_eq!(b.sync_updates(&remote), ["main Created"]);
    (remote, a, b)
}

fn clone(remote: &TempDir, options: CloneOptions) -> Result<TestReplica> {
    let replica = TestReplica::new("clone");
    replica.session(remote)?.clone_all(options)?;
    Ok(replica)
}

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
    assert_eq!(
        b.sync_updates(&remote),
        ["a-000000000000/main Diverged", "a-000000000000/v1 Diverged"]
    );
    assert_eq!(b.head("main"), Some(ours.id));
    assert_eq!(b.tag("v1"), Some(ours.id));
    assert_eq!(b.head("a-000000000000/main"), Some(theirs.id));
    assert_eq!(b.tag("a-000000000000/v1"), Some(theirs.id));
    assert_eq!(b.sync_updates(&remote), NONE);
    // The names under a device are not passed on.
    assert_eq!(
        a.sync_updates(&remote),
        ["b-000000000000/main Diverged", "b-000000000000/v1 Diverged"]
    );
}

#[test]
fn a_name_that_would_lie_inside_another_goes_under_the_devices_name() {
    let (remote, a, b) = two_in_step();
    a.set_tag("v1/fix", Some(RevNo(1)));
    a.sync(&remote);
    b.set_tag("v1", Some(RevNo(1)));
    assert_eq!(b.sync_updates(&remote), ["a-000000000000/v1/fix Diverged"]);
}

#[test]
fn pending_edits_stay_and_the_branch_is_tried_again() {
    let (remote, a, b) = two_in_step();
    let first = b.head("main");
    let second = a.commit("shared", "second");
    a.sync(&remote);
    b.write("draft", "pending");
    for _ in 0..2 {
        assert_eq!(b.sync_updates(&remote), ["a-000000000000/main PendingEdits"]);
    }
    assert_eq!(b.head("main"), first);
    assert_eq!(b.head("a-000000000000/main"), Some(second.id));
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
    let late = a.packs_in(&remote).into_iter().find(|pack| !earlier.contains(pack)).unwrap();
    let bytes = fs::read(&late).unwrap();
    fs::write(&late, &bytes[..bytes.len() - 1]).unwrap();

    let report = b.sync(&remote);
    assert!(report.updates.is_empty());
    assert_eq!(report.waiting[1], "main of a-000000000000 needs packs that are not there");
    assert!(clone(&remote, WHOLE).is_err());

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
    let error = a.session(&remote).unwrap().sync(false).err().unwrap();
    assert!(error.to_string().starts_with("cannot write revfs/"), "{error}");
    assert_eq!(b.sync(&remote).waiting, NONE);

    fs::remove_dir(obstacle).unwrap();
    a.sync(&remote);
    assert_eq!(b.sync_updates(&remote), ["main FastForwarded"]);
}

#[test]
fn prune_removes_what_was_forgotten_and_leaves_a_remote_that_clones() {
    let remote = TempDir::new().unwrap();
    let a = TestReplica::new("a");
    let first = a.commit("file", "first");
    a.sync(&remote);
    let second = a.commit("file", "second");
    a.sync(&remote);
    a.forget(&first);
    let prune = |is_dry_run| {
        a.session(&remote).unwrap().prune(PruneOptions { is_dry_run, force: false }).unwrap()
    };

    assert_eq!(prune(true).packs_removed, 2);
    assert_eq!(a.packs_in(&remote).len(), 2);
    assert_eq!(prune(false).packs_removed, 2);
    assert_eq!(a.packs_in(&remote).len(), 1);
    assert_eq!(prune(false).packs_removed, 0);
    let replica = clone(&remote, WHOLE).unwrap();
    assert_eq!(replica.revisions(), [second.id]);
    assert_eq!(replica.read("file").unwrap(), "second");
}

#[test]
fn prune_refuses_while_the_remote_has_revisions_that_were_never_here() {
    let (remote, a, b) = two_in_step();
    b.commit("shared", "second");
    b.sync(&remote);
    let error = a
        .session(&remote)
        .unwrap()
        .prune(PruneOptions { is_dry_run: false, force: false })
        .err()
        .unwrap();
    assert_eq!(error.hint(), Some("run `revfs sync` first"));
}

#[test]
fn a_lazy_clone_reads_what_is_cached_while_its_remote_is_away() {
    let (remote, a, _) = two_in_step();
    a.commit("other", "second");
    a.sync(&remote);
    let lazy = clone(&remote, CloneOptions { is_lazy: true, ..WHOLE }).unwrap();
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
    assert_eq!(empty.session(&fixture).unwrap().clone_all(WHOLE).unwrap().revisions_received, 2);
    assert_eq!(empty.revisions()[1].to_string(), "45bed41a67cf2847de23b1184e3e8211cdf76866");
    assert!(empty.session(&fixture).is_ok());

    let other = TestReplica::new("other");
    other.commit("file", "text");
    let error = other.session(&fixture).err().unwrap();
    assert!(error.to_string().contains("it belongs to another repository"), "{error}");
}

fn send_bundle(
    from: &TestReplica,
    selection: &BundleSelection,
    to: &TestReplica,
) -> Result<SyncReport> {
    let mut file: File = tempfile::tempfile()?;
    create_bundle(&from.branches.history, selection, &from.device, None, &mut file, &NoProgress)?;
    file.rewind()?;
    Bundle::open(file, None)?.apply(&to.branches, &NoProgress)
}

#[test]
fn a_bundle_of_a_range_applies_only_after_the_one_before() {
    let a = TestReplica::new("a");
    let first = a.commit("old", "first");
    let second = a.commit("new", "second");
    let range = |since, last| BundleSelection::Range { since, last, branch: RefName::main() };
    let earlier = range(None, first.clone());
    let later = range(Some(first.clone()), second.clone());

    let b = TestReplica::new("b");
    let error = send_bundle(&a, &later, &b).err().unwrap();
    assert!(error.to_string().starts_with("it builds on revision"), "{error}");
    send_bundle(&a, &earlier, &b).unwrap();
    assert_eq!(b.head("main"), Some(first.id));
    assert_eq!(send_bundle(&a, &later, &b).unwrap().revisions_received, 1);
    assert_eq!(b.head("main"), Some(second.id));
    assert_eq!(b.read("old").unwrap(), "first");
}

/// Gives up as soon as it is asked to wait.
struct Impatient;

impl Progress for Impatient {
    fn stage(&self, _: &str, _: Unit, _: Option<u64>) {}

    fn advance(&self, _: u64) -> Result<()> {
        Err(Error::failed("it would have to wait"))
    }

    fn warn(&self, _: &str) {}
}

/// Whenever the replica has a revision and no branch, checks that `forget` would have to wait.
struct ForgetProbe<'a> {
    replica: &'a TestReplica,
    probes: AtomicUsize,
}

impl Progress for ForgetProbe<'_> {
    fn stage(&self, _: &str, _: Unit, _: Option<u64>) {}

    fn advance(&self, _: u64) -> Result<()> {
        let branches = &self.replica.branches;
        if branches.history.find(RevNo(1))?.is_some() && self.replica.head("main").is_none() {
            let maintenance = branches.store.lock_maintenance(&Impatient)?;
            assert!(maintenance.wait_for_writers(&Impatient).is_err(), "forget could take it");
            self.probes.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    fn warn(&self, _: &str) {}
}

#[test]
fn forget_waits_until_the_revisions_of_a_bundle_have_their_branch() {
    let a = TestReplica::new("a");
    let last = a.commit("plan", "first");
    let selection = BundleSelection::Range { since: None, last, branch: RefName::main() };
    let mut file: File = tempfile::tempfile().unwrap();
    create_bundle(&a.branches.history, &selection, &a.device, None, &mut file, &NoProgress)
        .unwrap();
    file.rewind().unwrap();

    let b = TestReplica::new("b");
    let probe = ForgetProbe { replica: &b, probes: AtomicUsize::new(0) };
    Bundle::open(file, None).unwrap().apply(&b.branches, &probe).unwrap();
    assert!(probe.probes.into_inner() > 0);
}
