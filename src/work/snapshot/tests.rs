//! What a snapshot commits, and what it leaves pending.

use super::commit::{Snapshot, preview, require_no_edits, snapshot, stage};
use super::ignore_rules::{IgnoreRules, Pattern};
use super::note::CommitNote;
use crate::error::{ErrorKind, Result};
use crate::history::{RefName, RevNo};
use crate::object::{Name, ObjectKind, Scratch, TreePath};
use crate::progress::{NoProgress, Progress};
use crate::work::state::Condition;
use crate::work::testing::{
    AfterFreeze, commit, files, files_in, hold, new_branches, open, remove_file, reopen_with_hash,
    write_file,
};
use crate::work::{BranchLock, NodeId, RenameMode, Work, ops};

fn take_snapshot(work: &Work, progress: &dyn Progress) -> Result<Snapshot> {
    snapshot(&BranchLock::take(work), &CommitNote::default(), progress)
}

fn rename(work: &Work, from: &str, to: &str) {
    let from = Name::new(from).unwrap();
    let to = Name::new(to).unwrap();
    ops::rename(work, (NodeId::ROOT, &from), (NodeId::ROOT, &to), RenameMode::Replace).unwrap();
}

#[test]
fn a_snapshot_commits_the_edits_and_empties_the_log() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_file(&work, "dir/a", b"one");
    let id = hold(&work, "dir/a");
    let head = commit(&work);
    assert_eq!(files_in(&work, &head), ["dir/a=one"]);
    assert_eq!(branches.history.head(&RefName::main()).unwrap(), Some(head));
    assert_eq!(hold(&work, "dir/a"), id);
    let state = work.state.lock();
    assert!(!state.has_edits());
    assert_eq!(state.tree.pending.len(), 1);
    assert_eq!(state.log.bytes(), 0);
}

#[test]
fn with_no_edits_there_is_a_revision_only_on_request() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    assert_eq!(take_snapshot(&work, &NoProgress).unwrap().head, None);
    write_file(&work, "a", b"one");
    let first = commit(&work);
    let again = take_snapshot(&work, &NoProgress).unwrap();
    assert!(!again.is_new);
    assert_eq!(again.head, Some(first));

    let note = CommitNote { allow_empty: true, ..CommitNote::default() };
    let empty = snapshot(&BranchLock::take(&work), &note, &NoProgress).unwrap();
    assert!(empty.is_new);
    assert_eq!(empty.head.unwrap().parents, [RevNo(1)]);
}

#[test]
fn edits_made_during_a_snapshot_stay_pending_and_survive_a_kill() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    for name in ["patched", "removed", "renamed"] {
        write_file(&work, name, b"before");
    }
    let writer = AfterFreeze(|| {
        ops::write(&work, hold(&work, "patched"), 1, b"EF").unwrap();
        remove_file(&work, "removed");
        rename(&work, "renamed", "moved");
        write_file(&work, "added", b"during");
    });
    let head = take_snapshot(&work, &writer).unwrap().head.unwrap();
    assert_eq!(files_in(&work, &head), ["patched=before", "removed=before", "renamed=before"]);

    let edited = ["added=during", "moved=before", "patched=bEFore"];
    assert_eq!(files(&work), edited);
    let work = open(&branches, "main");
    assert_eq!(files(&work), edited);
    assert_eq!(files_in(&work, &commit(&work)), edited);
}

#[test]
fn a_snapshot_whose_checkpoint_fails_is_made_up_for_by_the_next() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_file(&work, "a", b"one");
    // This has the checkpoint refused, after the edits have been retired.
    work.state.lock().condition = Condition::Discarded;
    assert!(take_snapshot(&work, &NoProgress).is_err());
    work.state.lock().condition = Condition::Usable;

    assert_eq!(branches.history.head(&RefName::main()).unwrap(), None);
    assert_eq!(files(&open(&branches, "main")), ["a=one"]);
    assert_eq!(files_in(&work, &commit(&work)), ["a=one"]);
}

