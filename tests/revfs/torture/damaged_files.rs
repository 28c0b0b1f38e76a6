//! Damaging each file of a repository in turn, in each way, and repairing it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use serde_json::Value;

use crate::sandbox::{Sandbox, count};

/// What is done to the file `$f` of `$size` bytes.
const HARMS: [&str; 5] = [
    "rm $f",
    "truncate -s 0 $f",
    "truncate -s $((size / 2)) $f",
    "truncate -s -1 $f",
    "head -c $((size < 4096 ? size : 4096)) /dev/zero |
        dd of=$f bs=4096 seek=$((size / 8192)) conv=notrunc status=none",
];

/// A part of the history is compacted. `side` has edits in a checkpoint that is too large for its
/// row, and `main` has them in the log of a daemon that was killed.
const PREPARE: &str = r#"
    put() { for name in "$@"; do head -c 30K /dev/urandom > $name; done; }
    revfs mount --init repo mnt; cd mnt/work; mkdir dir
    put a dir/b gone; ln -s a link; revfs snapshot; revfs tag first
    rm gone; put c; revfs snapshot
    put dir/b; revfs snapshot; revfs branch side; revfs forget 2; revfs compact
    put dir/d; revfs snapshot -m fourth; revfs tag second; cd
    revfs mount --branch side repo side; put side/work/e; revfs -R side snapshot
    revfs unmount side; revfs unmount mnt
    revfs mount repo mnt; put mnt/work/f; revfs snapshot; revfs sync remote
    revfs mount --branch side repo side; put side/work/pending; mkdir side/work/many
    (cd side/work/many; head -c 48000 /dev/urandom | base64 -w 80 | tr / _ | xargs touch)
    revfs unmount --no-snapshot side
    put mnt/work/pending; rm mnt/work/c; sync mnt/work/pending
    kill_with_keeper; umount -l mnt
    flock repo/lock cp -a repo intact"#;
const FUNCTIONS: &str = r#"
    up() { revfs mount repo mnt; revfs mount --branch side repo side; }
    down() { revfs unmount --no-snapshot side; revfs unmount --no-snapshot mnt; }
    names() { find "$@" -mindepth 1 -printf '%p %y %m %s %T@ %l\n' | sort; }
    history() { revfs log --all --json; names mnt/{revs,tags,branches}; }"#;

/// Each branch, and where its `work/` is mounted.
const WORK: [(&str, &str); 2] = [("main", "mnt/work"), ("side", "side/work")];

/// What the intact repository shows.
struct Expected {
    history: String,
    work: [String; 2],
    /// By path in the mounts. Empty files are left out.
    contents: BTreeMap<String, Vec<u8>>,
}

#[test]
fn repair_loses_only_the_contents_that_lay_in_the_file() {
    let sandbox = Sandbox::new().with(FUNCTIONS);
    sandbox.sh(PREPARE);
    let files = sandbox.sh("up >&2; find mnt/revs/ mnt/work side/work -type f -size +0");
    let read = |path: &str| (path.to_owned(), fs::read(sandbox.path(path)).unwrap());
    let expected = Expected {
        history: sandbox.sh("history"),
        work: WORK.map(|(_, dir)| sandbox.sh(&format!("names {dir}"))),
        contents: files.lines().map(read).collect(),
    };
    sandbox.unmount("down");

    let files = sandbox.sh("cd intact; find * -type f | sort");
    let cases: Vec<_> = files.lines().flat_map(|file| HARMS.map(|harm| (file, harm))).collect();
    let cases = super::sample(cases, count("FILES", 15));
    let mut losses = 0;
    for (file, harm) in &cases {
        println!("{file}: {harm}");
        losses += usize::from(damage_and_repair(&sandbox, &expected, file, harm));
    }
    println!("{} damaged files, of which {losses} cost contents or edits", cases.len());
}

/// Says whether anything was lost.
fn damage_and_repair(sandbox: &Sandbox, expected: &Expected, file: &str, harm: &str) -> bool {
    sandbox.sh(&format!(
        "rm -r repo; cp -a intact repo; f=repo/{file}; size=$(stat -c %s $f); {harm}"
    ));
    let outcome = sandbox.run("revfs repair --json");
    let report: Value = serde_json::from_str(&outcome.stdout).expect(&outcome.stderr);
    assert_eq!(sandbox.sh("up >&2; history"), expected.history);

    let stored = fs::read(sandbox.path("intact").join(file)).unwrap();
    let mut unreadable = BTreeSet::new();
    for (path, bytes) in expected.contents.iter().filter(|it| it.0.starts_with("mnt/revs")) {
        match fs::read(sandbox.path(path)) {
            Ok(found) => assert!(found == *bytes, "{path} is wrong"),
            Err(error) => {
                assert_eq!(error.raw_os_error(), Some(libc::EIO), "{path}");
                let is_stored = |part| memchr::memmem::find(&stored, part).is_some();
                assert!(bytes.chunks(1024).any(is_stored), "{path} did not lie in the file");
                unreadable.insert(path.clone());
            }
        }
    }
    assert_eq!(reported_paths(&report), unreadable, "{report}");
    let has_lost_edits = report["lost_edits"][0].is_object() || report["incidents"][0].is_object();
    assert!(!has_lost_edits || file.starts_with("work/"), "{report}");
    let has_lost = has_lost_edits || !unreadable.is_empty();
    assert_eq!(outcome.status, if has_lost { 4 } else { 0 }, "{report}");

    sandbox.sh("revfs repair --from remote; revfs verify");
    let is_whole = |(path, bytes): (&String, &Vec<u8>)| {
        fs::read(sandbox.path(path)).is_ok_and(|found| found == *bytes)
    };
    let all_whole = |dir| expected.contents.iter().filter(|it| it.0.starts_with(dir)).all(is_whole);
    assert!(all_whole("mnt/revs"));
    for ((branch, dir), names) in WORK.iter().zip(&expected.work) {
        let is_intact = all_whole(dir) && sandbox.sh(&format!("names {dir}")) == *names;
        let edits = format!("{}{}", report["lost_edits"], report["incidents"]);
        assert!(is_intact || edits.contains(branch), "{dir} has changed: {report}");
    }
    sandbox.sh("for dir in mnt side; do echo new > $dir/work/new; revfs -R $dir snapshot; done");
    sandbox.unmount("down");
    has_lost
}

/// The paths in `mnt/revs` that a repair says are lost.
fn reported_paths(report: &Value) -> BTreeSet<String> {
    let mut paths = BTreeSet::new();
    for lost in report["lost"].as_array().unwrap() {
        for number in lost["revisions"].as_array().unwrap() {
            paths.insert(format!("mnt/revs/{number}/{}", lost["path"].as_str().unwrap()));
        }
    }
    paths
}
