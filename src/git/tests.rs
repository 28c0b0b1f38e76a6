//! Whole imports and exports, through gix alone.

use std::fs;
use std::io::Write;
use std::path::Path;

use gix::objs::{Kind, Write as _};

use super::export::bare::export_git;
use super::export::ids::ExportReport;
use super::format::object::GitKind;
use super::import::commits::import_git;
use super::import::ref_updates::ImportOptions;
use super::repository::GitRepository;
use super::stream::{Encodings, export_stream};
use super::testing::{entries_of, import};
use crate::history::RefName;
use crate::object::Id;
use crate::progress::NoProgress;
use crate::work::Branches;
use crate::work::testing::new_branches;

/// A merge that takes a file from each side, and an annotated tag.
const HISTORY: &str = "commit refs/heads/main
mark :1
committer C <c@example.org> 100 +0100
data 0
M 644 inline dir/kept
data 1
a
M 755 inline dir.sh
data 1
b

commit refs/heads/side
mark :2
author A <a@example.org> 150 -0030
committer C <c@example.org> 200 +0000
data 4
side
from :1
M 120000 inline dir/link
data 4
kept

commit refs/heads/main
committer C <c@example.org> 300 +0000
data 0
merge :2
M 120000 inline dir/link
data 4
kept
M 644 inline new
data 0

tag v1
from refs/heads/main
tagger T <t@example.org> 400 +0000
data 3
tag
";

/// The refs that `git fast-import` makes of `HISTORY`.
const GIT_REFS: [&str; 3] = [
    "41ff2cdeed015a23f2586b257daac38fa91dc00d refs/heads/main",
    "64fc8381deae327c96aa500eb0d4f1d3a05c62dd refs/heads/side",
    "b14db0e98ec611058883ebcce816ab49c30e9fc7 refs/tags/v1",
];

/// Our id of the merge. It must never change, or replicas that import the same history diverge.
const MERGE_ID: &str = "8f0816a7a1075163a97cba6e02324102ecde1e25";

fn export(branches: &Branches, dir: &Path) -> ExportReport {
    export_git(&branches.history, &RefName::main(), dir, &NoProgress).unwrap()
}

fn import_dir(branches: &Branches, dir: &Path) {
    let git = GitRepository::open(dir).unwrap();
    import_git(branches, &git, ImportOptions::default(), &NoProgress).unwrap();
}

fn git_refs(dir: &Path) -> Vec<String> {
    let refs = GitRepository::open(dir).unwrap().direct_refs(&NoProgress).unwrap();
    refs.iter().map(|tip| format!("{} {}", tip.id, String::from_utf8_lossy(&tip.name))).collect()
}

fn main_id(branches: &Branches) -> String {
    branches.history.head(&RefName::main()).unwrap().unwrap().id.0.to_string()
}

/// A commit on `main` that writes one file.
fn commit_of(content: &[u8]) -> Vec<u8> {
    let mut stream = b"commit refs/heads/main\ncommitter <c> 1 +0000\ndata 0\n".to_vec();
    writeln!(stream, "M 644 inline file\ndata {}", content.len()).unwrap();
    [&stream, content, b"\n\n"].concat()
}

#[test]
fn ids_are_the_same_by_every_way_in_and_out() {
    let (first, _scratch) = new_branches();
    import(&first, HISTORY.as_bytes()).unwrap();
    assert_eq!(main_id(&first), MERGE_ID);
    let bare = tempfile::tempdir().unwrap();
    export(&first, bare.path());
    assert_eq!(git_refs(bare.path()), GIT_REFS);

    let (second, _scratch) = new_branches();
    import_dir(&second, bare.path());
    assert_eq!(main_id(&second), MERGE_ID);
    let mut stream = Vec::new();
    export_stream(&second.history, &RefName::main(), Encodings::Keep, &mut stream, &NoProgress)
        .unwrap();

    let (third, _scratch) = new_branches();
    import(&third, &stream).unwrap();
    assert_eq!(main_id(&third), MERGE_ID);
    let again = tempfile::tempdir().unwrap();
    export(&third, again.path());
    assert_eq!(git_refs(again.path()), GIT_REFS);
}

