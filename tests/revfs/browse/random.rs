//! Random histories, with branches and merges, against a brute-force walk over `revs/`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use fastrand::Rng;
use serde_json::Value;

use crate::sandbox::{Sandbox, count};

const STEPS: u32 = 36;
/// Drops the copies and markers of a conflict, and commits the merge.
const RESOLVE: &str = "find . -name '*~*' -prune -exec rm -r {} +
    find . -type f -exec sed -i '/^[<=>|]/d' {} +; revfs merge --continue;";
const NAMES: [&str; 3] = ["a", "b.txt", "c"];

/// What is at a path, leaving out times and what a directory holds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Item {
    Dir,
    File { bytes: Vec<u8>, is_executable: bool },
    Link(String),
}

type Tree = BTreeMap<String, Item>;

struct Revision {
    parents: Vec<u64>,
    time: String,
    tree: Tree,
}

struct Walked {
    sandbox: Sandbox,
    revisions: BTreeMap<u64, Revision>,
    head: u64,
}

impl Item {
    fn content(&self) -> Self {
        match self.clone() {
            Self::File { bytes, .. } => Self::File { bytes, is_executable: false },
            other => other,
        }
    }
}

fn walk(dir: &Path) -> Tree {
    let mut tree = Tree::new();
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        let path = entry.path();
        let stat = fs::symlink_metadata(&path).unwrap();
        let item = if stat.is_dir() {
            tree.extend(
                walk(&path).into_iter().map(|(rest, item)| (format!("{name}/{rest}"), item)),
            );
            Item::Dir
        } else if stat.is_symlink() {
            Item::Link(fs::read_link(&path).unwrap().to_str().unwrap().to_owned())
        } else {
            let is_executable = stat.permissions().mode() & 0o100 != 0;
            Item::File { bytes: fs::read(&path).unwrap(), is_executable }
        };
        assert!(tree.insert(name, item).is_none(), "{path:?} is listed twice");
    }
    tree
}

fn files(mut tree: Tree) -> Tree {
    tree.retain(|_, item| *item != Item::Dir);
    tree
}

/// A command that changes `work/`. It may do nothing, as when a file is where it wants a directory.
fn random_edit(rng: &mut Rng) -> String {
    let mut any_path =
        || (0..rng.usize(1..4)).map(|_| NAMES[rng.usize(..3)]).collect::<Vec<_>>().join("/");
    let path = any_path();
    let other = any_path();
    let lines: String = (0..rng.usize(..6)).map(|_| format!("line {}\\n", rng.u8(..4))).collect();
    let clear = format!("rm -rf {path}; exits 0,1 mkdir -p $(dirname {path})");
    match rng.u8(..14) {
        0..4 => format!("{clear}; printf '{lines}' | exits 0,1 tee {path}"),
        4..6 => format!(
            "for f in $(find . -type f | sort | sed -n 1,2p); do printf '{lines}' >> $f; done"
        ),
        6 => format!("{clear}; printf '\\0{lines}' | exits 0,1 tee {path}"),
        7 => format!("{clear}; exits 0,1 ln -s nowhere{} {path}", rng.u8(..2)),
        8 => format!("{clear}; exits 0,1 mkdir {path}"),
        9 => format!("rm -rf {path}"),
        10 => "find . -type f | sort | tail -1 | xargs -r chmod +x".to_owned(),
        11 => "find . -type f -exec touch {} +".to_owned(),
        _ => format!("exits 0,1 mv -T {} {other}", NAMES[rng.usize(..3)]),
    }
}

fn random_script(rng: &mut Rng) -> String {
    let mut script =
        "cd mnt/work; revfs snapshot --time 2020-01-01; revfs branch x; revfs branch y\n"
            .to_owned();
    for step in 0..STEPS {
        let branch = ["main", "x", "y"][rng.usize(..3)];
        script += &match rng.u8(..10) {
            0..2 => format!("revfs switch {branch}\n"),
            2..5 => format!(
                "exits 0,5 revfs merge --no-ff {branch}; if test $status = 5; then {RESOLVE} fi\n"
            ),
            _ => String::new(),
        };
        let edits: Vec<String> = (0..rng.usize(1..4)).map(|_| random_edit(rng)).collect();
        let time = format!("2020-01-{:02}T{:02}:30:00Z", 2 + step / 4, step % 4 * 5);
        script += &format!("{}\nrevfs snapshot --time {time}\n", edits.join("; "));
    }
    script
}

