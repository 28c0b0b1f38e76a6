//! Small stored files, whose bytes the kernel is given as they are first opened.

use crate::sandbox::Sandbox;
use crate::support::damage::{flip, noise};

#[test]
fn readers_that_race_for_the_first_open_all_see_the_file_and_zeros_after_it() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("mkdir plain");
    for size in [0, 1, 4095, 4096, 4097, 70_000, 131_072, 131_073] {
        for copy in 0..20 {
            noise(&sandbox, &format!("plain/{size}-{copy}"), size);
        }
    }
    sandbox.sh(r#"cp plain/* mnt/work/; revfs snapshot
        for reader in 1 2 3 4; do background diff -r plain mnt/revs/1; readers+=($!); done
        for reader in "${readers[@]}"; do finish $reader; done
        python3 -c 'import ctypes, mmap, sys
file = open(sys.argv[1], "rb")
pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
start = ctypes.addressof(ctypes.c_char.from_buffer(pages))
assert ctypes.string_at(start, 8192) == file.read() + bytes(4095)' mnt/revs/1/4097-0"#);
}

#[test]
fn opening_caches_only_a_small_and_sound_file() {
    let sandbox = Sandbox::mounted();
    let bad = noise(&sandbox, "bad", 9000);
    noise(&sandbox, "large", 200_000);
    sandbox.sh("cp bad mnt/work/; revfs snapshot; cp large mnt/work/; echo 1 > mnt/work/small
        revfs unmount mnt");
    flip(&sandbox, "repo/db/*.blob", &bad[100..132]);
    let pages = sandbox.sh("revfs mount repo mnt; cd mnt/revs/2
        fincore --noheadings --raw --output PAGES small large bad | xargs");
    let is_recent = sandbox.run("(echo 6.12; uname -r) | sort -VC").status == 0;
    assert_eq!(pages, if is_recent { "1 0 0\n" } else { "0 0 0\n" });
    sandbox.refuses("cat mnt/revs/2/bad", 1, "Input/output error");
}
