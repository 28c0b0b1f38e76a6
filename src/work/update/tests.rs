//! Restoring, merging, switching, advancing and purging, with edits in the way.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use nix::errno::Errno;
use tempfile::TempDir;

use super::base::move_to;
use super::writers::IfOpen;
use crate::error::{ErrorKind, Result};
use crate::history::testing::Warnings;
use crate::history::{RefName, RevNo, Revision};
use crate::lock::{Mutex, Rank};
use crate::object::{Name, TreePath};
use crate::progress::NoProgress;
use crate::work::ops::{AttrChange, XattrMode};
use crate::work::roots::settle_objects_in_use;
use crate::work::state::Condition;
use crate::work::testing::{
    AfterFreeze, commit, files, files_in, hold, new_branches, open, read_file, remove_file,
    write_file,
};
use crate::work::{
    BranchLock, Branches, CommitNote, Dropping, IgnoreRules, MergeRequest, Merged, NodeId, Rescue,
    Stale, Watcher, Work, abort_merge, conclude_merge, has_checkpoint, merge, ops, purge_path,
    restore, snapshot,
};

/// The branches `main` and `side`, both at revision 1, which has the files `a` and `b`.
struct TwoBranches {
    main: Arc<Work>,
    side: Arc<Work>,
    first: Revision,
    branches: Branches,
    _scratch: TempDir,
}

impl TwoBranches {
    fn new() -> Self {
        let (branches, scratch) = new_branches();
        let main = branches.work(&RefName::main()).unwrap();
        write_file(&main, "a", b"old");
        let first = commit_file(&main, "b", b"old");
        branches.advance(&side_name(), None, &first, &NoProgress).unwrap();
        let side = branches.work(&side_name()).unwrap();
        Self { main, side, first, branches, _scratch: scratch }
    }

    /// `main` is in the middle of a merge that met a conflict in `a`, and brought the file `new`.
    fn conflicted() -> Self {
        let repo = Self::new();
        write_file(&repo.side, "new", b"theirs");
        let theirs = commit_file(&repo.side, "a", b"theirs");
        commit_file(&repo.main, "a", b"ours");
        assert!(matches!(repo.merge(&theirs, &mut rescue()), Ok(Merged::Conflicted(_))));
        repo
    }

    fn head(&self) -> Revision {
        self.branches.history.head(&RefName::main()).unwrap().unwrap()
    }

    /// The files of the one revision that `rescue` made.
    fn saved_files(&self, rescue: &Rescue) -> Vec<String> {
        assert_eq!(rescue.saved.len(), 1);
        files_in(&self.main, &self.branches.history.revision(rescue.saved[0]).unwrap())
    }

    fn restore(&self, path: &str, rescue: &mut Rescue) -> Result<bool> {
        let paths = [TreePath::parse(path).unwrap()];
        Ok(restore(&BranchLock::take(&self.main), &self.first, &paths, rescue)?.is_changed)
    }

    fn merge(&self, theirs: &Revision, rescue: &mut Rescue) -> Result<Merged> {
        let request = MergeRequest {
            theirs: theirs.clone(),
            name: "side",
            note: CommitNote::default(),
            may_fast_forward: true,
        };
        merge(&BranchLock::take(&self.main), &request, rescue)
    }

    fn switch(&self, rescue: &mut Rescue) -> Result<()> {
        // A switch takes two branch locks, which only the holder of this one may.
        let mounts = Mutex::new(Rank::Mounts, ());
        let _mounts = mounts.lock();
        self.branches.switch(&self.main, &side_name(), true, rescue)
    }
}

fn side_name() -> RefName {
    RefName::new("side").unwrap()
}

fn rescue() -> Rescue<'static> {
    Rescue::new(CommitNote::default(), &NoProgress)
}

fn commit_file(work: &Work, path: &str, bytes: &[u8]) -> Revision {
    write_file(work, path, bytes);
    commit(work)
}

