//! Killing and replacing the daemon under real programs, none of which may notice.

use std::fs;
use std::time::Duration;

use fastrand::Rng;
use nix::sys::signal::{Signal, kill};

use super::load::Load;
use crate::conformance::FSX_CONFIG;
use crate::sandbox::{Sandbox, count};
use crate::support::mounting::Mounting;

/// After this many the repository is verified, and a new one takes its place.
const ENDS_IN_A_REPOSITORY: usize = 100;

const SET_UP: &str = r#"
    git config --global user.name Test; git config --global user.email test@example.org
    git config --global gc.autoDetach false; git config --global gc.auto 300
    cd mnt/work; mkdir c restored; git init -q git
    sqlite3 db 'pragma journal_mode=wal; create table t(a, b); create index i on t(b)'
    for n in $(seq 30); do seq $n 5000 > restored/$n; done; revfs snapshot --tag many
    rm restored/1?; echo few > restored/2; revfs snapshot --tag few
    cd; revfs mount --read-only repo ro
    find $history/tags/many/ -type f -exec cksum {} + | sort > sums"#;

/// Each is a function that runs until there is a file `stop`, and counts its rounds in a file.
const PROGRAMS: [&str; 8] =
    ["run_fsx", "run_sqlite", "run_sqlite", "compile", "run_git", "append", "walk", "restore"];
const FUNCTIONS: &str = r#"
    repeat() { local n=0; until test -e stop; do n=$((n + 1)); $1 $n; echo >> rounds.$1; done; }
    # A command that was running in the daemon is told that it died.
    command_or_crash() {
        exits 0,1 revfs "$@" 2> said.$1
        if test $status = 1; then grep -q 'stopped before the command had finished' said.$1; fi
    }
    run_fsx() { fsx -f fsx.toml -P . -S $1 -N 500 mnt/work/fsx; }
    run_sqlite() {
        sqlite3 -bail -cmd '.timeout 100000' mnt/work/db \
            'insert into t values (1, randomblob(9000)), (-1, randomblob(900))'
    }
    compile() {
        echo "int main(void) { return $1 % 100; }" > mnt/work/c/main.c
        cc -o mnt/work/c/main mnt/work/c/main.c; exits $(($1 % 100)) mnt/work/c/main
    }
    run_git() {
        seq $1 > mnt/work/git/$(($1 % 20)); git -C mnt/work/git add .; git -C mnt/work/git commit -qm $1
    }
    append() {
        echo $1 >> mnt/work/appended; same "$(tail -1 ro/work/appended)" $1
        mkdir mnt/work/made; ln mnt/work/appended mnt/work/made/link; mv mnt/work/made mnt/work/moved
        exec 3< mnt/work/moved/link 4<> mnt/work/moved/unnamed; rm -r mnt/work/moved
        echo $1 >&4; same "$(cat /dev/fd/4)" $1; exec 3<&- 4<&-
    }
    walk() {
        find $history/tags/many/ -type f -exec cksum {} + | sort | cmp - sums
        ls -lR ro/history/restored $history/changes/2 $history/info/2 > /dev/null; cat $history/changes/3/patch > /dev/null
        mount -i -o remount,nosuid,nodev,noatime -t fuse.revfs none $point
    }
    restore() {
        local tags=(many few); local tag=${tags[$1 % 2]}
        command_or_crash restore $tag -- restored
        if test $status = 0; then diff -r $history/tags/$tag/restored mnt/work/restored; fi
        ls -l mnt/work/restored > /dev/null; sleep 0.1
    }"#;

const CHECK: &str = r#"
    same "$(sqlite3 mnt/work/db 'pragma integrity_check')" ok
    same "$(sqlite3 mnt/work/db 'select count(*) / 2, total(a) from t')" "$(wc -l < rounds.run_sqlite)|0.0"
    git -C mnt/work/git fsck --strict; same "$(git -C mnt/work/git rev-list --count HEAD)" "$(wc -l < rounds.run_git)"
    seq $(wc -l < rounds.append) | cmp - mnt/work/appended
    test -s rounds.run_fsx; test -s rounds.compile; test -s rounds.walk; test -s rounds.restore
    exits 1 grep -E 'panicked|cannot' repo/daemon.log
    revfs unmount ro"#;

#[derive(Clone, Copy, PartialEq)]
enum End {
    Kill,
    Restart,
}

#[test]
fn no_program_notices_a_daemon_that_dies_or_is_replaced() {
    run_takeovers(Mounting::Usual);
}

#[test]
fn no_program_notices_a_daemon_that_dies_or_is_replaced_on_a_fast_mount() {
    run_takeovers(Mounting::Fast);
}

fn run_takeovers(mounting: Mounting) {
    let kills = count("TAKEOVERS", 10) as usize;
    let restarts = kills.div_ceil(10);
    let mut rng = super::seeded();
    let mut ends = [vec![End::Kill; kills], vec![End::Restart; restarts]].concat();
    rng.shuffle(&mut ends);
    for batch in ends.chunks(ENDS_IN_A_REPOSITORY) {
        run_batch(batch, mounting, &mut rng);
    }
    println!("{kills} kills and {restarts} restarts");
}

fn run_batch(ends: &[End], mounting: Mounting, rng: &mut Rng) {
    let places = format!("point={}; history={}", mounting.point(), mounting.history());
    let sandbox = Sandbox::new().with(&places).with(FUNCTIONS);
    let load = Load::on(mounting, &sandbox, 2);
    fs::write(sandbox.path("fsx.toml"), FSX_CONFIG).unwrap();
    sandbox.sh(SET_UP);
    let errors = load.write(rng.u64(..), Duration::from_millis(1), || {
        std::thread::scope(|scope| {
            let _stop = StopOnDrop(&sandbox);
            for program in PROGRAMS {
                let sandbox = &sandbox;
                scope.spawn(move || sandbox.sh(&format!("repeat {program} > /dev/null")));
            }
            scope.spawn(|| take_snapshots(&sandbox, &load));
            for end in ends {
                // Some daemons die before they have caught up.
                let longest = if rng.u8(..4) == 0 { 30 } else { 400 };
                std::thread::sleep(Duration::from_millis(rng.u64(..longest)));
                match end {
                    End::Kill => kill_daemon(&sandbox),
                    End::Restart => _ = sandbox.sh("revfs restart"),
                }
            }
        });
    });
    assert!(errors.is_empty(), "{errors:?}");
    let status = sandbox.json("revfs status --json");
    let count = |end| ends.iter().filter(|other| **other == end).count();
    assert_eq!(status["crashes"], count(End::Kill));
    assert_eq!(status["restarts"], count(End::Restart));
    assert_eq!(load.check(&load.returned()), 0);
    sandbox.sh(CHECK);
    load.finish();
}

/// Returns once there is a successor.
fn kill_daemon(sandbox: &Sandbox) {
    let pid = sandbox.daemon().pid;
    kill(pid, Signal::SIGKILL).unwrap();
    sandbox.eventually(&format!(
        "exits 0,1 revfs status --json | jq -es '.[0].daemon_pid // {pid} | . != {pid}'"
    ));
}

fn take_snapshots(sandbox: &Sandbox, load: &Load) {
    while !sandbox.path("stop").exists() {
        if let Err(outcome) = load.snapshot() {
            assert!(
                outcome.stderr.contains("stopped before the command had finished"),
                "{}",
                outcome.stderr
            );
        }
        std::thread::sleep(Duration::from_millis(100));
    }
}

/// Lets the programs end even if the test fails while they run.
struct StopOnDrop<'a>(&'a Sandbox);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        fs::write(self.0.path("stop"), "").unwrap();
    }
}
