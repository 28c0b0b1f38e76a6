use std::process::Command;
use std::sync::Arc;

use super::*;
use crate::history::RefName;
use crate::mount_table::MountRecord;
use crate::object::{ObjectKind, Owner};
use crate::repo::Repo;
use crate::view::{Access, View};
use crate::work::testing::{commit, new_branches, reopen_with_hash, write_file};

#[test]
#[ignore = "it needs a mount; `scripts/test` without --unit runs it"]
fn a_panic_fails_one_request_and_not_the_mount() {
    let (branches, dir) = new_branches();
    let branch = RefName::main();
    let work = branches.work(&branch).unwrap();
    write_file(&work, "bad", b"poison");
    write_file(&work, "good", b"fine");
    commit(&work);
    drop((work, branches));
    let repo = Arc::new(Repo::new(reopen_with_hash(dir.path(), |kind, payload| {
        assert_ne!(payload, b"poison", "this panic is the point of the test");
        ObjectKind::id_of(kind, payload)
    })));

    let scratch = tempfile::tempdir().unwrap();
    let point = scratch.path().canonicalize().unwrap();
    let device = attach(dir.path(), &point, AttachOptions::default()).unwrap().into();
    let place = MountPlace {
        device: MountRecord::at(&point).unwrap().unwrap().device,
        point: point.clone(),
    };
    let view = View::new(repo.clone(), repo.branches.work(&branch).unwrap(), Access::Writable);
    let ownership = Ownership { mounter: Owner { uid: 0, gid: 0 }, uid: None, gid: None };
    let terms = Terms::offered(&device, &view, false).unwrap();
    let (_, serve) = connect(view, &device, (&terms, Beginning::New), place, ownership).unwrap();
    let server = std::thread::spawn(serve);
    // More often than there are threads, so that each one's survival counts.
    let script = "cd $0/work; for n in $(seq 20); do cat bad; done; echo ! >> good; cat good";
    let output = Command::new("sh").env("LC_ALL", "C").args(["-c", script]).arg(&point).output();
    detach(&point, true).unwrap();
    server.join().unwrap().unwrap();

    let output = output.unwrap();
    assert_eq!(output.stderr, "cat: bad: Input/output error\n".repeat(20).as_bytes());
    assert_eq!(output.stdout, b"fine!\n");
}