impl Walked {
    fn new(sandbox: Sandbox) -> Self {
        let mut revisions = BTreeMap::new();
        for line in sandbox.sh("revfs log --all --json").lines() {
            let json: Value = serde_json::from_str(line).unwrap();
            let number = json["number"].as_u64().unwrap();
            let parents = serde_json::from_value(json["parent_numbers"].clone()).unwrap();
            let tree = walk(&sandbox.path(format!("mnt/revs/{number}")));
            let time = json["time"].as_str().unwrap()[..19].to_owned();
            revisions.insert(number, Revision { parents, time, tree });
        }
        let head = sandbox.sh("basename $(readlink mnt/latest)").trim().parse().unwrap();
        Self { sandbox, revisions, head }
    }

    /// The head and its ancestors, through up to this many parents of each.
    fn ancestry(&self, parents: usize) -> BTreeSet<u64> {
        let mut found = BTreeSet::from([self.head]);
        for (number, revision) in self.revisions.iter().rev() {
            if found.contains(number) {
                found.extend(revision.parents.iter().take(parents));
            }
        }
        found
    }

    /// Each path and revision whose content no parent has there.
    fn versions(&self) -> BTreeMap<(&str, u64), &Item> {
        let mut versions = BTreeMap::new();
        for (number, revision) in &self.revisions {
            for (path, item) in &revision.tree {
                let mut earlier = revision.parents.iter().map(|n| self.revisions[n].tree.get(path));
                if earlier.all(|old| old.map(Item::content) != Some(item.content())) {
                    versions.insert((path.as_str(), *number), item);
                }
            }
        }
        versions
    }

    fn check_history(&self) {
        let ancestry = self.ancestry(usize::MAX);
        let mut expected = Tree::new();
        for ((path, number), item) in self.versions() {
            if ancestry.contains(&number) {
                expected.insert(path.to_owned(), Item::Dir);
                let time = self.revisions[&number].time.replace(':', ".");
                let extension = if path.ends_with(".txt") { ".txt" } else { "" };
                if *item != Item::Dir {
                    expected.insert(format!("{path}/{time}Z_r{number}{extension}"), item.clone());
                }
            }
        }
        assert_eq!(walk(&self.sandbox.path("mnt/history")), expected);
    }

    fn check_log(&self) {
        let ancestry = self.ancestry(usize::MAX);
        let listed = |args: &str| -> BTreeSet<u64> {
            let lines = self.sandbox.sh(&format!("revfs log --oneline {args} | cut -d' ' -f1"));
            lines.lines().map(|line| line.parse().unwrap()).collect()
        };
        assert_eq!(listed(""), ancestry);
        let paths: BTreeSet<&String> =
            self.revisions.values().flat_map(|r| r.tree.keys()).collect();
        for top in ["a", "c", "a/b.txt", "c/c"] {
            let below = || paths.iter().filter(|path| Path::new(path).starts_with(top));
            let changes = |number: &u64| {
                let Revision { parents, tree, .. } = &self.revisions[number];
                let is_new = |path: &&&String| {
                    parents.iter().all(|n| self.revisions[n].tree.get(**path) != tree.get(**path))
                };
                !parents.is_empty() && below().any(|path| is_new(&path))
            };
            let expected: BTreeSet<u64> = ancestry.iter().copied().filter(changes).collect();
            assert_eq!(listed(&format!("-- {top}")), expected, "{top}");
        }
    }

