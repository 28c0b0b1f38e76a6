//! `blame` and the flags of `log`, against Git's own on a seeded history.

use std::collections::BTreeMap;
use std::fmt::Write;

use fastrand::Rng;

use crate::sandbox::Sandbox;

const COMMITS: usize = 120;
const WORDS: [&str; 5] = ["Fix", "add c++", "(typo)", "needle", "needleneedle"];

type Files = BTreeMap<String, Vec<String>>;

/// A fast-import stream with edits, renames, copies of lines between branches, and merges.
fn history(rng: &mut Rng) -> String {
    let mut stream = String::new();
    let mut heads: [(usize, Files); 3] = Default::default();
    for number in 1..=COMMITS {
        let branch = if number < 4 { 0 } else { rng.usize(..3) };
        let (parent, mut files) = heads[if heads[branch].0 == 0 { 0 } else { branch }].clone();
        let author = ["Ann Lee <ann@example.org>", "Bob <bob@example.com>"][rng.usize(..2)];
        let time = 1_700_000_000 + number * 40_000;
        let message = format!("{} {number}\n\n{}\n", WORDS[rng.usize(..5)], WORDS[rng.usize(..5)]);
        writeln!(stream, "commit refs/heads/b{branch}\nmark :{number}\nauthor {author} 1000 +0000")
            .unwrap();
        write!(stream, "committer C <c> {time} +0000\ndata {}\n{message}", message.len()).unwrap();
        if parent > 0 {
            writeln!(stream, "from :{parent}").unwrap();
        }
        let (other, theirs) = &heads[(branch + 1) % 3];
        if rng.u8(..4) == 0 && ![0, parent].contains(other) {
            writeln!(stream, "merge :{other}").unwrap();
            merge(rng, &mut files, theirs);
        }
        edit(rng, &mut files, number);
        writeln!(stream, "deleteall").unwrap();
        for (path, lines) in &files {
            writeln!(stream, "M 644 inline {path}\ndata <<END\n{}\nEND", lines.join("\n")).unwrap();
        }
        heads[branch] = (number, files);
    }
    stream
}

/// A file keeps the number in its name when it moves, which tells its versions on two branches.
fn merge(rng: &mut Rng, ours: &mut Files, theirs: &Files) {
    let id = |path: &str| path.rsplit('/').next().unwrap().to_owned();
    for (path, lines) in theirs {
        let Some((_, own)) = ours.iter_mut().find(|(own, _)| id(own) == id(path)) else {
            ours.insert(path.clone(), lines.clone());
            continue;
        };
        if rng.bool() {
            own.clone_from(lines);
        } else {
            let new = Vec::from_iter(lines.iter().filter(|line| !own.contains(line)).cloned());
            own.extend(new);
        }
    }
}

fn edit(rng: &mut Rng, files: &mut Files, number: usize) {
    if files.len() < 3 || rng.u8(..20) == 0 {
        files.insert(
            format!("{number}"),
            (0..30).map(|line| format!("line {number}.{line}")).collect(),
        );
        return;
    }
    let mut path = rng.choice(files.keys()).unwrap().clone();
    let mut lines = files.remove(&path).unwrap();
    lines.remove(rng.usize(..lines.len()));
    for step in 0..rng.u8(1..4) {
        lines.insert(
            rng.usize(..lines.len()),
            format!("{} in {number}.{step}", WORDS[rng.usize(..5)]),
        );
    }
    if rng.u8(..10) == 0 {
        path = format!("dir{number}/{}", path.rsplit('/').next().unwrap());
    }
    files.insert(path, lines);
}

fn imported() -> Sandbox {
    let sandbox = Sandbox::new().with("export TZ=UTC");
    std::fs::write(sandbox.path("stream"), history(&mut Rng::with_seed(1))).unwrap();
    sandbox.sh("git init -q -b b0 src; git -C src fast-import --quiet < stream; revfs init repo; revfs import src");
    sandbox
}

#[test]
fn each_line_has_the_commit_that_git_gives_it() {
    imported().sh(r#"
        for branch in b0 b1 b2; do
            for path in $(git -C src ls-tree -r --name-only $branch); do
                revfs blame --json $branch -- $path | jq -r '"\(.git_id) \(.line) \(.path) \(.text)"' > ours
                git -C src blame --root -slf $branch -- $path | awk '{ sub(/\)/, "", $3); n = $3; $3 = $2; $2 = n; print }' > theirs
                test -s ours; diff ours theirs
            done
        done"#);
}

#[test]
fn the_flags_of_log_select_what_gits_do() {
    let sandbox = imported().with(
        r#"agree() {
            revfs log --json "$@" | jq -r .git_id > ours; git -C src log --format=%H "$@" > theirs
            test -s ours; diff ours theirs; exits 1 cmp -s ours all
        }"#,
    );
    sandbox.sh(r#"
        git -C src log --format=%H > all
        agree -7; agree -3 --reverse; agree b0~9..b0
        agree --since '2023-12-01 00:00:00'; agree --until '2023-12-01T10:00:00+02:00' --after '2023-11-20 05:00:00'
        agree --author Ann; agree --author 'example.com>$' --author nobody; agree -i --author 'ann lee' --grep fix
        agree --grep 'c++'; agree --grep '(typo)' --grep '^needle$'; agree -E --grep 'Fix|c\+'; agree -F --grep '(t'
        agree -S needle; agree -SFix -5; agree -i -S 'NEEDLE in'; agree -S 'line 1.3'; agree --all -S 'c++'
        agree --merges; agree --no-merges; agree --first-parent; agree --first-parent -S needle; agree --first-parent -- 1
        for flag in --name-status --name-only; do
            same "$(revfs log --oneline $flag | grep -v ' ' | sed 's/^R[0-9]*/R/' | sort)" \
                "$(git -C src log --format= $flag | grep . | sed 's/^R[0-9]*/R/' | sort)"
        done
        same "$(revfs log -p | grep -c '^diff')" "$(git -C src log -p | grep -c '^diff')"
        same "$(revfs log --stat | grep 'changed')" "$(git -C src log --stat | grep 'changed')"
    "#);
}

#[test]
fn blame_prints_columns_and_passes_over_forgotten_revisions() {
    let sandbox = Sandbox::mounted().with("export TZ=UTC");
    sandbox.transcript(
        "
        $ cd mnt/work; save() { REVFS_AUTHOR=\"$1 <a@b>\" revfs snapshot --time 2026-01-0$2T12:00Z > /dev/null; }
        $ seq 3 > f; save Ann 1; sed -i s/2/two/ f; save Robert 2; touch f; save Ann 3; printf 'last\\r' >> f; mv f main; save Ann 4
        $ revfs blame 3:f
        1 (Ann    2026-01-01 1) 1
        2 (Robert 2026-01-02 2) two
        1 (Ann    2026-01-01 3) 3
        $ revfs forget 2 > /dev/null; echo same >> other; revfs blame --json -L 2,+1 3 f | jq -c '[.line, .number, .text]'
        [2,3,\"two\"]
        $ revfs blame --json -L4 main | jq -c '[.line, .number, .text]'
        [4,4,\"last\\r\"]
        ",
    );
    sandbox.refuses("revfs blame -L 9 main", 2, "has only 4 lines");
    sandbox.refuses("revfs blame f", 1, "revision 4 has no regular file f");
    sandbox.refuses("printf '\\0' > mnt/work/b; revfs snapshot; revfs blame b", 2, "is binary");
}
