//! The repository's place changes under the daemon.

use super::CRASH;
use crate::sandbox::Sandbox;

#[test]
fn a_renamed_repository_is_followed() {
    for rename in ["mv a b", "mkdir b; mv a/repo b; rmdir a"] {
        for end in [CRASH, "revfs unmount mnt"] {
            Sandbox::new().sh(&format!(
                "revfs mount --init a/repo mnt; echo one > mnt/work/one; revfs -R mnt snapshot
                {rename}
                echo two > mnt/work/two; head -c 5M /dev/urandom | tee big > mnt/work/big
                revfs -R mnt snapshot; revfs -R b/repo compact
                echo three > mnt/work/three; sync mnt/work/three
                {end}
                test ! -e a
                revfs mount b/repo mnt; revfs -R mnt verify; cmp big mnt/work/big
                same \"$(cat mnt/work/{{one,two,three}} | xargs)\" 'one two three'"
            ));
        }
    }
}

#[test]
fn another_repository_at_the_old_path_is_left_alone() {
    Sandbox::mounted().transcript(
        "
        $ mv repo moved; revfs init repo > /dev/null; cp -a repo untouched
        $ echo one > mnt/work/one; revfs unmount mnt > /dev/null
        $ diff -r repo untouched
        $ revfs -R moved log --json | jq .number
        1
        ",
    );
}

#[test]
fn a_deleted_repository_fails_the_write_and_is_not_made_again() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("echo one > mnt/work/one; sync mnt/work/one; rm -r repo");
    sandbox.refuses("dd of=mnt/work/two conv=fsync <<< two", 1, "mnt/work/two");
    sandbox.transcript(
        "
        $ cat mnt/work/one
        one
        ",
    );
    sandbox.refuses("revfs unmount mnt", 1, "deleted");
    sandbox.sh("exits 32 mountpoint mnt; test ! -e repo");
}

#[test]
fn files_that_are_replaced_by_copies_fail_the_write_or_get_it() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("echo one > mnt/work/one; sync mnt/work/one
        cp -a repo/work copy; rm -r repo/work; mv copy repo/work");
    let is_written = sandbox.run("dd of=mnt/work/two conv=fsync <<< two").status == 0;
    sandbox.sh(&format!("{CRASH}; revfs mount repo mnt; grep one mnt/work/one"));
    assert_eq!(sandbox.run("grep two mnt/work/two").status == 0, is_written);
}

#[test]
fn a_repository_that_is_made_read_only_resumes_once_it_is_writable() {
    let sandbox = Sandbox::new();
    let _disk = crate::support::disk::Disk::new(&sandbox, 64);
    sandbox.sh("revfs mount --init repo mnt; echo one > mnt/work/one; sync mnt/work/one
        lock() { find disk/repo -type d,f -exec chattr $1 {} +; }
        lock +i
        exits 1 dd of=mnt/work/two conv=fsync <<< two
        exits 1 revfs snapshot
        grep one mnt/work/one; revfs status; revfs log
        lock -i
        dd of=mnt/work/two conv=fsync <<< two; revfs snapshot
        grep one mnt/latest/one; grep two mnt/latest/two; revfs verify");
}

#[test]
fn root_follows_no_symlink_of_the_owner() {
    let names = "lock daemon.log format db/journal mirror/journal reserve/0 index/LOCK \
                 db/journal.new db/000001.blob work mirror/work damaged index.new";
    Sandbox::new().sh(&format!(
        "mkdir -p private/folder; echo secret > private/file
        state() {{ find private -printf '%p %s %m %U %C@\\n' | sort; }}
        before=$(state)
        for name in {names}; do
            for target in file folder absent; do
                rm -rf repo; revfs init repo; chown -R daemon: repo
                rm -rf repo/$name; ln -s $PWD/private/$target repo/$name
                exits 0,1,4 revfs mount repo mnt
                if test $status = 0; then
                    exits 0,1 tee mnt/work/file <<< edit
                    exits 0,1,4 revfs unmount mnt
                fi
                exits 0,1,4 revfs repair
                same \"$name $target $before\" \"$name $target $(state)\"
            done
        done"
    ));
}

#[test]
fn a_repository_on_a_detached_disk_is_not_taken_for_another_at_its_path() {
    Sandbox::new().sh("mkdir disk; mount -t tmpfs none disk; revfs init repo; cp -a repo untouched
        revfs mount --init disk$PWD/repo mnt; umount -l disk
        echo one > mnt/work/one; revfs -R mnt snapshot; grep one mnt/revs/1/one; revfs unmount mnt
        diff -r repo untouched");
}
