//! The rules hold for any caller, with no mount and no command.

use std::path::Path;
use std::sync::Arc;

use jiff::tz::TimeZone;
use tempfile::TempDir;

use super::forget::Candidates;
use super::*;
use crate::error::ErrorKind;
use crate::history::{Period, Reach, RefName, RevNo, Revision, Rule};
use crate::mount_table::{MountDevice, Whereabouts};
use crate::object::{Entry, TreePath};
use crate::progress::NoProgress;
use crate::work::testing::{commit, new_branches, read_file, remove_file, write_file};
use crate::work::{CommitNote, Dropping, Merged, Rescue, Work};

fn new_repo() -> (Repo, Arc<Work>, TempDir) {
    let (branches, dir) = new_branches();
    let repo = Repo::new(branches);
    let work = repo.work_of(None).unwrap();
    (repo, work, dir)
}

fn caller(mount: Option<&FakeMount>) -> Caller<'static> {
    Caller { mount: mount.map(|mount| mount.device), zone: TimeZone::UTC, progress: &NoProgress }
}

fn rescue() -> Rescue<'static> {
    Rescue::new(CommitNote::default(), &NoProgress)
}

fn name(text: &str) -> RefName {
    RefName::new(text).unwrap()
}

fn commit_file(work: &Work, path: &str, bytes: &[u8]) -> Revision {
    write_file(work, path, bytes);
    commit(work)
}

fn forget_named(repo: &Repo, name: &str) -> crate::Result<Forgotten> {
    forget(repo, &caller(None), Forgetting::Named(&[name.to_owned()]))
}

struct FakeMount {
    device: MountDevice,
    work: Arc<Work>,
    is_pinned: bool,
    held: Vec<Entry>,
}

impl Mounted for FakeMount {
    fn point(&self) -> &Path {
        Path::new("/mnt")
    }

    fn device(&self) -> MountDevice {
        self.device
    }

    fn whereabouts(&self) -> crate::error::Result<Whereabouts> {
        Ok(Whereabouts::elsewhere(self.point(), !self.is_writable()))
    }

