//! What is particular to `mount --fast`. The conformance, model and torture tests run on it too.

use std::fs;

use crate::sandbox::{Sandbox, count};
use crate::support::disk::Disk;
use crate::support::mounting::Mounting;

/// `hold PATH TEXT` writes to a file from a process that keeps it open, with no `close` in between.
/// `let_go TEXT` has that process write once more, and end.
const HOLDING: &str = r#"
    hold() {
        mkfifo ~/go
        background python3 -c 'import os, sys
file = os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
os.write(file, sys.argv[2].encode())
open(os.path.expanduser("~/held"), "w")
os.write(file, open(os.path.expanduser("~/go"), "rb").read())
os.close(file)' "$@"
        holder=$!
        eventually test -e ~/held
    }
    let_go() { printf %s "$1" > ~/go; finish $holder; rm ~/go ~/held; }"#;

fn mounted() -> Sandbox {
    let sandbox = Sandbox::new().with(HOLDING);
    Mounting::Fast.mount(&sandbox, "");
    sandbox
}

#[test]
fn it_shows_work_alone_and_says_what_it_is() {
    let sandbox = Sandbox::new();
    sandbox.transcript(
        "
        $ revfs mount --init -o fast repo mnt; mkdir mnt/src; revfs snapshot > /dev/null
        $ ls -A mnt mnt/.revfs
        mnt:
        src

        mnt/.revfs:
        $ revfs status | grep -o '(main.*'
        (main, fast)
        $ revfs status --json | jq .mounts[0].fast
        true
        $ revfs unmount mnt; revfs mount --fast --root work/src repo mnt; touch mnt/a; revfs unmount mnt > /dev/null
        $ revfs ls latest:src
        a
        ",
    );
    sandbox.refuses("revfs mount --fast --root latest repo mnt", 2, "shows only work/");
    sandbox.refuses("revfs mount --fast --read-only repo mnt", 2, "both fast and read-only");
    sandbox.refuses("revfs mount -o fast,norestart repo mnt", 2, "cannot have `norestart`");
    sandbox.sh("revfs mount repo mnt");
    sandbox.refuses("revfs mount -o remount,fast repo mnt", 2, "changes only");
}

