//! Room runs out: bytes, inodes, a quota or descriptors.

use std::fs::{self, File};
use std::os::fd::AsRawFd;

use crate::sandbox::Sandbox;
use crate::support::disk::Disk;

const NO_SPACE: &str = "No space left on device";
/// `fill` takes every free block from outside the mount. `has_free` waits for that many MiB.
const HELPERS: &str = r#"
    fill() { for size in 1M 4K; do exits 1 dd if=/dev/zero bs=$size status=none >> disk/filler; sync -f disk; done; }
    has_free() {
        free=0
        until test $free -ge $1; do
            sleep 0.05; test $SECONDS -lt 40; free=$(df -m --output=avail disk | tail -1)
        done
    }
"#;

#[test]
fn deleting_gives_the_room_back_however_many_edits_are_pending() {
    let sandbox = Sandbox::new().with(HELPERS);
    let _disk = Disk::new(&sandbox, 64);
    sandbox.sh("revfs mount --init repo mnt");
    for number in 0..20_000 {
        let dir = sandbox.path(format!("mnt/work/d{}", number / 500));
        fs::create_dir_all(&dir).unwrap();
        fs::write(dir.join(format!("file-{number}")), format!("hello {number}\n")).unwrap();
    }
    sandbox.refuses("cat /dev/urandom > mnt/work/big", 1, NO_SPACE);
    sandbox.sh("fill; rm mnt/work/d0/file-1 mnt/work/big; has_free 20
        fill; rm -r mnt/work/d{1..9}; rm disk/filler");
    sandbox.unmount("revfs unmount mnt");
    sandbox.sh("revfs checkout 1 out; same $(find out -type f | wc -l) 15499; revfs verify");
}

#[test]
fn deleting_gives_the_room_back_when_files_lie_mixed_in_the_log() {
    let sandbox = Sandbox::new().with(HELPERS);
    let _disk = Disk::new(&sandbox, 64);
    sandbox.sh("revfs mount --init repo mnt; head -c 60M /dev/urandom > data");
    // `tee` writes a few KiB to each in turn.
    sandbox.refuses("tee --output-error=exit mnt/work/{a,b} < data > /dev/null", 1, NO_SPACE);
    sandbox.sh("fill; rm mnt/work/a; has_free 12
        test -s mnt/work/b; cmp -n $(stat -c %s mnt/work/b) data mnt/work/b");
}

#[test]
fn forget_and_compact_free_a_disk_that_has_no_block_left() {
    for mount in ["", "revfs mount repo mnt"] {
        let sandbox = Sandbox::new().with(HELPERS);
        let _disk = Disk::new(&sandbox, 64);
        // What is kept and what is forgotten share their blob files.
        sandbox.sh(&format!(
            "revfs init repo; mkdir src
            for i in $(seq 100); do for f in $i $i.old; do head -c 100K /dev/urandom > src/$f; done; done
            revfs snapshot --from src; rm src/*.old; revfs snapshot --from src
            {mount}
            fill; head -c 1M /dev/urandom > new"
        ));
        let refused = sandbox.run("mkdir -p other; cp new other; revfs snapshot --from other");
        assert_eq!(refused.status, 1);
        assert!(refused.stderr.contains(NO_SPACE), "{}", refused.stderr);
        assert!(refused.stderr.contains("MiB free on the disk of"), "{}", refused.stderr);
        sandbox.sh("revfs forget 1; revfs compact; has_free 8
            revfs checkout 2 out; diff -r src out; revfs verify; revfs snapshot --from other");
    }
}

#[test]
fn a_disk_with_no_inode_left_can_be_emptied_and_work_resumes() {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "mkdir disk; mount -t tmpfs -o nr_inodes=200 none disk; mkdir disk/repo; ln -s disk/repo
        revfs mount --init repo mnt
        head -c 1M /dev/urandom > mnt/work/old; revfs snapshot; rm mnt/work/old; revfs snapshot
        echo pending > mnt/work/pending; echo gone > mnt/work/gone; revfs unmount --no-snapshot mnt
        exits 1 touch disk/{1..200} 2> /dev/null",
    );
    sandbox.refuses("revfs snapshot", 1, "a few inodes");
    sandbox.sh("revfs mount repo mnt; rm mnt/work/gone; revfs forget 1; revfs compact; revfs log
        rm disk/[0-9]*; head -c 10M /dev/zero > mnt/work/big; revfs snapshot
        grep pending mnt/latest/pending; test ! -e mnt/latest/gone; revfs verify");
}

#[test]
fn work_resumes_when_a_quota_is_lifted_and_reading_needs_none() {
    let sandbox = Sandbox::new();
    sandbox.sh("truncate -s 600M image; mkfs.btrfs -q image; mkdir disk; mount -o loop image disk
        btrfs quota enable disk; btrfs subvolume create disk/home; btrfs qgroup limit 60M disk/home
        mkdir disk/home/repo; ln -s disk/home/repo; revfs mount --init repo mnt
        head -c 40M /dev/urandom | tee big > mnt/work/big; sync mnt/work/big");
    sandbox.refuses("revfs snapshot", 1, "Quota exceeded");
    sandbox.sh("btrfs qgroup limit none disk/home
        revfs snapshot; cmp big mnt/latest/big; echo more > mnt/work/more; revfs unmount mnt
        sync -f disk; btrfs qgroup limit 1M disk/home
        revfs log; revfs status; revfs verify");
}

/// Mounts on a small disk, fills that, and then stores `B` all over `work/db` through a mapping.
fn store_on_full_disk(sandbox: &Sandbox, mebibytes: usize) {
    let len = mebibytes << 20;
    sandbox.sh(&format!(
        "revfs mount --init repo mnt; head -c {len} /dev/zero > mnt/work/db; revfs snapshot; fill"
    ));
    let file = File::options().read(true).write(true).open(sandbox.path("mnt/work/db")).unwrap();
    // SAFETY: the mapping is new, as long as the file, and used only here.
    unsafe {
        let anywhere = std::ptr::null_mut();
        let map =
            libc::mmap(anywhere, len, libc::PROT_WRITE, libc::MAP_SHARED, file.as_raw_fd(), 0);
        assert_ne!(map, libc::MAP_FAILED);
        map.write_bytes(b'B', len);
        assert_eq!(libc::munmap(map, len), 0);
    }
    assert_eq!(file.sync_all().unwrap_err().raw_os_error(), Some(libc::ENOSPC));
}

#[test]
fn stores_through_a_mapping_wait_for_room() {
    let sandbox = Sandbox::new().with(HELPERS);
    let _disk = Disk::new(&sandbox, 64);
    store_on_full_disk(&sandbox, 1);
    sandbox.refuses("revfs snapshot", 1, NO_SPACE);
    sandbox.transcript(
        "
        $ revfs status --json | jq '.mounts[0].bytes_waiting_for_room'
        1048576
        $ rm disk/filler; revfs snapshot > /dev/null; tr -cd B < mnt/latest/db | wc -c
        1048576
        ",
    );
}

#[test]
fn stores_through_a_mapping_that_an_unmount_cannot_keep_are_reported() {
    let sandbox = Sandbox::new().with(HELPERS);
    let _disk = Disk::new(&sandbox, 64);
    store_on_full_disk(&sandbox, 8);
    sandbox.refuses("revfs unmount mnt", 1, "wait in memory, and would be lost");
    sandbox.unmount("revfs unmount --lazy --no-snapshot mnt");
    let lost = "stores through a mapping of work/db of main are lost";
    assert!(sandbox.sh("rm disk/filler; exits 0,4 revfs status 2>&1").contains(lost));
    sandbox.warns("revfs snapshot --allow-empty", lost);
    sandbox.refuses("revfs verify >&2", 4, lost);
}

#[test]
fn many_files_need_few_descriptors() {
    Sandbox::mounted().sh("echo /build/ > mnt/work/.revfsignore; mkdir mnt/work/build
        for i in $(seq 70); do
            head -c 4200K /dev/zero > mnt/work/build/$i; echo $i > mnt/work/count; revfs snapshot
        done
        revfs unmount mnt; count=$(find repo/work -type f | wc -l); test $count -ge 70
        ulimit -n 64
        revfs status; revfs verify; revfs compact; revfs mount repo mnt
        same $(cat mnt/work/build/* | wc -c) $((70 * 4200 * 1024))");
}

#[test]
fn an_index_is_repaired_on_a_full_disk() {
    let sandbox = Sandbox::new().with(HELPERS);
    let _disk = Disk::new(&sandbox, 64);
    sandbox.sh(
        "revfs init repo; mkdir src; head -c 12M /dev/urandom > src/big; revfs snapshot --from src
        mv src/big src/small; truncate -s 1 src/small; revfs snapshot --from src
        rm repo/index/CURRENT; fill; revfs repair; revfs forget 1; revfs compact; has_free 10",
    );
}