/// A mount with one file open for writing.
struct WritingMount {
    work: Arc<Work>,
    file: NodeId,
    stale_names: Mutex<Vec<String>>,
    /// Whether the file could not have been opened again while the names were being invalidated.
    was_refused: AtomicBool,
}

impl Watcher for WritingMount {
    fn flush_writes(&self) -> Result<()> {
        Ok(())
    }

    fn invalidate(&self, stale: &[Stale]) {
        let opened = self.work.require_current(self.file);
        self.was_refused.store(opened.is_err_and(|error| error.is(Errno::ESTALE)), Relaxed);
        for item in stale {
            if let Stale::Name(_, name) = item {
                self.stale_names.lock().push(name.as_os_str().display().to_string());
            }
        }
    }

    fn open_for_writing(&self) -> Vec<NodeId> {
        vec![self.file]
    }
}

#[test]
fn a_restore_is_a_pending_edit_and_leaves_other_edits_pending() {
    let repo = TwoBranches::new();
    let head = commit_file(&repo.main, "a", b"new");
    write_file(&repo.main, "b", b"edited");
    let mut rescue = rescue();
    assert!(repo.restore("a", &mut rescue).unwrap());
    assert!(!repo.restore("a", &mut rescue).unwrap());
    assert_eq!(repo.restore("missing", &mut rescue).unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(rescue.saved, []);
    assert_eq!(repo.head(), head);
    assert_eq!(files(&repo.main), ["a=old", "b=edited"]);
    assert_eq!(files(&open(&repo.branches, "main")), ["a=old", "b=edited"]);
}

#[test]
fn a_restore_saves_the_edit_that_it_overwrites_on_no_branch() {
    let repo = TwoBranches::new();
    let head = repo.head();
    write_file(&repo.main, "a", b"edited");
    let mut rescue = rescue();
    repo.restore("a", &mut rescue).unwrap();
    assert_eq!(repo.saved_files(&rescue), ["a=edited", "b=old"]);
    assert_eq!(repo.head(), head);
    assert_eq!(files(&repo.main), ["a=old", "b=old"]);
}

#[test]
fn a_restore_tries_again_if_a_writer_gets_in_its_way() {
    let repo = TwoBranches::new();
    commit_file(&repo.main, "a", b"new");
    let has_written = AtomicBool::new(false);
    let writer = AfterFreeze(|| {
        if !has_written.swap(true, Relaxed) {
            write_file(&repo.main, "a", b"racing");
        }
    });
    let mut rescue = Rescue::new(CommitNote::default(), &writer);
    repo.restore("a", &mut rescue).unwrap();
    assert_eq!(repo.saved_files(&rescue), ["a=racing", "b=old"]);
    assert_eq!(files(&repo.main), ["a=old", "b=old"]);
}

#[test]
fn a_restore_gives_up_on_a_writer_that_never_stops() {
    let repo = TwoBranches::new();
    commit_file(&repo.main, "a", b"new");
    let writer = AfterFreeze(|| write_file(&repo.main, "a", b"racing"));
    let error = repo.restore("a", &mut Rescue::new(CommitNote::default(), &writer)).unwrap_err();
    assert_eq!(error.to_string(), "work/a would be overwritten, and is in no revision");
    assert_eq!(files(&repo.main), ["a=racing", "b=old"]);
}

#[test]
fn a_file_that_is_replaced_while_open_keeps_its_content_and_is_warned_of() {
    let repo = TwoBranches::new();
    commit_file(&repo.main, "a", b"new");
    let mount = Arc::new(WritingMount {
        work: repo.main.clone(),
        file: hold(&repo.main, "a"),
        stale_names: Mutex::default(),
        was_refused: AtomicBool::new(false),
    });
    let watcher: Weak<WritingMount> = Arc::downgrade(&mount);
    repo.main.watch(watcher);
    let warnings = Warnings::default();
    repo.restore("a", &mut Rescue::new(CommitNote::default(), &warnings)).unwrap();

    assert_eq!(ops::read(&repo.main, mount.file, 0, 10).unwrap(), "new");
    assert_eq!(read_file(&repo.main, "a").unwrap(), "old");
    assert_eq!(*mount.stale_names.lock(), ["a"]);
    assert!(mount.was_refused.load(Relaxed));
    assert!(warnings.0.lock()[0].starts_with("a was open for writing and has been replaced"));
}

#[test]
fn a_replaced_file_is_never_opened_for_writing_and_an_unlinked_one_may_be() {
    let repo = TwoBranches::new();
    write_file(&repo.main, "dir/c", b"new");
    commit_file(&repo.main, "a", b"new");
    // The kernel has resolved these names, and its `open` arrives only after the updates.
    let replaced = hold(&repo.main, "a");
    let below_replaced = hold(&repo.main, "dir/c");
    let unlinked = hold(&repo.main, "b");
    repo.restore("a", &mut rescue()).unwrap();
    repo.restore("dir", &mut rescue()).unwrap();
    remove_file(&repo.main, "b");

    assert!(repo.main.require_current(replaced).unwrap_err().is(Errno::ESTALE));
    assert!(repo.main.require_current(below_replaced).unwrap_err().is(Errno::ESTALE));
    repo.main.require_current(unlinked).unwrap();
    repo.main.require_current(hold(&repo.main, "a")).unwrap();
}

#[test]
fn a_change_by_path_to_a_replaced_file_is_refused() {
    let repo = TwoBranches::new();
    commit_file(&repo.main, "a", b"new");
    let replaced = hold(&repo.main, "a");
    repo.restore("a", &mut rescue()).unwrap();

    let truncate = |is_by_writer| {
        let change = AttrChange { size: Some(1), is_by_writer, ..AttrChange::default() };
        ops::set_attrs(&repo.main, replaced, &change)
    };
    assert!(truncate(false).unwrap_err().is(Errno::ESTALE));
    assert_eq!(truncate(true).unwrap().size, 1);
    let set = ops::set_xattr(&repo.main, replaced, b"user.note", b"", XattrMode::Set);
    assert!(set.unwrap_err().is(Errno::ESTALE));
}

/// A mount whose one file is closed as soon as it has been replaced.
struct LateWriter {
    file: NodeId,
    is_closed: AtomicBool,
}

impl LateWriter {
    /// It watches for as long as the result is kept.
    fn watch(work: &Work, file: NodeId) -> Arc<Self> {
        let mount = Arc::new(Self { file, is_closed: AtomicBool::new(false) });
        let watcher: Weak<Self> = Arc::downgrade(&mount);
        work.watch(watcher);
        mount
    }
}

impl Watcher for LateWriter {
    fn flush_writes(&self) -> Result<()> {
        Ok(())
    }

    fn invalidate(&self, _: &[Stale]) {
        self.is_closed.store(true, Relaxed);
    }

    fn open_for_writing(&self) -> Vec<NodeId> {
        if self.is_closed.load(Relaxed) { Vec::new() } else { vec![self.file] }
    }
}

#[test]
fn a_writer_that_closes_just_after_its_file_is_replaced_is_still_warned_of() {
    let repo = TwoBranches::new();
    commit_file(&repo.main, "a", b"new");
    let _mount = LateWriter::watch(&repo.main, hold(&repo.main, "a"));
    let warnings = Warnings::default();
    repo.restore("a", &mut Rescue::new(CommitNote::default(), &warnings)).unwrap();
    assert!(warnings.0.lock()[0].starts_with("a was open for writing and has been replaced"));
}

#[test]
fn a_fast_forward_by_sync_or_import_takes_a_writer_for_a_pending_edit() {
    let repo = TwoBranches::new();
    let theirs = commit_file(&repo.side, "a", b"theirs");
    let _mount = LateWriter::watch(&repo.main, hold(&repo.main, "a"));
    let main = repo.main.branch();
    let refusal =
        repo.branches.advance(&main, Some(repo.first.number), &theirs, &NoProgress).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::PendingEdits);
    assert_eq!(refusal.to_string(), "work/a of main is open for writing");
    assert_eq!(repo.head(), repo.first);
}