    fn check_changes(&self, name: &str, old: Option<u64>, new: u64) {
        let before = old.map(|old| files(self.revisions[&old].tree.clone())).unwrap_or_default();
        let after = files(self.revisions[&new].tree.clone());
        let only = |tree: &Tree, wanted: &dyn Fn(&String) -> bool| -> Tree {
            tree.clone().into_iter().filter(|(path, _)| wanted(path)).collect()
        };
        let shown = |part| files(walk(&self.sandbox.path(format!("mnt/changes/{name}/{part}"))));
        assert_eq!(shown("added"), only(&after, &|path| !before.contains_key(path)), "{name}");
        assert_eq!(shown("removed"), only(&before, &|path| !after.contains_key(path)), "{name}");
        let is_modified = |path: &String| before.get(path).is_some_and(|old| *old != after[path]);
        assert_eq!(shown("modified"), only(&after, &is_modified), "{name}");

        // Git has no empty directories, and one could stand in a file's way.
        let copy = old.map_or("mkdir copy".into(), |old| format!("cp -a mnt/revs/{old} copy"));
        self.sandbox.sh(&format!(
            "rm -rf copy; {copy}; cd copy; find . -mindepth 1 -type d -empty -delete
            if test -s ../mnt/changes/{name}/patch; then git apply ../mnt/changes/{name}/patch; fi"
        ));
        assert_eq!(files(walk(&self.sandbox.path("copy"))), after, "the patch of {name}");
    }

    fn check_times(&self) {
        let line = self.ancestry(1);
        let mut dates = Tree::new();
        for (number, Revision { time, .. }) in &self.revisions {
            let name = format!("{}/{}Z_r{number}", &time[..10], time[11..].replace(':', "."));
            dates.insert(name, Item::Link(format!("../../revs/{number}")));
            // Merges are dated by the clock, and what those moments name depends on the present.
            if !time.starts_with("2020") {
                continue;
            }
            for (name, limit) in
                [(&time[..], &time[..]), (&time[..10], &format!("{}U", &time[..10]))]
            {
                let earlier = line.iter().filter(|n| *self.revisions[n].time <= *limit);
                let newest = earlier.max_by_key(|n| (&self.revisions[n].time, **n)).unwrap();
                let link = fs::read_link(self.sandbox.path(format!("mnt/at/{name}"))).unwrap();
                assert_eq!(link, Path::new(&format!("../revs/{newest}")), "{name}");
            }
        }
        assert_eq!(files(walk(&self.sandbox.path("mnt/dates"))), dates);
    }

    fn check_searches(&self) {
        let mut found = String::new();
        let mut matched = String::new();
        for ((path, number), item) in self.versions() {
            if !path.ends_with('c') {
                found += &format!("{number}:{path}\n");
            }
            let Item::File { bytes, .. } = item else { continue };
            let lines = (1..).zip(str::from_utf8(bytes).unwrap().lines());
            let mut hits = lines.filter(|(_, text)| text.ends_with(['1', '2']));
            if !bytes.contains(&0) {
                matched.extend(hits.map(|(line, text)| format!("{number}:{path}:{line}:{text}\n")));
            } else if hits.next().is_some() {
                matched += &format!("{number}:{path}: binary file matches\n");
            }
        }
        assert_eq!(self.sandbox.sh("revfs find '*[!c]'"), found);
        assert_eq!(self.sandbox.sh("revfs grep '[12]$'"), matched);
    }
}

#[test]
fn views_and_searches_agree_with_a_walk() {
    let mut merges = 0;
    for seed in 0..count("HISTORIES", 2) {
        println!("seed {seed}");
        let sandbox = Sandbox::mounted();
        let mut rng = Rng::with_seed(seed);
        sandbox.sh(&random_script(&mut rng));
        let walked = Walked::new(sandbox);
        walked.check_history();
        walked.check_log();
        walked.check_times();
        walked.check_searches();
        for (number, revision) in &walked.revisions {
            walked.check_changes(&number.to_string(), revision.parents.first().copied(), *number);
            merges += revision.parents.len() / 2;
        }
        for _ in 0..5 {
            let [old, new] = [(); 2].map(|()| *rng.choice(walked.revisions.keys()).unwrap());
            walked.check_changes(&format!("{old}..{new}"), Some(old), new);
        }
    }
    assert!(merges > 2, "only {merges} merges were made");
}