#[test]
fn an_entry_has_the_time_of_the_commit_that_last_changed_it() {
    let (branches, _scratch) = new_branches();
    import(&branches, HISTORY.as_bytes()).unwrap();
    let entries = entries_of(&branches, "main");
    let times: Vec<_> =
        entries.iter().map(|(path, entry)| format!("{path}={}", entry.attrs.mtime.secs)).collect();
    assert_eq!(times.join(" "), ".=300 dir=200 dir/kept=100 dir/link=200 dir.sh=100 new=300");
}

#[test]
fn a_pack_holds_versions_of_a_file_as_deltas() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut content: Vec<u8> = (0..10_000).map(|_| rng.u8(..)).collect();
    let mut stream = Vec::new();
    for version in 0..10 {
        content[version * 900] ^= 1;
        stream.extend(commit_of(&content));
    }
    let (branches, _scratch) = new_branches();
    import(&branches, &stream).unwrap();
    let bare = tempfile::tempdir().unwrap();
    export(&branches, bare.path());

    let files = fs::read_dir(bare.path().join("objects/pack")).unwrap();
    let size: u64 = files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert!(size < 20_000, "{size} bytes");
    let git = GitRepository::open(bare.path()).unwrap();
    assert_eq!(git.read(GitKind::Blob, GitKind::Blob.id_of(&content)).unwrap(), content);
}

#[test]
fn an_export_moves_a_branch_only_forward() {
    let bare = tempfile::tempdir().unwrap();
    let (branches, _scratch) = new_branches();
    import(&branches, &commit_of(b"one")).unwrap();
    export(&branches, bare.path());
    let behind = git_refs(bare.path());

    import(&branches, &[commit_of(b"one"), commit_of(b"two")].concat()).unwrap();
    assert!(export(&branches, bare.path()).refused.is_empty());
    let ahead = git_refs(bare.path());
    assert_ne!(ahead, behind);

    let (diverged, _scratch) = new_branches();
    import(&diverged, &[commit_of(b"one"), commit_of(b"other")].concat()).unwrap();
    assert_eq!(export(&diverged, bare.path()).refused, ["refs/heads/main"]);
    assert_eq!(git_refs(bare.path()), ahead);
}

#[test]
fn non_canonical_trees_come_back_with_their_ids() {
    let source = tempfile::tempdir().unwrap();
    let git = gix::init_bare(source.path()).unwrap();
    let write = |kind, body: &[u8]| {
        Id(git.objects.write_buf(kind, body).unwrap().as_bytes().try_into().unwrap())
    };
    let tree = |entries: &[(&str, Id)]| {
        let entry = |(text, id): &(&str, Id)| [text.as_bytes(), b"\0", &id.0].concat();
        write(Kind::Tree, &entries.iter().flat_map(entry).collect::<Vec<u8>>())
    };
    let commit = |tree: Id, parent_line: &str| {
        let idents = "author A <a> 1 +0000\ncommitter A <a> 1 +0000";
        write(Kind::Commit, format!("tree {tree}\n{parent_line}{idents}\n\n").as_bytes())
    };
    let blob = write(Kind::Blob, b"");
    let odd = tree(&[
        ("100664 unsorted", blob),
        ("120000 link-to-nothing", blob),
        ("40000 empty", tree(&[])),
        ("100644 .git", blob),
    ]);
    let root = commit(tree(&[("040000 odd", odd)]), "");
    // The second commit leaves the directory alone, so it has to inherit its anomalies.
    let tip =
        commit(tree(&[("100644 new", blob), ("040000 odd", odd)]), &format!("parent {root}\n"));
    fs::write(source.path().join("refs/heads/main"), format!("{tip}\n")).unwrap();

    let (branches, _scratch) = new_branches();
    import_dir(&branches, source.path());
    let bare = tempfile::tempdir().unwrap();
    assert_eq!(export(&branches, bare.path()).changed_commits, 0);
    assert_eq!(git_refs(bare.path()), [format!("{tip} refs/heads/main")]);
}