#[test]
fn a_stranded_hard_link_is_warned_of_by_each_name() {
    let repo = TwoBranches::new();
    let file = hold(&repo.main, "a");
    ops::link(&repo.main, file, NodeId::ROOT, &Name::new("c").unwrap()).unwrap();
    commit_file(&repo.main, "a", b"new");
    let _mount = LateWriter::watch(&repo.main, file);
    let warnings = Warnings::default();
    repo.restore("c", &mut Rescue::new(CommitNote::default(), &warnings)).unwrap();
    let warnings = warnings.0.lock();
    let named: Vec<_> = warnings.iter().map(|it| it.split_once(" was open").unwrap().0).collect();
    assert_eq!(named, ["a", "c"]);
}

#[test]
fn a_restore_of_the_rules_warns_of_files_that_are_no_longer_ignored() {
    let repo = TwoBranches::new();
    commit_file(&repo.main, IgnoreRules::FILE, b"secret");
    write_file(&repo.main, "dir/secret", b"password");
    let warnings = Warnings::default();
    repo.restore(IgnoreRules::FILE, &mut Rescue::new(CommitNote::default(), &warnings)).unwrap();
    assert_eq!(
        *warnings.0.lock(),
        ["dir/secret is no longer ignored, and the next snapshot will commit it"]
    );
}