#[test]
fn preview_and_stage_give_the_root_that_a_snapshot_commits() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_file(&work, "a", b"one");
    let lock = BranchLock::take(&work);
    let previewed = preview(&lock, &Scratch::new(work.store()), &NoProgress).unwrap();
    assert!(!work.store().contains(previewed.object().unwrap()).unwrap());
    assert_eq!(stage(&lock, &NoProgress).unwrap(), previewed);
    assert_eq!(lock.head().unwrap(), None);
    assert_eq!(require_no_edits(&lock, &NoProgress).unwrap_err().kind(), ErrorKind::PendingEdits);
    drop(lock);

    commit(&work);
    assert_eq!(work.committed(), previewed);
    require_no_edits(&BranchLock::take(&work), &NoProgress).unwrap();
}

#[test]
fn ignored_files_stay_out_of_commits_and_stay_in_work() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_file(&work, IgnoreRules::FILE, b"*.o");
    write_file(&work, "src/a.c", b"source");
    write_file(&work, "src/a.o", b"object");
    let head = commit(&work);
    assert_eq!(files_in(&work, &head), [".revfsignore=*.o", "src/a.c=source"]);
    require_no_edits(&BranchLock::take(&work), &NoProgress).unwrap();

    let work = open(&branches, "main");
    assert_eq!(files(&work), [".revfsignore=*.o", "src/a.c=source", "src/a.o=object"]);
    remove_file(&work, IgnoreRules::FILE);
    assert_eq!(files_in(&work, &commit(&work)), ["src/a.c=source", "src/a.o=object"]);
}

#[test]
fn a_new_rule_or_a_move_takes_committed_files_out_of_the_next_commit_only() {
    let (branches, _scratch) = new_branches();
    let work = open(&branches, "main");
    write_file(&work, "a/x", b"1");
    write_file(&work, "old/x", b"2");
    commit(&work);

    write_file(&work, IgnoreRules::FILE, b"/?/x");
    assert_eq!(files_in(&work, &commit(&work)), [".revfsignore=/?/x", "old/x=2"]);
    rename(&work, "old", "b");
    assert_eq!(files_in(&work, &commit(&work)), [".revfsignore=/?/x"]);
    assert_eq!(files(&open(&branches, "main")), [".revfsignore=/?/x", "a/x=1", "b/x=2"]);
}

#[test]
fn braces_are_plain_characters_and_excludes_come_last() {
    let rules = IgnoreRules::with_excludes(
        b"{a,b}\nout/\n!keep",
        &[Pattern { text: "keep".to_owned(), ignores_case: false }],
    )
    .unwrap();
    let ignores = |path, is_dir| rules.ignores(&TreePath::parse(path).unwrap(), is_dir);
    assert!(ignores("{a,b}", false));
    assert!(!ignores("a", false));
    assert!(ignores("out", true));
    assert!(!ignores("out", false));
    assert!(ignores("keep", false));
}

#[test]
fn a_collision_fails_the_snapshot_and_both_contents_stay_readable() {
    let weak = |kind: ObjectKind, payload: &[u8]| match kind {
        ObjectKind::Chunk => kind.id_of(&vec![0; payload.len()]),
        _ => kind.id_of(payload),
    };
    let (_, scratch) = new_branches();
    for is_first_start in [true, false] {
        let branches = reopen_with_hash(scratch.path(), weak);
        let work = branches.work(&RefName::main()).unwrap();
        if is_first_start {
            write_file(&work, "first", b"one");
            commit(&work);
            write_file(&work, "second", b"two");
        }
        let refusal = take_snapshot(&work, &NoProgress).err().unwrap().to_string();
        assert!(refusal.contains("second") && refusal.contains("collision"), "{refusal}");
        assert_eq!(files(&work), ["first=one", "second=two"]);
    }
}