    fn work(&self) -> &Arc<Work> {
        &self.work
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn is_pinned(&self) -> bool {
        self.is_pinned
    }

    fn held_entries(&self) -> Vec<Entry> {
        self.held.clone()
    }
}

fn mount(repo: &Repo, pinned: Option<&RefName>, held: Vec<Entry>) -> crate::Result<Arc<FakeMount>> {
    let reservation = repo.mounts.reserve(pinned, true)?;
    let mount = Arc::new(FakeMount {
        device: MountDevice(repo.mounts.all().len() as u64),
        work: repo.branches.work(&reservation.branch)?,
        is_pinned: pinned.is_some(),
        held,
    });
    repo.mounts.add(&reservation, &mount);
    Ok(mount)
}

#[test]
fn forget_keeps_tags_heads_and_the_other_side_of_an_unfinished_merge() {
    let (repo, main, _dir) = new_repo();
    let base = commit_file(&main, "plan", b"base\n");
    create_tag(&repo, &name("v1"), &base).unwrap();
    create_branch(&repo, &name("side"), &base, &NoProgress).unwrap();
    let side = repo.branches.work(&name("side")).unwrap();
    commit_file(&side, "plan", b"draft\n");
    commit_file(&side, "plan", b"theirs\n");
    commit_file(&main, "plan", b"ours\n");
    let request =
        Merge { name: "side", note: CommitNote::default(), message: None, may_fast_forward: true };
    let merged = merge(&repo, &caller(None), request, &mut rescue()).unwrap();
    assert!(matches!(merged, Merged::Conflicted(_)));
    commit_file(&side, "plan", b"later\n");

    assert_eq!(
        forget_named(&repo, "3").err().unwrap().to_string(),
        "cannot forget revision 3: it is the unfinished merge into main"
    );
    let keep_last = |count| {
        RetentionPolicy::new(vec![Rule { period: Period::Revision, reach: Reach::Count(count) }])
    };
    assert_eq!(keep_last(0).err().unwrap().kind(), ErrorKind::Usage);
    let policy = keep_last(1).unwrap();
    let planned =
        plan_forget(&repo, &caller(None), Forgetting::Policy(&policy, Candidates::All)).unwrap();
    assert_eq!(planned.numbers, [RevNo(2)].into());
    assert!(repo.history.find(RevNo(2)).unwrap().is_some());
    let forgotten =
        forget(&repo, &caller(None), Forgetting::Policy(&policy, Candidates::All)).unwrap();
    assert_eq!(forgotten.numbers, [RevNo(2)].into());
    assert_eq!(repo.history.find(RevNo(2)).unwrap(), None);

    abort_merge(&main, &mut rescue()).unwrap();
    assert_eq!(forget_named(&repo, "3").unwrap().numbers, [RevNo(3)].into());
}

#[test]
fn a_deleted_tag_no_longer_keeps_its_revision() {
    let (repo, work, _dir) = new_repo();
    let first = commit_file(&work, "plan", b"one");
    commit_file(&work, "plan", b"two");
    create_tag(&repo, &name("v1"), &first).unwrap();
    assert!(forget_named(&repo, "1").is_err());
    assert_eq!(delete_tag(&repo, &name("v1")).unwrap(), first);
    assert_eq!(delete_tag(&repo, &name("v1")).unwrap_err().kind(), ErrorKind::NotFound);
    forget_named(&repo, "1").unwrap();
    assert_eq!(create_tag(&repo, &name("v1"), &first).unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_branch_has_one_writer_and_is_not_deleted_while_it_is_mounted() {
    let (repo, work, _dir) = new_repo();
    let side = name("side");
    create_branch(&repo, &side, &commit_file(&work, "plan", b"one"), &NoProgress).unwrap();
    let writer = mount(&repo, Some(&side), Vec::new()).unwrap();
    assert_eq!(
        mount(&repo, Some(&side), Vec::new()).err().unwrap().to_string(),
        "side is already mounted for writing at /mnt"
    );
    assert!(repo.mounts.reserve(Some(&side), false).is_ok());
    assert_eq!(
        delete_branch(&repo, &side, Dropping::Nothing, &NoProgress).unwrap_err().to_string(),
        "cannot delete side: it is mounted at /mnt"
    );
    repo.mounts.remove(&*writer);
    delete_branch(&repo, &side, Dropping::Nothing, &NoProgress).unwrap();
    assert_eq!(repo.history.head(&side).unwrap(), None);
}

#[test]
fn a_switch_commits_the_edits_and_takes_the_mount_along() {
    let (repo, work, _dir) = new_repo();
    let side = name("side");
    create_branch(&repo, &side, &commit_file(&work, "plan", b"one"), &NoProgress).unwrap();
    let mount = mount(&repo, None, Vec::new()).unwrap();
    write_file(&work, "plan", b"edited");

    let mut rescue = rescue();
    assert!(switch(&repo, &caller(Some(&mount)), &side, SwitchTo::Existing, &mut rescue).unwrap());
    assert_eq!(rescue.saved, [RevNo(2)]);
    assert_eq!(read_file(mount.work(), "plan").unwrap(), "one");
    assert_eq!(repo.history.current_branch().unwrap(), side);
    assert_eq!(repo.mounts.branch_left_at(mount.point()).unwrap(), Some(side));
}

#[test]
fn a_pinned_mount_is_switched_only_from_inside_and_leaves_the_current_branch() {
    let (repo, work, _dir) = new_repo();
    commit_file(&work, "plan", b"one");
    let pinned = mount(&repo, Some(&RefName::main()), Vec::new()).unwrap();
    let side = name("side");
    let new = SwitchTo::New { start: None };
    assert_eq!(
        switch(&repo, &caller(None), &side, new, &mut rescue()).unwrap_err().to_string(),
        "cannot switch to side: main is mounted at /mnt"
    );
    assert_eq!(repo.history.head(&side).unwrap(), None);
    switch(&repo, &caller(Some(&pinned)), &side, new, &mut rescue()).unwrap();
    assert_eq!(pinned.work().branch(), side);
    assert_eq!(repo.history.current_branch().unwrap(), RefName::main());
}

#[test]
fn compact_keeps_what_a_mount_holds_of_a_forgotten_revision() {
    let (repo, work, _dir) = new_repo();
    let first = commit_file(&work, "old", b"only in the first revision");
    remove_file(&work, "old");
    commit_file(&work, "new", b"in the second");
    let path = TreePath::parse("old").unwrap();
    let entry = repo.history.root(&first).unwrap().find(&*repo.store, &path).unwrap().unwrap();
    let id = entry.object().unwrap();
    let mount = mount(&repo, None, vec![entry]).unwrap();
    forget_named(&repo, "1").unwrap();

    compact(&repo, CompactMode::Usual, &NoProgress).unwrap();
    assert!(repo.store.contains(id).unwrap());
    repo.mounts.remove(&*mount);
    let forecast = compact(&repo, CompactMode::DryRun, &NoProgress).unwrap();
    assert_eq!(forecast.collected.garbage_objects, 1);
    assert!(repo.store.contains(id).unwrap());
    compact(&repo, CompactMode::Usual, &NoProgress).unwrap();
    assert!(!repo.store.contains(id).unwrap());
    assert_eq!(verify(&repo, &NoProgress).unwrap().count(), 0);
}

#[test]
fn compact_keeps_what_only_a_pending_edit_refers_to() {
    let (repo, work, _dir) = new_repo();
    commit_file(&work, "old", b"only in the first revision");
    remove_file(&work, "old");
    commit_file(&work, "new", b"in the second");
    let paths = [TreePath::parse("old").unwrap()];
    restore(&repo, &caller(None), "1", &paths, &mut rescue()).unwrap();
    forget_named(&repo, "1").unwrap();

    compact(&repo, CompactMode::Scrub, &NoProgress).unwrap();
    assert_eq!(read_file(&work, "old").unwrap(), "only in the first revision");
    assert_eq!(verify(&repo, &NoProgress).unwrap().count(), 0);
}

#[test]
fn purge_takes_a_path_out_of_every_branch_and_its_work() {
    let (repo, main, _dir) = new_repo();
    write_file(&main, "secret", b"password");
    let first = commit_file(&main, "plan", b"one");
    create_branch(&repo, &name("side"), &first, &NoProgress).unwrap();
    let side = repo.branches.work(&name("side")).unwrap();
    write_file(&side, "secret", b"pending password");

    let everything = purge(&repo, &TreePath::root(), &NoProgress);
    assert_eq!(everything.err().unwrap().kind(), ErrorKind::Usage);
    let purged = purge(&repo, &TreePath::parse("secret").unwrap(), &NoProgress).unwrap();
    assert_eq!(purged.work, [RefName::main(), name("side")]);
    for work in [&main, &side] {
        assert_eq!(read_file(work, "secret"), None);
        assert_eq!(read_file(work, "plan").unwrap(), "one");
        assert_eq!(repo.history.head(&work.branch()).unwrap().unwrap().number, RevNo(2));
    }
}
