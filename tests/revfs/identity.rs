//! Inode numbers, ctimes and file handles, which last as a disk's do.

use std::fs;

use crate::sandbox::Sandbox;

/// `save` notes the handle, number and bytes of each path. `check` opens each by its handle.
const HANDLES: &str = r#"
import ctypes, os, pickle, stat, struct, sys
libc = ctypes.CDLL(None, use_errno=True)
def describe(fd):
    info = os.fstat(fd)
    return info.st_ino, sorted(os.listdir(fd)) if stat.S_ISDIR(info.st_mode) else os.read(fd, 9999)
if sys.argv[1] == "save":
    saved = {}
    for path in sys.argv[2:]:
        handle = ctypes.create_string_buffer(struct.pack("I", 128), 136)
        assert libc.name_to_handle_at(-100, path.encode(), handle, ctypes.byref(ctypes.c_int()), 0) == 0
        saved[path] = handle.raw, describe(os.open(path, os.O_RDONLY))
    pickle.dump(saved, open("handles", "wb"))
else:
    top = os.open("mnt", os.O_RDONLY)
    for path, (handle, expected) in pickle.load(open("handles", "rb")).items():
        fd = libc.open_by_handle_at(top, handle, 0)
        if fd < 0:
            print(path, os.strerror(ctypes.get_errno()))
        else:
            assert describe(fd) == expected, path
"#;

const FUNCTIONS: &str = "
    identities() { find mnt/work -printf '%i %C@ %n %p\\n' | sort -k4; }
    again() { revfs unmount $* mnt; revfs mount repo mnt; }
    drop_names() { mount -i -o remount,nosuid,nodev,noatime -t fuse.revfs none mnt; }";

#[test]
fn numbers_and_ctimes_last_through_snapshots_remounts_and_kills() {
    Sandbox::new().with(FUNCTIONS).sh(
        r#"
        revfs init repo; mkdir -p src/backed/up; seq 9 > src/backed/up/file; ln src/backed/up/file src/link
        revfs snapshot --from src; revfs mount repo mnt
        cd mnt/work; mkdir -p a/b; echo 1 > a/b/c; ln a/b/c d; ln -s a e; mkfifo f; mv backed a/moved; cd
        before=$(identities)
        same "$(cut -d' ' -f1 <<< "$before" | sort | uniq -d | wc -l)" 2
        for step in 'again --no-snapshot' 'revfs snapshot' drop_names again kill_with_keeper 'revfs compact' again; do
            $step; if test "$step" = kill_with_keeper; then revfs mount repo mnt; fi
            same "$step $(identities)" "$step $before"
        done"#,
    );
}

#[test]
fn every_change_moves_the_ctime_and_no_commit_knows_it() {
    let sandbox = Sandbox::mounted().with(FUNCTIONS);
    sandbox.sh(
        r#"
        f=mnt/work/d/f; mkdir mnt/work/d; echo one > $f; touch -d @1 $f; revfs snapshot
        echo two > two; touch -d @1 two; mkdir -p src/d; echo six > src/d/f; touch -d @1 src/d/f
        back_up() { revfs unmount mnt; revfs snapshot --from src; revfs mount repo mnt; }
        for change in "cp -p two $f" "chmod 644 $f" "chown 0 $f" "setfattr -n user.a $f" "ln $f $f.2" "rm $f.2" \
            'revfs restore 1' back_up; do
            before=$(date +%s%N); sleep 0.02; $change; again
            ctime=$(stat -c %.9Z $f); test ${ctime/./} -gt $before
        done
        head=$(revfs snapshot); chmod 644 $f; cp -p $f copy; cp -p copy $f
        same "$(revfs snapshot)" "$head""#,
    );
}

#[test]
fn git_finds_nothing_changed_after_a_remount() {
    Sandbox::mounted().with(FUNCTIONS).transcript(
        "
        $ git init -q mnt/work/p; g() { git -C mnt/work/p -c user.name=t -c user.email=t@example.org $*; }
        $ for n in $(seq 50); do echo $n > mnt/work/p/$n; done; sleep 1.1; g add .; g commit -qm one
        $ again; g diff-files --name-only
        $ cp -p mnt/work/p/1 one; echo 2 > mnt/work/p/1; touch -r one mnt/work/p/1
        $ again; g diff-files --name-only
        1
        ",
    );
}

#[test]
fn a_handle_lasts_as_long_as_its_file() {
    let sandbox = Sandbox::new().with(FUNCTIONS);
    fs::write(sandbox.path("handles.py"), HANDLES).unwrap();
    sandbox.transcript(
        "
        $ revfs init repo; mkdir -p src/a/b; echo backed up > src/a/b/c; revfs snapshot --from src > /dev/null
        $ revfs mount repo mnt; mkdir mnt/work/d; echo made | tee mnt/work/d/{e,gone} > /dev/null; revfs snapshot > /dev/null
        $ python3 handles.py save mnt/{work,revs/1,revs/2}/a/{b,b/c} mnt/work/d/{e,gone} mnt/revs/2
        $ for step in drop_names 'revfs restart' again; do $step > /dev/null; python3 handles.py check; done
        $ mv mnt/work/d/e mnt/work/e; mv mnt/work/a mnt/work/d; rm mnt/work/d/gone; echo other > mnt/work/d/gone
        $ revfs forget 1 > /dev/null; again; python3 handles.py check
        mnt/revs/1/a/b Stale file handle
        mnt/work/d/gone Stale file handle
        ",
    );
}

#[test]
fn a_name_that_comes_back_is_the_same_file_as_its_other_names() {
    Sandbox::mounted().sh(r#"
        mkdir mnt/work/{a,b}; echo 1 > mnt/work/a/f; ln mnt/work/a/f mnt/work/b/g; revfs snapshot
        again() { revfs unmount mnt; revfs mount repo mnt; }
        mv mnt/work/b mnt/work/c; again; revfs restore 1
        exec 3>> mnt/work/a/f; ls -l mnt/work/b; revfs restart; cat mnt/work/a/f; exec 3>&-
        again; first=$(stat -c '%i %z' mnt/work/a/f)
        again; same "$first" "$(stat -c '%i %z' mnt/work/b/g)"
        "#);
}
