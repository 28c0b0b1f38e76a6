//! Random merges, compared with `git merge`. Each case is a directory of one large merge.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use fastrand::Rng;

use crate::sandbox::Sandbox;

const CASES: usize = 300;
const PATHS: [&str; 6] = ["a", "b", "c", "d", "d/e", "d/f/g"];

#[derive(Clone, Debug, PartialEq)]
struct File {
    lines: Vec<String>,
    is_executable: bool,
}

type Tree = BTreeMap<String, File>;

struct Generator {
    rng: Rng,
    lines_made: usize,
    /// Git makes a conflict of a file that is moved on one side and moved or removed on the other.
    departures: Vec<(String, bool)>,
}

impl Generator {
    /// Most lines are unique, so that a lost one can be noticed. The rest repeat, as in real text.
    fn lines(&mut self, count: std::ops::Range<usize>) -> Vec<String> {
        let count = self.rng.usize(count);
        let mut line = |_| {
            self.lines_made += 1;
            match self.rng.u8(..10) {
                0 => "\n".to_owned(),
                1 => "}\n".to_owned(),
                _ => format!("line {}\n", self.lines_made),
            }
        };
        (0..count).map(&mut line).collect()
    }

    fn add_file(&mut self, tree: &mut Tree) {
        let path = self.rng.choice(PATHS).unwrap();
        tree.retain(|other, _| !Path::new(other).starts_with(path));
        tree.retain(|other, _| !Path::new(path).starts_with(other));
        tree.insert(path.to_owned(), File { lines: self.lines(20..30), is_executable: false });
    }

    fn edit(&mut self, tree: &mut Tree) {
        let Some(path) = self.rng.choice(tree.keys()).cloned() else { return };
        match self.rng.u8(..20) {
            0 => self.add_file(tree),
            1 => {
                tree.remove(&path);
                self.departures.push((path, false));
            }
            2 => {
                let file = tree.remove(&path).unwrap();
                tree.insert(format!("moved{}", self.rng.u32(..)), file);
                self.departures.push((path, true));
            }
            3 => tree.get_mut(&path).unwrap().is_executable ^= true,
            _ => {
                let new = self.lines(0..3);
                let lines = &mut tree.get_mut(&path).unwrap().lines;
                let start = self.rng.usize(..=lines.len());
                lines.splice(start..lines.len().min(start + self.rng.usize(..3)), new);
            }
        }
    }

    fn case(&mut self) -> [Tree; 3] {
        self.departures.clear();
        let mut base = Tree::new();
        for _ in 0..self.rng.u8(1..4) {
            self.add_file(&mut base);
        }
        let mut shared = base.clone();
        if self.rng.u8(..4) == 0 {
            self.edit(&mut shared);
        }
        let [ours, theirs] = [shared.clone(), shared].map(|mut side| {
            for _ in 0..self.rng.u8(1..4) {
                self.edit(&mut side);
            }
            side
        });
        [base, ours, theirs]
    }

    fn has_moved_and_departed(&self) -> bool {
        self.departures.len() > 1 && self.departures.iter().any(|(_, is_move)| *is_move)
    }
}

fn write_tree(dir: &Path, tree: &Tree) {
    for (path, File { lines, is_executable }) in tree {
        let path = dir.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, lines.concat()).unwrap();
        let mode = if *is_executable { 0o755 } else { 0o644 };
        fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
    }
}

fn read_tree(dir: &Path, prefix: &str, tree: &mut Tree) {
    for entry in fs::read_dir(dir).into_iter().flatten().map(Result::unwrap) {
        let path = format!("{prefix}{}", entry.file_name().display());
        let metadata = entry.metadata().unwrap();
        if metadata.is_dir() {
            read_tree(&entry.path(), &format!("{path}/"), tree);
        } else {
            let text = fs::read_to_string(entry.path()).unwrap();
            let lines = text.split_inclusive('\n').map(String::from).collect();
            let is_executable = metadata.permissions().mode() & 0o100 != 0;
            tree.insert(path, File { lines, is_executable });
        }
    }
}

fn unique_lines(tree: &Tree) -> BTreeSet<&String> {
    tree.values().flat_map(|file| &file.lines).filter(|line| line.starts_with("line")).collect()
}

const SCRIPT: &str = r#"
    git init -q -b main git
    git -C git config user.name Test
    git -C git config user.email test@example.org
    git -C git config merge.directoryRenames false
    record() {
        for into in git mnt/work; do rsync -rpc --delete --exclude .git "$1/" $into; done
        git -C git add -A; git -C git commit -qm "$1"; revfs snapshot >/dev/null
    }
    record base
    git -C git switch -qc other; revfs switch -c other
    record theirs
    git -C git switch -q main; revfs switch main
    record ours
    exits 1 git -C git merge other >/dev/null
    git -C git diff --name-only --diff-filter=U > git-conflicts
    exits 5 revfs merge other --json > merge.json
    jq -r '.merge.conflicts[].path' merge.json > revfs-conflicts
"#;

#[test]
fn clean_merges_agree_and_none_loses_a_line() {
    let sandbox = Sandbox::mounted();
    let mut generator = Generator { rng: Rng::with_seed(4), lines_made: 0, departures: vec![] };
    let cases: Vec<_> =
        (0..CASES).map(|_| (generator.case(), generator.has_moved_and_departed())).collect();
    for (index, (trees, _)) in cases.iter().enumerate() {
        for (name, tree) in ["base", "ours", "theirs"].into_iter().zip(trees) {
            write_tree(&sandbox.path(format!("{name}/{index}")), tree);
        }
    }
    sandbox.sh(SCRIPT);
    let [git_conflicts, conflicts] = ["git-conflicts", "revfs-conflicts"].map(|list| {
        let paths = fs::read_to_string(sandbox.path(list)).unwrap();
        let case = |path: &str| path.split('/').next().unwrap().parse().unwrap();
        paths.lines().map(case).collect::<BTreeSet<usize>>()
    });

    for (index, (case @ [base, ours, theirs], is_stricter_in_git)) in cases.iter().enumerate() {
        let [by_git, merged] = ["git", "mnt/work"].map(|top| {
            let mut tree = Tree::new();
            read_tree(&sandbox.path(format!("{top}/{index}")), "", &mut tree);
            tree
        });
        let [base, ours, theirs] = [base, ours, theirs].map(unique_lines);
        let kept = unique_lines(&merged);
        let wanted = &(&(&ours | &theirs) - &base) | &(&ours & &theirs);
        assert!(wanted.is_subset(&kept), "case {index} lost {:?}: {case:?}", &wanted - &kept);
        if !git_conflicts.contains(&index) {
            assert_eq!(merged, by_git, "case {index}: {case:?}");
            assert!(!conflicts.contains(&index), "case {index}: {case:?}");
        } else {
            assert!(conflicts.contains(&index) || *is_stricter_in_git, "case {index}: {case:?}");
        }
    }
    assert!((CASES / 10..CASES / 2).contains(&git_conflicts.len()), "{git_conflicts:?}");
}
