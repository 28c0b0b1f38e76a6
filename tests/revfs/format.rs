//! A repository that a release wrote must open, whole, in every later release.
//!
//! `torture::failed_operations` kills and fails the upgrade at each of its steps.

use crate::sandbox::Sandbox;
use crate::support::fixture;

fn unpacked(format: u32) -> Sandbox {
    let sandbox = Sandbox::new().with(&fixture::functions(format));
    sandbox.sh("unpack");
    sandbox
}

#[test]
fn a_repository_of_each_format_opens_with_its_pending_edits() {
    for format in [1, 2] {
        unpacked(format).sh("is_whole; is_whole; revfs mount repo mnt; revfs snapshot
            diff -r --no-dereference -x '*.o' mnt/work/pending mnt/latest/pending
            revfs compact; revfs verify");
    }
}

#[test]
fn format_1_is_read_as_it_is_and_upgraded_by_the_first_write() {
    let sandbox = unpacked(1);
    sandbox.sh("cp -a repo before; revfs log; revfs status; revfs verify; revfs checkout 1 out
        diff -r before repo; (cd repo; cksum db/*.blob) > blobs; ls -i repo/db/*.blob > inodes");
    sandbox.warns("revfs tag upgraded", "now has format 2");
    sandbox.sh("(cd repo; cksum $(cut -d' ' -f3 ../blobs)) | diff blobs -
        ls -i $(awk '{ print $2 }' inodes) | diff inodes -
        revfs tag --delete upgraded; is_whole; revfs verify");
}

#[test]
fn format_1_mounts_from_a_read_only_disk() {
    unpacked(1).sh("mount --bind -o ro repo repo; revfs verify
        revfs mount --read-only repo mnt; revfs log; find mnt/revs -type f -exec cat {} + > /dev/null
        revfs unmount mnt; grep 'revfs 1' repo/format");
}

#[test]
fn a_damaged_repository_of_format_1_is_repaired() {
    for lost in ["db/CURRENT", "db/MANIFEST-*", "db/OPTIONS-*", "format"] {
        unpacked(1).sh(&format!("rm repo/{lost}; exits 0,4 revfs repair; is_whole; revfs verify"));
    }
}