/// Writes to files that it keeps open or mapped, and checks each snapshot. Its argument is a command
/// to run once they are open. It starts no process then, since a child's exit would flush them.
const WRITING_AND_SNAPSHOTS: &str = r#"
import mmap, os, subprocess, sys, threading
shell = subprocess.Popen(["bash", "-e"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
def run(command):
    print(command, "> /dev/null; echo done", file=shell.stdin, flush=True)
    assert shell.stdout.readline() == "done\n"

SIZE = 100_000
files = [os.open(f"mnt/work/{number}", os.O_RDWR | os.O_CREAT) for number in range(100)]
os.ftruncate(files[1], SIZE)
mapping = mmap.mmap(files[1], SIZE)
os.fchmod(files[2], 0)
PAGES = range(0, 8 << 20, 8192)
scattered = os.open("mnt/work/scattered", os.O_RDWR | os.O_CREAT)
run(sys.argv[1])

# While a file is being cut, the kernel holds its writes back.
def cut():
    while True:
        os.ftruncate(files[0], 2 * SIZE)
threading.Thread(target=cut, daemon=True).start()

was_cached = False
for turn in range(1, 5):
    data = bytes([turn]) * SIZE
    for file in files[:1] + files[2:]:
        os.pwrite(file, data, 0)
    mapping[:] = data
    # Each page takes a request of its own, so these are still queued when `syncfs` returns.
    for page in PAGES:
        os.pwrite(scattered, data[:1], page)
    was_cached |= open("history/work/99", "rb").read() != data
    run("revfs snapshot")
    for number in range(len(files)):
        assert open(f"history/latest/{number}", "rb").read(SIZE) == data, (turn, number)
    assert open("history/latest/scattered", "rb").read()[::8192] == data[:len(PAGES)], turn
assert was_cached
"#;

#[test]
fn a_snapshot_has_every_write_that_had_returned_wherever_the_mount_is() {
    let crash = "kill -9 $(revfs status --json | jq .daemon_pid); ls history/work";
    for meanwhile in ["true", "mv mnt moved", "umount -l mnt/work", crash] {
        let sandbox = mounted();
        fs::write(sandbox.path("write.py"), WRITING_AND_SNAPSHOTS).unwrap();
        let output = sandbox.command("python3").args(["write.py", meanwhile]).output().unwrap();
        assert!(
            output.status.success(),
            "{meanwhile}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
}

/// Each line of `committed` is written once its transaction has been. The table has the last 500 of them.
#[test]
fn a_database_in_a_snapshot_is_whole_and_has_all_that_had_committed() {
    for journal in ["wal", "delete"] {
        let sandbox = mounted();
        sandbox.sh(&format!(
            r#"
            sqlite3 mnt/work/db 'pragma journal_mode={journal}; create table t(n, s); create index i on t(s)'
            insert() {{
                python3 -c 'import os, sqlite3
database = sqlite3.connect("mnt/work/db", isolation_level=None)
database.execute("pragma synchronous=full")
number = 0
while not os.path.exists("stop"):
    number += 1
    database.execute("begin")
    database.execute("insert into t values (?1, randomblob(5000)), (-?1, randomblob(50))", [number])
    database.execute("delete from t where abs(n) = ?1 - 500", [number])
    database.execute("commit")
    print(number, flush=True)' > committed
            }}
            background insert; inserter=$!
            eventually test -s committed
            for round in $(seq {rounds}); do
                before=$(wc -l < committed)
                revfs snapshot; rm -rf copy; mkdir copy; cp history/latest/* copy
                same "$(sqlite3 copy/db 'pragma integrity_check')" ok
                same "$(sqlite3 copy/db "select max(n) >= $before, count(*) - 2 * min(max(n), 500), total(n) from t")" '1|0|0.0'
            done
            touch stop; finish $inserter; after=$(wc -l < committed); test $after -gt $before"#,
            rounds = count("DATABASES", 6),
        ));
    }
}

#[test]
fn cached_writes_outlive_a_crash_and_a_restart() {
    mounted().transcript(
        "
        $ hold mnt/work/file one; kill -9 $(revfs status --json | jq .daemon_pid); let_go two
        $ hold mnt/work/file three; revfs restart > /dev/null; let_go four
        $ revfs snapshot > /dev/null; cat history/latest/file
        onetwothreefour (no-eol)
        ",
    );
}

#[test]
fn what_stat_has_shown_is_what_the_next_mount_shows() {
    let sandbox =
        mounted().with("describe() { find mnt/work -type f -printf '%p %s %T@ %C@\\n' | sort; }");
    sandbox.sh(
        "cd mnt/work; seq 1000 > written; cp written copied; cp -p written kept; : > empty
         fallocate -l 9999 grown; seq 9 > cut; truncate -s 3 cut; python3 -c 'import os; os.truncate(\"cut\", 3)'
         seq 5 > old; mv old renamed; ln renamed linked; chmod 600 linked; setfattr -n user.a -v b written
         cp /bin/true program; setcap cap_net_raw=ep program; echo > unlinked; ln unlinked stays; rm unlinked",
    );
    let shown = sandbox.sh("describe");
    Mounting::Fast.unmount(&sandbox, "revfs unmount");
    sandbox.sh("revfs mount --fast repo mnt/work; getcap mnt/work/program | grep net_raw");
    assert_eq!(sandbox.sh("describe"), shown);
}

#[test]
fn tools_that_skip_holes_copy_what_is_only_in_the_cache() {
    mounted().transcript(
        "
        $ hold mnt/work/file cached; tar --sparse -cf - -C mnt/work file | tar -xOf -; let_go ''
        cached (no-eol)
        $ hold mnt/work/other cached; cp --sparse=always mnt/work/other copy; cat copy; let_go ''
        cached (no-eol)
        ",
    );
}

#[test]
fn a_full_disk_stops_the_writer_and_loses_nothing_that_was_cached() {
    let sandbox = Sandbox::new();
    let _disk = Disk::new(&sandbox, 64);
    Mounting::Fast.mount(&sandbox, "");
    let no_space = "No space left on device";
    sandbox.sh("head -c 2M /dev/urandom > data; : > mnt/work/file; fallocate -l 20M disk/spare");
    sandbox.refuses("cat /dev/zero > mnt/work/endless", 1, no_space);
    sandbox.sh("rm mnt/work/endless; exits 1 dd if=/dev/zero of=disk/filler bs=64k");
    sandbox.refuses("dd if=data of=mnt/work/file bs=2M conv=notrunc", 1, no_space);
    sandbox.refuses("sync mnt/work/file", 1, no_space);
    sandbox.refuses("revfs snapshot", 1, "cached writes are waiting in memory");
    sandbox.sh("revfs status | grep 'of cached writes wait in memory'; cmp data history/work/file");
    sandbox.refuses("revfs unmount mnt/work", 1, "cached writes wait in memory");
    sandbox.sh("rm disk/filler disk/spare; echo more | tee -a data >> mnt/work/file");
    sandbox.sh("revfs snapshot; cmp data history/latest/file; revfs verify");
}

#[test]
fn a_file_that_is_written_to_after_it_was_replaced_comes_back_beside_the_new_one() {
    let sandbox = mounted();
    sandbox.sh("mkdir mnt/work/d source; printf one > mnt/work/d/log; revfs snapshot");
    sandbox.transcript(
        "
        $ hold mnt/work/d/log two; revfs snapshot > /dev/null
        $ exits 1 revfs snapshot --from source --allow-empty 2>&1 | grep -o 'work/d/log .*'
        work/d/log of main is open for writing
        $ revfs restore 1 2>&1 | grep -o 'd/log was.*'; ls mnt/work/d
        d/log was open for writing and has been replaced; if it is written to, the old file comes back as log.replaced
        log
        $ let_go three; revfs snapshot > /dev/null; grep -r . history/latest/ | sort
        history/latest/d/log.replaced:onetwothree
        history/latest/d/log:one
        $ hold mnt/work/d/log.replaced four; rm mnt/work/d/log.replaced; let_go five; ls mnt/work/d
        log
        ",
    );
}

#[test]
fn no_append_is_lost_to_restores_that_race_with_it() {
    mounted().sh(r#"cd mnt/work; : > log; revfs snapshot
        append() { for n in $(seq 400); do echo $n >> log; done; touch ~/done; }
        background append; appender=$!
        until test -e ~/done; do exits 0,1 revfs restore 1 -- log; done
        finish $appender; revfs snapshot
        cat ~/history/revs/*/log* | sort -nu | cmp - <(seq 400)"#);
}

#[test]
fn forks_and_tries_can_be_fast_and_those_of_a_fast_mount_are() {
    Sandbox::mounted().with("fast() { revfs status --json | jq -c '[.mounts[].fast]'; }").transcript(
        "
        $ cd mnt/work; mkdir src; echo old > src/a; revfs fork --fast quick ~/quick; cat ~/quick/src/a; fast
        old
        [false,true]
        $ cd src; revfs run --try --fast -- sed -i s/old/new/ a 2> ~/said; cat a; cat ../../revs/$(tail -1 ~/said | cut -d' ' -f1)/src/a
        old
        new
        $ cd ~/quick; revfs run --try -- revfs status 2> /dev/null | grep -c ', fast)'
        2
        ",
    );
}

#[test]
fn a_hard_link_that_is_replaced_is_said_to_come_back_where_it_does() {
    mounted().sh(r#"revfs snapshot --allow-empty; cd mnt/work; hold g one; ln g h
        revfs restore 1 2> ~/said; let_go two
        same "$(sed -n 's/.*comes back as //p' ~/said)" "$(ls)"; same "$(cat ./*)" onetwo"#);
}

#[test]
fn a_purged_file_does_not_come_back() {
    mounted().sh(
        "cd mnt/work; hold log secret; revfs snapshot; revfs purge log 2>&1 | grep 'will be lost'
        revfs restart; let_go more; revfs snapshot; exits 1 revfs grep secret",
    );
}

#[test]
fn a_daemon_that_is_told_to_stop_keeps_each_write_that_succeeds() {
    let sandbox = mounted();
    sandbox.sh(r#"background python3 -c 'import itertools, os, time
file = os.open("mnt/work/log", os.O_WRONLY | os.O_CREAT)
for count in itertools.count():
    try:
        os.write(file, b"x")
    except OSError:
        break
    assert count < 50_000
    time.sleep(0.001)
print(count, file=open("count", "w"))'
        writer=$!; eventually test -s mnt/work/log; pid=$(revfs status --json | jq .daemon_pid)
        kill $pid; finish $writer; eventually test ! -e /proc/$pid/fd/0
        same "$(revfs cat latest:log | wc -c)" "$(cat count)""#);
}

#[test]
fn a_busy_mount_is_refused_once() {
    mounted().sh("hold mnt/work/file one; exits 1 revfs unmount mnt/work 2> said; let_go two
        same $(grep -o 'in use by' said | wc -l) 1");
}