#[test]
fn an_update_whose_checkpoint_fails_is_taken_back() {
    let repo = TwoBranches::new();
    remove_file(&repo.side, "b");
    let theirs = commit_file(&repo.side, "dir/c", b"theirs");
    // This has the checkpoint refused, after the tree in memory has changed.
    repo.main.state.lock().condition = Condition::Discarded;
    assert!(move_to(&BranchLock::take(&repo.main), &theirs, IfOpen::Warn, &NoProgress).is_err());
    repo.main.state.lock().condition = Condition::Usable;

    assert_eq!(repo.head(), repo.first);
    assert_eq!(files(&repo.main), ["a=old", "b=old"]);
    assert_eq!(repo.main.stat(NodeId::ROOT).unwrap().nlink, 2);
}

#[test]
fn a_merge_fast_forwards_and_is_then_up_to_date() {
    let repo = TwoBranches::new();
    let theirs = commit_file(&repo.side, "a", b"theirs");
    assert!(matches!(repo.merge(&theirs, &mut rescue()), Ok(Merged::FastForward(_))));
    assert_eq!(repo.head(), theirs);
    assert_eq!(files(&repo.main), ["a=theirs", "b=old"]);
    assert!(matches!(repo.merge(&theirs, &mut rescue()), Ok(Merged::UpToDate(_))));
}

#[test]
fn a_merge_commits_the_edits_first() {
    let repo = TwoBranches::new();
    let theirs = commit_file(&repo.side, "a", b"theirs");
    write_file(&repo.main, "b", b"edited");
    let mut rescue = rescue();
    assert!(matches!(repo.merge(&theirs, &mut rescue), Ok(Merged::Committed(_))));
    assert_eq!(repo.saved_files(&rescue), ["a=old", "b=edited"]);
    assert_eq!(repo.head().parents, [rescue.saved[0], theirs.number]);
    assert_eq!(files(&repo.main), ["a=theirs", "b=edited"]);
    assert!(!repo.main.state.lock().has_edits());
}

