//! What `stat`, `readdir` and `read` say is true, on every mount and whatever the kernel has cached.

use std::fs;

use crate::sandbox::Sandbox;

const REWIND: &str = r#"
import ctypes, subprocess, sys
libc = ctypes.CDLL(None)
libc.opendir.restype = libc.readdir.restype = ctypes.c_void_p
def count(stream):
    libc.rewinddir(stream)
    return sum(1 for _ in iter(lambda: libc.readdir(stream), None)) - 2
streams = [ctypes.c_void_p(libc.opendir(path.encode())) for path in sys.argv[1:]]
print(*map(count, streams))
open("mnt/work/b", "w").close()
subprocess.run(["revfs", "snapshot", "--tag", "t"], check=True, stdout=subprocess.DEVNULL)
print(*map(count, streams))
"#;

#[test]
fn a_read_only_mount_follows_changes_that_keep_size_and_time() {
    Sandbox::mounted().transcript(
        "
        $ revfs mount --read-only repo ro; echo AAAA > a; echo BBBB > b; touch -d @1 a b
        $ mkdir mnt/work/d; cp -p a mnt/work/d/f; touch -d @1 mnt/work/d; revfs snapshot > /dev/null
        $ exec 3< ro/work/d/f; cat ro/work/d/f; ls ro/work/d
        AAAA
        f
        $ cp -p b mnt/work/d/f; cp -p b mnt/work/d/g; chmod 600 mnt/work/d/f; touch -d @1 mnt/work/d
        $ cat - ro/work/d/f <&3; ls ro/work/d; stat -c %a ro/work/d/f
        BBBB
        BBBB
        f
        g
        600
        $ revfs restore 1 > /dev/null; cat ro/work/d/*
        AAAA
        ",
    );
}

#[test]
fn rewinding_a_folder_shows_what_has_come_since() {
    let sandbox = Sandbox::mounted();
    fs::write(sandbox.path("rewind.py"), REWIND).unwrap();
    sandbox.transcript(
        "
        $ : > mnt/work/a; revfs snapshot > /dev/null; revfs mount --read-only repo ro
        $ python3 rewind.py {mnt,ro}/{revs,tags,history,work}
        1 0 1 1 1 0 1 1
        2 1 2 2 2 1 2 2
        ",
    );
}

#[test]
fn a_mount_of_a_directory_follows_it_through_its_removal() {
    Sandbox::mounted().transcript(
        "
        $ : > mnt/work/keep; revfs snapshot > /dev/null; mkdir mnt/work/sub; echo one > mnt/work/sub/f
        $ revfs unmount mnt; revfs mount --root work/sub repo mnt; revfs mount --read-only --root work/sub repo ro
        $ revfs restore 1 > /dev/null; exits 1 cat mnt/f ro/f
        $ revfs restore 2 > /dev/null; cat mnt/f ro/f
        one
        one
        $ echo two > mnt/g; ls ro
        f
        g
        ",
    );
}

#[test]
fn set_id_bits_are_seen_to_go_when_another_user_changes_a_file() {
    let sandbox = Sandbox::new();
    sandbox.sh("revfs mount --init --allow-other repo mnt; echo source > mnt/work/source");
    let changes = [
        "fallocate -l 9000 mnt/work/f",
        "fallocate --punch-hole -l 1 mnt/work/f",
        "echo more >> mnt/work/f",
        "truncate -s 1 mnt/work/f",
        "cp mnt/work/source mnt/work/f",
    ];
    for change in changes {
        sandbox.sh(&format!("echo a > mnt/work/f; chmod 6777 mnt/work/f; {change}; same $(stat -c %a mnt/work/f) 6777"));
        sandbox
            .as_user("65534", "65534")
            .sh(&format!("{change}; same $(stat -c %a mnt/work/f) 777"));
    }
}

#[test]
fn programs_that_trust_size_and_blocks_copy_every_file_whole() {
    Sandbox::mounted().sh(
        r#"
        seq 2000 > mnt/work/text; head -c 16K /dev/urandom > mnt/work/image; truncate -s 100M mnt/work/image
        revfs snapshot; truncate -s 16K mnt/work/image; revfs snapshot; seq 500 >> mnt/work/text; revfs snapshot
        paths='work/image revs/2/image changes/3/patch info/3'
        fresh() { revfs unmount mnt; revfs mount repo mnt; rm -rf copy; mkdir copy; }
        check() { for path in $paths; do diff -r mnt/$path copy/$path; done; test -s copy/changes/3/patch; }
        fresh; tar -C mnt -cSf - $paths | tar -C copy -xf -; check
        fresh; (cd mnt; rsync -aSR $paths ../copy); check
        fresh; (cd mnt; cp -a --sparse=auto --parents $paths ../copy); check
        fresh; python3 -c 'import shutil; shutil.copyfile("mnt/info/3/manifest", "sent")'; cmp sent mnt/info/3/manifest
        fresh; same "$(ls -l mnt/changes/3 | awk '/patch/ { print $5 }')" "$(wc -c < mnt/changes/3/patch)""#,
    );
}
