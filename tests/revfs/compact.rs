//! `compact`: what it frees, and what it must never lose.

use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};

use crate::sandbox::Sandbox;
use crate::support::damage::{flip, noise};
use crate::support::disk::Disk;

/// The bytes in the repository's files, without the room that it keeps in reserve.
pub fn stored_size(sandbox: &Sandbox) -> u64 {
    let script =
        "echo $(( $(revfs stats --json | jq .stored_size) - $(cat repo/reserve/* | wc -c) ))";
    sandbox.sh(script).trim().parse().unwrap()
}

fn counts(sandbox: &Sandbox, flags: &str) -> String {
    sandbox.sh(&format!(
        "revfs compact {flags} --json | jq -c '[.removed_objects, .repacked_objects]'"
    ))
}

#[test]
fn versions_share_their_bytes_and_good_groups_are_left_alone() {
    let sandbox = Sandbox::mounted();
    noise(&sandbox, "mnt/work/small", 100_000);
    noise(&sandbox, "mnt/work/large", 400_000);
    let edit = |range: &str| {
        sandbox.sh(&format!(
            "for i in $(seq {range}); do
            for f in small large; do
                echo $i | dd of=mnt/work/$f bs=1 seek=$((i * 3000)) conv=notrunc status=none
            done
            cp -r mnt/work copy$i; revfs snapshot
        done"
        ))
    };
    edit("1 20");
    assert!(stored_size(&sandbox) > 2_500_000);
    sandbox.sh("revfs compact");
    assert!(stored_size(&sandbox) < 650_000, "{}", sandbox.sh("ls -l repo/db"));
    assert_eq!(counts(&sandbox, ""), "[0,0]\n");
    edit("21 22");
    sandbox.sh("revfs compact");
    assert!(stored_size(&sandbox) < 660_000, "{}", sandbox.sh("ls -l repo/db"));
    sandbox
        .sh("revfs unmount mnt; revfs verify; revfs verify --rebuild-indexes; revfs mount repo mnt
        for i in $(seq 22); do diff -r copy$i mnt/revs/$i; done");
}

#[test]
fn what_only_an_open_file_or_work_uses_is_kept_until_it_is_let_go() {
    let sandbox = Sandbox::mounted();
    for name in ["open", "shared", "ignored", "unlinked", "garbage"] {
        noise(&sandbox, name, 300_000);
    }
    sandbox.sh("cp open shared ignored unlinked garbage mnt/work; revfs snapshot
        exec 3<mnt/revs/1/open 4<mnt/work/unlinked
        rm mnt/work/{open,shared,unlinked,garbage}; echo ignored > mnt/work/.revfsignore; revfs snapshot
        cp mnt/revs/1/shared mnt/work/copy
        revfs forget 1; revfs compact --json | jq -e '.removed_objects > 0'
        cmp open /dev/stdin <&3; cmp unlinked /dev/stdin <&4; exec 3<&- 4<&-
        revfs unmount --no-snapshot mnt; revfs compact; revfs verify; revfs mount repo mnt
        cmp shared mnt/work/copy; cmp ignored mnt/work/ignored");
    assert!(stored_size(&sandbox) < 750_000);
}

#[test]
fn a_dry_run_changes_nothing_and_foretells_the_real_one() {
    let sandbox = Sandbox::mounted();
    noise(&sandbox, "mnt/work/a", 300_000);
    sandbox.sh("revfs snapshot; rm mnt/work/a; revfs unmount mnt; revfs forget 1");
    let foretold = counts(&sandbox, "--dry-run");
    assert!(stored_size(&sandbox) > 300_000);
    assert_eq!(counts(&sandbox, ""), foretold);
    assert!(stored_size(&sandbox) < 100_000);
}

#[test]
fn nothing_is_lost_to_writers_that_store_garbage_again_or_to_kills() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r#"
        version() { seq $(($1 % 3)) 7 200000; }
        keep_compacting() {
            until test -e killed; do
                exits 0,1 revfs compact >> compacted
                if test $status = 1; then test -e killed; fi
            done
        }
        for round in 1 2 3 4; do
            background keep_compacting; compactor=$!
            for i in $(seq 6); do
                version $i > mnt/work/f; revfs snapshot; revfs forget --keep-last 1
                cmp mnt/latest/f <(version $i)
            done
            daemon=$(revfs status --json | jq .keeper_pid,.daemon_pid); : > killed; kill -9 $daemon
            revfs mount repo mnt; revfs verify; cmp mnt/latest/f <(version 6)
            finish $compactor; rm killed
        done
        grep -q 'Removed [1-9]' compacted"#);
}

#[test]
fn damage_never_makes_it_drop_what_is_in_use() {
    let sandbox = Sandbox::mounted();
    let bytes = noise(&sandbox, "a", 9000);
    sandbox.sh("cp a mnt/work; revfs snapshot; echo more >> mnt/work/a; revfs unmount mnt");
    flip(&sandbox, "repo/db/*.blob", &bytes[100..132]);
    sandbox.refuses("revfs compact", 4, "error: ");
    let mut flipped = bytes[100..132].to_vec();
    flipped[0] ^= 1;
    flip(&sandbox, "repo/db/*.blob", &flipped);
    sandbox.sh("revfs verify; revfs compact; revfs mount repo mnt; cmp a mnt/revs/1/a");
}

#[test]
fn a_full_disk_gets_room_from_forgetting_and_compacting() {
    let sandbox = Sandbox::new();
    let _disk = Disk::new(&sandbox, 48);
    noise(&sandbox, "old", 8 << 20);
    sandbox
        .sh("revfs mount --init repo mnt; cp old mnt/work; revfs unmount mnt; revfs mount repo mnt
        rm mnt/work/old; seq 100000 > mnt/work/kept; revfs unmount mnt; revfs mount repo mnt");
    sandbox.refuses("head -c 48M /dev/urandom > mnt/work/filler", 1, "No space left");
    sandbox.sh("revfs forget 1; revfs compact; head -c 6M /dev/urandom >> mnt/work/filler
        revfs verify; seq 100000 | cmp - mnt/latest/kept");
}

#[test]
fn a_power_cut_at_any_moment_loses_nothing() {
    let sandbox = Sandbox::new();
    let mut disk = Disk::new(&sandbox, 32);
    sandbox.sh("revfs mount --init repo mnt; revfs snapshot");
    for (round, delay) in [0, 30, 60, 120, 250, 500].into_iter().enumerate() {
        sandbox.sh(&format!(
            "for i in 1 2 3; do seq $i 3 9{round}000 > mnt/work/$i; revfs snapshot; done
            revfs forget --keep-last 2"
        ));
        let daemon = sandbox.daemon();
        let mut compact = sandbox.command("revfs");
        compact.arg("compact").stdout(Stdio::null()).stderr(Stdio::null());
        let mut compact = compact.spawn().unwrap();
        std::thread::sleep(Duration::from_millis(delay));
        kill(daemon.pid, Signal::SIGSTOP).unwrap();
        disk.cut_power();
        daemon.kill_with_keeper();
        // It has either finished or lost its daemon.
        assert!(matches!(compact.wait().unwrap().code(), Some(0 | 1)));
        disk.restore_power();
        sandbox.sh(&format!(
            "revfs mount repo mnt; revfs verify
            for i in 1 2 3; do seq $i 3 9{round}000 | cmp - mnt/latest/$i; done"
        ));
    }
}
