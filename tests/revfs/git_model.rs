//! Seeded random histories, which revfs and `git fast-import` must read alike.

use std::collections::BTreeSet;
use std::fmt::Write;

use fastrand::Rng;

use crate::sandbox::Sandbox;

const COMMITS: usize = 200;

const FUNCTIONS: &str = r#"
    refs() { git -C $1 for-each-ref; }
    ids() { revfs -R $1 log --all --json | jq -r '.git_id + " " + .id' | sort; }
"#;

/// The paths of a commit's files. The model needs no more to write only valid changes.
type Files = BTreeSet<String>;

fn is_within(path: &str, dir: &str) -> bool {
    path.strip_prefix(dir).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Few names, so that files and directories keep taking each other's place.
fn any_path(rng: &mut Rng) -> String {
    let names = (0..rng.u8(1..4)).map(|_| ["a", "a.b", "c"][rng.usize(..3)]);
    names.collect::<Vec<_>>().join("/")
}

/// Makes one change to `files`, and returns its line. `filled` has the paths that this commit has
/// turned from files into directories: deleting those is where revfs departs from Git on purpose.
fn change(rng: &mut Rng, files: &mut Files, filled: &mut Files) -> String {
    let from = any_path(rng);
    let to = any_path(rng);
    let below = files.iter().filter(|file| is_within(file, &from));
    let moved: Vec<String> = below.map(|file| format!("{to}{}", &file[from.len()..])).collect();
    let kind = if moved.is_empty() || filled.contains(&from) { 0 } else { rng.u8(..5) };
    if kind >= 3 {
        files.retain(|file| !is_within(file, &from));
    }
    let mode = ["644", "755", "120000"][rng.usize(..3)];
    let (line, added) = match kind {
        0 | 1 => (format!("M {mode} inline {to}\ndata 1\n{}", rng.u8(..3)), vec![to.clone()]),
        2 => (format!("C {from} {to}"), moved),
        3 => (format!("R {from} {to}"), moved),
        _ => return format!("D {from}"),
    };
    filled.extend(to.match_indices('/').map(|(end, _)| to[..end].to_owned()));
    files.retain(|file| !is_within(file, &to) && !is_within(&to, file));
    files.extend(added);
    line
}

fn history(rng: &mut Rng) -> String {
    let mut stream = String::new();
    let mut trees = Vec::<Files>::new();
    for number in 1..=COMMITS {
        let branch = rng.u8(..3);
        let time = rng.u32(..1000);
        writeln!(stream, "commit refs/heads/b{branch}\nmark :{number}").unwrap();
        writeln!(stream, "committer C <c@example.org> {time} +0000\ndata <<END\n{number}\nEND")
            .unwrap();
        let recent = |rng: &mut Rng| rng.usize(number.saturating_sub(4).max(1)..number);
        let mut files = Files::new();
        let mut filled = Files::new();
        if number > 1 {
            let first = recent(rng);
            files.clone_from(&trees[first - 1]);
            writeln!(stream, "from :{first}").unwrap();
            for _ in 0..rng.u8(..3) {
                writeln!(stream, "merge :{}", recent(rng)).unwrap();
            }
        }
        for _ in 0..rng.u8(..6) {
            writeln!(stream, "{}", change(rng, &mut files, &mut filled)).unwrap();
        }
        writeln!(stream, "\nreset refs/tags/t{number}\nfrom :{number}\n").unwrap();
        trees.push(files);
    }
    stream
}

#[test]
fn every_way_in_and_out_agrees_with_git() {
    for seed in 0..crate::sandbox::count("GIT_SEEDS", 2) {
        let sandbox = Sandbox::new();
        std::fs::write(sandbox.path("stream"), history(&mut Rng::with_seed(seed))).unwrap();
        println!("seed {seed}");
        let sandbox = sandbox.with(FUNCTIONS);
        sandbox.sh(r#"
            git init -q --bare theirs.git; git -C theirs.git fast-import --quiet < stream
            revfs init repo; revfs import stream
            revfs init direct; revfs -R direct import theirs.git
            same "$(ids repo)" "$(ids direct)"; revfs verify; revfs -R direct verify
            revfs export --git ours.git; git -C ours.git fsck
            same "$(refs theirs.git)" "$(refs ours.git)"
            git init -q --bare back.git; revfs export --stream | git -C back.git fast-import --quiet
            same "$(refs theirs.git)" "$(refs back.git)"
            "#);
        assert_eq!(sandbox.sh("ids repo | wc -l"), format!("{COMMITS}\n"));
    }
}
