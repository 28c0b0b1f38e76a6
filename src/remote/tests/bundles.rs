//! Bundles.

use std::fs::File;
use std::io::Seek;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::replica::TestReplica;
use crate::error::{Error, Result};
use crate::history::{RefName, RevNo};
use crate::progress::{NoProgress, Progress, Unit};
use crate::remote::{Bundle, BundleSelection, SyncReport, create_bundle};

fn send_bundle(
    from: &TestReplica,
    selection: &BundleSelection,
    to: &TestReplica,
) -> Result<SyncReport> {
    let mut file: File = tempfile::tempfile()?;
    create_bundle(&from.branches.history, selection, &from.device, None, &mut file, &NoProgress)?;
    file.rewind()?;
    Bundle::open(file, None)?.apply(&to.branches, false, &NoProgress)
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
    Bundle::open(file, None).unwrap().apply(&b.branches, false, &probe).unwrap();
    assert!(probe.probes.into_inner() > 0);
}