#[test]
fn a_conflicted_merge_survives_a_kill_and_ends_only_when_resolved_and_asked_to() {
    let repo = TwoBranches::conflicted();
    let work = open(&repo.branches, "main");
    assert_eq!(work.merging().unwrap().theirs(), RevNo(2));
    let lock = BranchLock::take(&work);
    let unresolved = conclude_merge(&lock, CommitNote::default(), &NoProgress).unwrap_err();
    assert_eq!(unresolved.to_string(), "the conflict in a is not resolved");

    write_file(&work, "a", b"both");
    let unasked = snapshot(&lock, &CommitNote::default(), &NoProgress).err().unwrap();
    assert_eq!(unasked.to_string(), "the merge of side is not finished");
    let head = conclude_merge(&lock, CommitNote::default(), &NoProgress).unwrap().unwrap();
    assert_eq!(head.parents, [RevNo(3), RevNo(2)]);
    assert_eq!(files_in(&work, &head), ["a=both", "b=old", "new=theirs"]);
    assert!(work.merging().is_none());
}

#[test]
fn an_abort_leaves_edits_to_other_files_pending() {
    let repo = TwoBranches::conflicted();
    write_file(&repo.main, "b", b"edited");
    let mut rescue = rescue();
    abort_merge(&BranchLock::take(&repo.main), &mut rescue).unwrap();
    assert_eq!(rescue.saved, []);
    assert_eq!(files(&repo.main), ["a=ours", "b=edited"]);
    let again = abort_merge(&BranchLock::take(&repo.main), &mut rescue).unwrap_err();
    assert_eq!(again.to_string(), "no merge is in progress on main");
}

#[test]
fn an_abort_sets_a_resolution_aside_on_no_branch() {
    let repo = TwoBranches::conflicted();
    let head = repo.head();
    write_file(&repo.main, "a", b"both");
    let mut rescue = rescue();
    abort_merge(&BranchLock::take(&repo.main), &mut rescue).unwrap();
    assert_eq!(repo.saved_files(&rescue), ["a=both", "b=old", "new=theirs"]);
    assert_eq!(repo.head(), head);
    assert_eq!(files(&repo.main), ["a=ours", "b=old"]);
}

#[test]
fn a_switch_commits_the_edits_and_takes_over_those_of_the_target() {
    let repo = TwoBranches::new();
    write_file(&repo.main, "a", b"on main");
    write_file(&repo.side, "b", b"on side");
    let side_file = hold(&repo.side, "b");
    let mut rescue = rescue();
    repo.switch(&mut rescue).unwrap();

    assert_eq!(repo.saved_files(&rescue), ["a=on main", "b=old"]);
    assert!(Arc::ptr_eq(&repo.branches.work(&side_name()).unwrap(), &repo.main));
    assert_eq!(repo.branches.history.current_branch().unwrap(), side_name());
    assert_eq!(files(&repo.main), ["a=old", "b=on side"]);
    assert!(ops::write(&repo.side, side_file, 0, b"late").is_err());

    assert!(!has_checkpoint(&repo.branches.store, &RefName::main()).unwrap());
    assert_eq!(files(&open(&repo.branches, "main")), ["a=on main", "b=old"]);
    assert_eq!(files(&open(&repo.branches, "side")), ["a=old", "b=on side"]);
}

#[test]
fn a_layer_that_a_switch_has_discarded_still_gives_its_roots() {
    let repo = TwoBranches::new();
    write_file(&repo.side, "b", b"on side");
    repo.switch(&mut rescue()).unwrap();
    let taken_over = repo.main.state.lock().staged.object().unwrap();
    let roots = settle_objects_in_use(&repo.side).unwrap();
    assert!(roots.iter().any(|object| object.id == taken_over));
}

#[test]
fn a_switch_takes_ignored_files_along_and_overwrites_none() {
    let repo = TwoBranches::new();
    commit_file(&repo.side, "x.o", b"committed");
    commit_file(&repo.main, IgnoreRules::FILE, b"*.o");
    write_file(&repo.main, "x.o", b"ignored");
    write_file(&repo.main, "dir/y.o", b"ignored");
    let error = repo.switch(&mut rescue()).unwrap_err();
    assert_eq!(error.to_string(), "work/x.o would be overwritten, and is in no revision");
    assert_eq!(repo.main.branch(), RefName::main());
    assert_eq!(read_file(&repo.main, "x.o").unwrap(), "ignored");

    remove_file(&repo.main, "x.o");
    repo.switch(&mut rescue()).unwrap();
    assert_eq!(files(&repo.main), ["a=old", "b=old", "dir/y.o=ignored", "x.o=committed"]);
}

