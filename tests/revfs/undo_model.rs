//! No command that changes `work/` loses content that was there when it started.

use crate::sandbox::{Sandbox, count};

const DEFINITIONS: &str = r#"
    export REVFS_REPO=$PWD/mnt; top=$PWD; cd mnt/work
    sums() { find "$@" -type f -exec md5sum {} + | cut -c-32 | sort -u; }
    keeping() {
        sums . > $top/before
        exits 0,1,5 revfs "$@" > /dev/null 2>&1
        sums . ../revs > $top/after
        same "lost: $(comm -23 $top/before $top/after)" 'lost: '
        echo $1 $status
    }
    put() { rm -rf $1; mkdir -p $(dirname $1); printf '%s\n' "${@:2}" > $1; }
    any() { ls ../revs | sort -n | sed -n "$(($1 % $(ls ../revs | wc -l) + 1))p"; }
"#;

#[test]
fn nothing_that_was_in_work_is_lost_by_going_back_or_trying() {
    for seed in 0..count("UNDOS", 2) {
        println!("seed {seed}");
        let sandbox = Sandbox::mounted();
        sandbox.sh("echo '*.o' > mnt/work/.revfsignore; revfs snapshot; revfs branch side");
        let shell = sandbox.with(DEFINITIONS);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut done = String::new();
        for step in 0..50 {
            let path = random.choice(["a", "b", "d/c", "d/e/f", "d/x.o"]).unwrap();
            let revision = format!("$(any {})", random.u16(..));
            let branch = random.choice(["main", "side"]).unwrap();
            let touch = random.choice(["", "--touch"]).unwrap();
            let mut lines = ["1", "2", "3", "4", "5"].map(str::to_owned);
            lines[random.usize(..5)] = format!("step-{step}");
            let edit = match random.u8(..8) {
                0 => format!("rm -rf {}", random.choice(["a", "d", "d/e"]).unwrap()),
                1 => "true".to_owned(),
                _ => format!("put {path} {}", lines.join(" ")),
            };
            let command = match random.u8(..12) {
                0 | 1 => "snapshot".to_owned(),
                2 => format!("restore {touch} {revision}"),
                3 | 4 => format!("restore {touch} {revision} {path}"),
                5 | 6 => format!("undo {touch} {revision}"),
                7 => format!("switch {touch} {branch}"),
                8 => format!("merge {touch} {revision}"),
                9 => "merge --abort".to_owned(),
                10 => "run -- rm -rf a b d/c".to_owned(),
                _ => "run --try -- rm -rf a b d".to_owned(),
            };
            // Aborting takes back what the merge wrote, which the same merge writes again.
            let check = if command == "merge --abort" { "exits 0,1 revfs" } else { "keeping" };
            done += &shell.sh(&format!("{edit}; {check} {command}"));
        }
        for command in ["restore", "undo", "run"] {
            assert!(
                done.contains(&format!("{command} 0")),
                "seed {seed} never got to {command}: {done}"
            );
        }
        sandbox.sh("revfs verify");
    }
}
