//! The ids in these patches are those that `git hash-object` gives.

use super::Patcher;
use crate::history::testing::{MemoryObjects, file, path};
use crate::history::{FileChange, PathEntry};
use crate::object::{Content, Entry, Time};
use crate::progress::NoProgress;

fn placed(name: &str, entry: Entry) -> PathEntry {
    PathEntry { path: path(name), entry }
}

fn patcher(objects: &MemoryObjects) -> Patcher<'_> {
    Patcher { source: objects, progress: &NoProgress, with_binary: false }
}

fn lines(patcher: &Patcher, change: &FileChange) -> Vec<String> {
    let mut lines = Vec::new();
    let mut out = |_, line: &[u8]| {
        lines.push(String::from_utf8(line.to_vec()).unwrap());
        Ok(())
    };
    patcher.write(change, &mut out).unwrap();
    lines
}

fn edit(objects: &MemoryObjects, old: &str, new: &str) -> FileChange {
    FileChange::Modified(placed("f", file(objects, old)), placed("f", file(objects, new)))
}

#[test]
fn an_edit_has_ids_ranges_and_three_lines_of_context() {
    let objects = MemoryObjects::default();
    let change = edit(&objects, "1,2,3,4,5,", "1,2,3,4,X");
    let expected = [
        "diff --git a/f b/f",
        "index 8a1218a..f80973c 100644",
        "--- a/f",
        "+++ b/f",
        "@@ -2,4 +2,4 @@",
        " 2",
        " 3",
        " 4",
        "-5",
        "+X",
        r"\ No newline at end of file",
    ];
    assert_eq!(lines(&patcher(&objects), &change), expected);
    let counts = patcher(&objects).count(&edit(&objects, "1,", "2,3,")).unwrap().unwrap();
    assert_eq!((counts.added, counts.removed), (2, 1));
}

#[test]
fn edits_share_a_hunk_if_their_context_would_touch() {
    let objects = MemoryObjects::default();
    let ranges = |old, new| {
        let mut lines = lines(&patcher(&objects), &edit(&objects, old, new));
        lines.retain(|line| line.starts_with('@'));
        lines
    };
    assert_eq!(ranges("a,1,2,3,4,5,6,b,", "A,1,2,3,4,5,6,B,"), ["@@ -1,8 +1,8 @@"]);
    assert_eq!(
        ranges("a,1,2,3,4,5,6,7,b,", "A,1,2,3,4,5,6,7,B,"),
        ["@@ -1,4 +1,4 @@", "@@ -6,4 +6,4 @@"]
    );
}

#[test]
fn a_file_that_becomes_a_symlink_is_removed_and_added() {
    let objects = MemoryObjects::default();
    let link = Entry::new(Content::symlink(b"to").unwrap(), 0o777, Time::default());
    let change = FileChange::Modified(placed("a b", file(&objects, "1,")), placed("a b", link));
    let expected = [
        "diff --git a/a b b/a b",
        "deleted file mode 100644",
        "index d00491f..0000000",
        "--- a/a b\t",
        "+++ /dev/null",
        "@@ -1 +0,0 @@",
        "-1",
        "diff --git a/a b b/a b",
        "new file mode 120000",
        "index 0000000..788636f",
        "--- /dev/null",
        "+++ b/a b\t",
        "@@ -0,0 +1 @@",
        "+to",
        r"\ No newline at end of file",
    ];
    assert_eq!(lines(&patcher(&objects), &change), expected);
}

#[test]
fn what_git_cannot_say_is_a_note() {
    let objects = MemoryObjects::default();
    let old = file(&objects, "1,");
    let mut new = old.clone();
    new.attrs.mode = 0o700;
    let change = FileChange::Renamed(placed("a", old), placed("b", new), 100);
    let expected = [
        "# b: mode 0644 => 0700",
        "diff --git a/a b/b",
        "old mode 100644",
        "new mode 100755",
        "similarity index 100%",
        "rename from a",
        "rename to b",
    ];
    assert_eq!(lines(&patcher(&objects), &change), expected);

    let fifo = Entry::new(Content::Fifo, 0o644, Time::default());
    assert_eq!(
        lines(&patcher(&objects), &FileChange::Added(placed("p", fifo))),
        ["# p: FIFO added"]
    );
}

#[test]
fn a_binary_file_is_written_out_only_on_request() {
    let objects = MemoryObjects::default();
    let change = edit(&objects, "1,", "\0X");
    let plain = patcher(&objects);
    assert_eq!(lines(&plain, &change)[1..], ["Binary files a/f and b/f differ"]);
    assert!(plain.count(&change).unwrap().is_none());

    let lines = lines(&Patcher { with_binary: true, ..plain }, &change);
    let old_id = "d00491fd7e5bb6fa28c517a0bb32b8b506539d4d";
    let new_id = "a3aa707175c3fc18634efdb6205d1a52e361dcf4";
    let index = format!("index {old_id}..{new_id} 100644");
    assert_eq!(lines[1..4], [&index, "GIT binary patch", "literal 2"]);
    // After the letter for its length, a line starts with zlib's header: 0x78 is `c` in base 85.
    assert_eq!(&lines[4][1..2], "c");
    assert_eq!(lines[5..], [""]);
}