#[test]
fn a_merge_in_progress_stops_a_switch_and_another_merge() {
    let repo = TwoBranches::conflicted();
    assert_eq!(repo.switch(&mut rescue()).unwrap_err().kind(), ErrorKind::Conflicts);
    let merged = repo.merge(&repo.first, &mut rescue());
    assert_eq!(merged.err().unwrap().kind(), ErrorKind::Conflicts);
}

#[test]
fn advance_refuses_pending_edits_and_a_branch_that_has_moved() {
    let repo = TwoBranches::new();
    let theirs = commit_file(&repo.side, "a", b"theirs");
    let advance = |from| repo.branches.advance(&RefName::main(), Some(from), &theirs, &NoProgress);
    write_file(&repo.main, "b", b"edited");
    let error = advance(repo.first.number).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::PendingEdits);
    assert_eq!(error.to_string(), "the branch main has pending edits");
    assert_eq!(repo.head(), repo.first);
    assert_eq!(files(&repo.main), ["a=old", "b=edited"]);

    let head = commit(&repo.main);
    let error = advance(repo.first.number).unwrap_err();
    assert_eq!(error.to_string(), "the branch main has just moved");
    advance(head.number).unwrap();
    assert_eq!(files(&repo.main), ["a=theirs", "b=old"]);
}

#[test]
fn advance_sees_the_edits_of_a_layer_that_is_not_open() {
    let repo = TwoBranches::new();
    let name = RefName::new("closed").unwrap();
    write_file(&open(&repo.branches, name.as_str()), "c", b"edited");
    let error = repo.branches.advance(&name, None, &repo.first, &NoProgress).unwrap_err();
    assert_eq!(error.to_string(), "the branch closed has pending edits");
}

#[test]
fn a_branch_is_not_deleted_while_it_has_so_much_as_an_ignored_file() {
    let repo = TwoBranches::new();
    commit_file(&repo.side, IgnoreRules::FILE, b"*.o");
    write_file(&repo.side, "x.o", b"ignored");
    commit(&repo.side);
    let error = repo.branches.delete(&side_name(), Dropping::Nothing, &NoProgress).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::PendingEdits);

    remove_file(&repo.side, "x.o");
    commit(&repo.side);
    repo.branches.delete(&side_name(), Dropping::Nothing, &NoProgress).unwrap();
    assert_eq!(repo.branches.history.head(&side_name()).unwrap(), None);
    assert!(!has_checkpoint(&repo.branches.store, &side_name()).unwrap());
}

#[test]
fn a_purge_leaves_no_copy_in_a_segment_that_other_data_kept_alive() {
    let repo = TwoBranches::new();
    write_file(&repo.main, IgnoreRules::FILE, b"*.o");
    write_file(&repo.main, "x.o", b"ignored");
    write_file(&repo.main, "secret", b"password");
    let log_has_copy = || {
        let segments = repo.main.state.lock().log.all_segments();
        let has_copy = |bytes: Vec<u8>| bytes.windows(8).any(|window| window == b"password");
        segments
            .iter()
            .any(|segment| has_copy(fs::read(repo.main.store().dir().file(&segment.name)).unwrap()))
    };
    assert!(log_has_copy());
    let path = TreePath::parse("secret").unwrap();
    purge_path(&BranchLock::take(&repo.main), &path, &NoProgress).unwrap();
    assert!(!log_has_copy());
    assert_eq!(files(&repo.main), [".revfsignore=*.o", "a=old", "b=old", "x.o=ignored"]);
}
