//! Copies of a repository that are made with `cp` and `rsync`.

use super::three_backups;
use crate::sandbox::Sandbox;

#[test]
fn a_copy_is_whole_though_commands_read_meanwhile() {
    three_backups().sh("background rsync -a --bwlimit=3000 repo/ copy/
        for i in 1 2 3 4; do sleep 0.2; revfs log; revfs status; done
        finish $!; revfs -R copy verify; revfs -R copy checkout 3 out; diff -r src out");
}

#[test]
fn a_copy_under_the_lock_waits_for_the_commit_of_umount() {
    Sandbox::mounted().sh("head -c 20M /dev/urandom | tee big > mnt/work/big
        umount mnt; flock --shared repo/lock cp -a repo copy
        revfs -R copy verify; revfs -R copy checkout 1 out; cmp big out/big");
}

#[test]
fn a_copy_that_races_the_commit_of_umount_opens_and_its_repair_says_what_it_lacks() {
    let sandbox = three_backups();
    for round in 0..8 {
        sandbox.sh(&format!(
            "revfs mount repo mnt; head -c {round}001K /dev/urandom | tee new > mnt/work/new
            sync mnt/work/new; rm -rf copy; umount mnt; sleep 0.0{round}; exits 0,1 cp -a repo copy"
        ));
        let repaired = sandbox.run("revfs -R copy repair");
        let said = repaired.stdout + &repaired.stderr;
        assert!([0, 4].contains(&repaired.status), "{said}");
        sandbox.sh("revfs mount copy mnt; diff -r src mnt/revs/3");
        let is_whole = sandbox.run("cmp new mnt/work/new").status == 0;
        assert!(is_whole || repaired.status == 4, "{said}");
        sandbox.sh("revfs unmount --no-snapshot mnt");
    }
}

#[test]
fn a_copy_by_hard_links_is_not_changed_by_the_original() {
    three_backups().sh(
        "revfs mount repo mnt; echo pending > mnt/work/a; revfs unmount --no-snapshot mnt
        cp -al repo linked; rm linked/lock
        revfs mount repo mnt; echo more >> mnt/work/a; rm mnt/work/f1; revfs unmount mnt
        revfs forget 1 2 3; revfs compact
        revfs -R linked verify; revfs mount linked mnt
        same \"$(cat mnt/work/a)\" pending; diff -r src mnt/revs/3",
    );
}
