//! Disks that are read-only, or lack what ext4 has.

use super::three_backups;
use crate::sandbox::Sandbox;

/// A repository's whole life, at `disk/repo`.
const LIFE: &str = "
    export REVFS_REPO=$PWD/disk/repo; revfs init disk/repo
    mkdir src; head -c 1M /dev/urandom > src/a; revfs snapshot --from src; revfs tag first
    revfs mount disk/repo mnt; echo edit > mnt/work/b; revfs -R mnt snapshot; revfs log
    rm mnt/work/a; echo pending > mnt/work/c; revfs unmount --no-snapshot mnt
    revfs status; revfs snapshot; revfs forget 2; revfs compact; revfs verify
    rm disk/repo/index/CURRENT; revfs repair
    revfs checkout first out; cmp src/a out/a
    revfs mount disk/repo mnt; grep pending mnt/latest/c; revfs unmount mnt";

#[test]
fn every_command_answers_on_a_read_only_disk() {
    let sandbox = three_backups();
    sandbox.sh("mkdir ro; mount --bind -o ro repo ro; export REVFS_REPO=$PWD/ro
        revfs log; revfs status; revfs verify; revfs repair -n; revfs checkout 3 out; diff -r src out
        revfs mount --read-only ro mnt; diff -r src mnt/latest/
        revfs log; revfs -R mnt status; revfs verify");
    sandbox.refuses("revfs -R mnt tag new", 1, "Read-only file system");
    sandbox.sh("revfs unmount mnt; exits 32 mountpoint mnt");
    sandbox.refuses("revfs -R ro tag new", 1, "Read-only file system");
}

#[test]
fn a_share_that_refuses_chmod_holds_a_repository() {
    Sandbox::new()
        .sh(&format!("mkdir real disk; bindfs --chmod-deny --chown-deny real disk {LIFE}"));
}

#[test]
fn exfat_holds_a_repository() {
    Sandbox::new().sh(&format!(
        "truncate -s 100M image; mkfs.exfat image; mkdir disk
        device=$(losetup --find --show image); mount.exfat-fuse $device disk
        # The device goes once the disk is unmounted.
        losetup --detach $device {LIFE}"
    ));
}

#[test]
fn the_exclusive_lock_is_on_a_file_that_is_open_for_writing_as_nfs_demands() {
    let sandbox = Sandbox::mounted();
    let daemon = sandbox.daemon().pid;
    let modes = sandbox.sh(&format!("find /proc/{daemon}/fd -lname '*/repo/lock' -printf '%m\\n'"));
    assert_eq!(modes, "700\n");
}

#[test]
fn unmount_works_with_the_control_socket_gone() {
    Sandbox::mounted().sh("echo one > mnt/work/one; rm repo/control.sock repo/lock
        revfs status; revfs unmount mnt; exits 32 mountpoint mnt
        revfs checkout 1 out; grep one out/one");
}

#[test]
fn a_repair_says_what_to_do_on_a_read_only_disk_and_works_with_the_mirror_on_another() {
    let sandbox = three_backups();
    sandbox.sh("mv repo/mirror mirror; mkdir repo/mirror; mount --bind mirror repo/mirror
        echo damage > mirror/journal; revfs repair; revfs verify
        rm repo/index/CURRENT; mount --bind -o ro repo repo");
    sandbox.refuses("revfs repair", 1, "repair the copy");
}
