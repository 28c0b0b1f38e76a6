//! Mounts that outlive their daemon, `revfs restart`, and what happens when that cannot be.

use std::fs;

use crate::sandbox::Sandbox;

/// `crash` returns once the daemon is gone.
const FUNCTIONS: &str = r#"
    field() { revfs status --json | jq -c "$1"; }
    crash() { local pid; pid=$(field .daemon_pid); kill -9 $pid; eventually test ! -e /proc/$pid/fd/0; }
    leads_to() { same "$(readlink /proc/$(field .daemon_pid)/exe)" "$1"; }"#;

/// Holds one of everything, and has the daemon replaced by its arguments between two uses of each.
const HOLDER: &str = r#"
import fcntl, mmap, os, subprocess, sys
top = os.getcwd()
old = open("mnt/revs/1/stored", "rb", buffering=0)
patch = open("mnt/changes/1/patch", "rb", buffering=0)
os.makedirs("mnt/work/here/many")
os.chdir("mnt/work/here")
for n in range(2000):
    open(f"many/{n}", "w").close()
listing = os.scandir("many")
listed = [next(listing).name for _ in range(10)]
for name in listed[:5]:
    os.unlink(f"many/{name}")
unnamed = open("unnamed", "w+b", buffering=0)
unnamed.write(b"one ")
os.unlink("unnamed")
removed = open("../stored", "rb", buffering=0)
os.unlink("../stored")
mapped = open("mapped", "w+b", buffering=0)
mapped.truncate(8192)
memory = mmap.mmap(mapped.fileno(), 8192)
memory[:3] = b"one"
fcntl.flock(mapped, fcntl.LOCK_EX)
start = patch.read(10)
before = os.stat("mapped").st_ino, os.stat(".").st_ino, os.fstat(old.fileno()).st_ino

for _ in range(2):
    subprocess.run(sys.argv[1:], cwd=top, check=True)
    subprocess.run(["revfs", "snapshot"], cwd=top, check=True)
    subprocess.run(["revfs", "compact"], cwd=top, check=True)
for file in old, unnamed, removed, patch:
    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

assert old.read() == removed.read() == b"stored\n"
assert start + patch.read() == open(f"{top}/mnt/changes/1/patch", "rb").read()
unnamed.write(b"two")
assert os.pread(unnamed.fileno(), 99, 0) == b"one two"
assert sorted(listed + [entry.name for entry in listing], key=int) == [str(n) for n in range(2000)]
assert subprocess.run(["flock", "-n", "mapped", "true"]).returncode == 1
assert before == (os.stat("mapped").st_ino, os.stat(".").st_ino, os.fstat(old.fileno()).st_ino)
memory[4096:4099] = b"two"
subprocess.run(["revfs", "snapshot"], cwd=top, check=True)
assert open(f"{top}/mnt/latest/here/mapped", "rb").read().replace(b"\0", b"") == b"onetwo"
"#;

/// Kills the daemon while it tells the kernel of names, in a directory where others look names up.
const KILLER: &str = r#"
import glob, itertools, os, sys, threading, time
def look_up(thread):
    for n in itertools.count():
        try: os.stat(f"mnt/work/absent{thread}-{n}")
        except FileNotFoundError: pass
        except OSError as error: return print(error.strerror, flush=True)
def is_notifying():
    return any("inval_entry" in open(path).read() for path in glob.glob(f"/proc/{sys.argv[1]}/task/*/wchan") if os.path.exists(path))
threads = [threading.Thread(target=look_up, args=[n], daemon=True) for n in range(3)]
for thread in threads: thread.start()
while True:
    try:
        if is_notifying(): break
    except OSError: pass
open("stop", "w").close()
os.kill(int(sys.argv[1]), 9)
for thread in threads: thread.join(0.5)
"#;

fn mounted() -> Sandbox {
    Sandbox::mounted().with(FUNCTIONS)
}

#[test]
fn all_that_a_program_holds_outlasts_a_crash_and_a_restart() {
    for replace in ["./crash", "revfs restart"] {
        let sandbox = mounted();
        fs::write(sandbox.path("holder.py"), HOLDER).unwrap();
        fs::write(
            sandbox.path("crash"),
            format!("#!/bin/bash\neventually() {{ until \"$@\"; do :; done; }}{FUNCTIONS}\ncrash"),
        )
        .unwrap();
        sandbox.sh(&format!(
            "chmod +x crash; echo stored > mnt/work/stored; revfs snapshot
            python3 holder.py {replace}
            revfs unmount mnt; revfs verify"
        ));
    }
}

#[test]
fn a_successor_keeps_the_options_and_status_counts_the_daemons() {
    let sandbox = Sandbox::new().with(FUNCTIONS);
    sandbox.transcript(
        "
        $ REVFS_AUTHOR='First <f@example.org>' revfs mount --init repo mnt -o root=work,uid=7,snapshot-every=100ms
        $ echo one > mnt/file; eventually test -d mnt/.revfs/revs/1
        $ revfs branch other; revfs mount --read-only --root latest repo ro; revfs -R mnt switch other > /dev/null
        $ mv repo moved; export REVFS_REPO=moved
        $ crash; crash; revfs restart
        Daemon …
        $ field '[.restarts, .crashes, [.mounts[] | .branch, .read_only, .outlives_daemon]]'
        [1,2,[\"other\",false,true,\"other\",true,true]]
        $ revfs status | grep Restarts
          Restarts: 1 on request, 2 after a crash
        $ cat /proc/$(field .daemon_pid)/comm ro/file; stat -c %u mnt/file
        revfs
        one
        7
        $ echo two > mnt/file; eventually test -d mnt/.revfs/revs/2
        $ revfs show 2 | grep -c First
        1
        ",
    );
}

#[test]
fn restart_runs_the_new_program_and_goes_back_if_that_fails() {
    let sandbox = mounted();
    sandbox.sh(
        "echo kept > mnt/work/file; cp $(command -v revfs) new; ./new restart; leads_to $PWD/new",
    );
    // An upgrade replaces the file, and the keeper goes on with the program that it has.
    sandbox.sh("rm new; crash; leads_to \"$PWD/new (deleted)\"");
    for broken in ["/bin/false", "/etc/passwd"] {
        sandbox.refuses(
            &format!("revfs restart --program {broken}"),
            1,
            "the new daemon did not start",
        );
    }
    sandbox.transcript(
        r#"
        $ leads_to "$PWD/new (deleted)"; field '[.restarts, .crashes]'
        [1,1]
        $ cat mnt/work/file
        kept
        "#,
    );
    sandbox.refuses(
        "cp $(command -v revfs) mnt/work; mnt/work/revfs restart",
        1,
        "copy it out of the mount",
    );
    sandbox.refuses("revfs unmount mnt; revfs restart", 1, "no live mount");
}

#[test]
fn restart_waits_for_a_command_unless_it_is_forced() {
    mounted().sh("
        mkfifo stream; import() { exec revfs import - < stream 2> said; }
        background import; importing=$!; exec 3> stream; sleep 0.3
        cp $(command -v revfs) other; restart() { exec ./other restart 2> waiting 3>&-; }; background restart; restarting=$!
        eventually grep -qs 'waiting for other commands' waiting
        revfs restart --force; finish $importing 1; grep 'stopped before' said
        finish $restarting 1; grep 'came at the same time' waiting");
}

#[test]
fn mounts_in_the_foreground_and_the_web_view_follow_the_daemon() {
    let sandbox = Sandbox::new().with(FUNCTIONS);
    sandbox.sh(r#"
        background revfs mount --init --foreground repo mnt; first=$!; eventually test -d mnt/work
        background revfs mount --read-only --foreground repo ro; second=$!; eventually test -d ro/work
        serve() { exec revfs serve --listen 0 > urls; }; background serve; web=$!; eventually test -s urls
        same $(field .keeper_pid) $first; sleep 0.2
        crash; eventually awk 'END { exit NR < 2 }' urls
        revfs restart; eventually awk 'END { exit NR < 3 }' urls
        curl -fs $(tail -1 urls) > /dev/null; kill $web; finish $web 143
        echo edit > mnt/work/file; grep edit ro/work/file
        kill $second; finish $second 143; eventually test ! -e ro/work
        crash; kill $first; finish $first; exits 32 mountpoint -q mnt; revfs show 1"#);
}

#[test]
fn killing_the_process_in_the_foreground_ends_everything_and_status_says_so() {
    let sandbox = Sandbox::new().with(FUNCTIONS);
    sandbox.transcript(
        "
        $ background revfs mount --init --foreground repo mnt; eventually test -d mnt/work; echo edit > mnt/work/file
        $ kill -9 $!; finish $! 137; flock repo/lock true
        $ until test $status = 2; do exits 0,2 ls mnt/work > /dev/null 2>&1; done
        $ revfs -R mnt status | sed s,$PWD/,,
        On branch main, with no revision yet
        The mount at mnt is dead: …
        Pending edits:
          added    file
        $ field '[.daemon_pid, .mounts, (.dead_mounts | length)]'
        [null,[],1]
        ",
    );
}

#[test]
fn a_daemon_whose_keeper_was_killed_carries_on_and_says_so() {
    let sandbox = mounted();
    sandbox.sh("kill -9 $(field .keeper_pid); echo edit > mnt/work/file");
    sandbox.eventually("revfs status | grep 'Its keeper has died'");
    sandbox.refuses("revfs restart", 1, "has died");
    sandbox.sh("revfs unmount mnt; flock -n repo/lock true; revfs show 1");
}

#[test]
fn the_keeper_gives_up_on_daemons_that_cannot_start_and_nothing_hangs() {
    let sandbox = mounted();
    sandbox.sh(
        "echo edit > mnt/work/file; cp -a repo/format .; sed -i 's/^revfs 2/revfs 99/' repo/format",
    );
    let daemon = sandbox.sh("pgrep -f \"^revfs daemon $PWD/repo\"");
    sandbox.refuses(&format!("kill -9 {daemon} ls mnt/work/new"), 2, "not connected");
    sandbox.sh("flock repo/lock true; eventually grep 'one daemon after another has failed.*format 99' repo/daemon.log
        cp format repo; revfs mount repo mnt; grep edit mnt/work/file");
}

#[test]
fn a_kill_during_a_restore_leaves_no_thread_waiting_whether_or_not_the_mount_lasts() {
    for (options, last) in [
        ("rw", "revfs restore 2; ls mnt/work | wc -l | grep -x 3001"),
        ("norestart", "exits 2 ls mnt/work"),
    ] {
        let sandbox = Sandbox::new().with(FUNCTIONS);
        fs::write(sandbox.path("killer.py"), KILLER).unwrap();
        let errors = sandbox.sh(&format!(
            "revfs mount --init repo mnt -o {options}; : > mnt/work/keep; revfs snapshot > /dev/null
            seq -f mnt/work/%g 3000 | xargs touch; revfs snapshot > /dev/null; pid=$(field .daemon_pid)
            restore() {{ until test -e stop; do exits 0,1 revfs restore 2; exits 0,1 revfs restore 1; done > /dev/null; }}
            background restore; python3 killer.py $pid; finish $!
            eventually test ! -e /proc/$pid; revfs status > /dev/null; {{ {last}; }} > /dev/null"
        ));
        assert_eq!(errors.lines().count(), if options == "rw" { 0 } else { 3 }, "{errors}");
    }
}

#[test]
fn a_mount_that_cannot_last_ends_with_its_daemon_and_the_others_go_on() {
    let sandbox = mounted();
    sandbox.sh("revfs mount --read-only -o norestart repo ro; revfs status | grep 'It ends with its daemon'");
    sandbox.refuses("revfs restart", 1, "cannot outlive its daemon");
    sandbox.refuses("crash; echo edit > mnt/work/file; ls ro/work", 2, "not connected");
    sandbox.sh("revfs status | grep 'ro is dead'; revfs unmount ro; revfs restart");
}

#[test]
fn a_mount_is_taken_over_when_its_root_is_forgotten_or_its_disk_detached() {
    Sandbox::new().sh(r#"
        mkdir disk; mount -t tmpfs none disk; export REVFS_REPO=disk/repo; revfs init disk/repo
        for n in 1 2 3; do echo $n | revfs snapshot --stdin f; done
        revfs mount disk/repo mnt --root changes/2; revfs forget 2
        exec 3>> mnt/.revfs/work/f; revfs restart; echo more >&3
        daemon=$(revfs status --json | jq .daemon_pid); umount -l disk; kill -9 $daemon
        echo most >&3; exec 3>&-; same "$(xargs < mnt/.revfs/work/f)" '3 more most'; umount mnt
        "#);
}

#[test]
fn a_daemon_that_dies_while_it_writes_into_its_own_mount_is_replaced() {
    for option in ["--fast", "--root work"] {
        Sandbox::new().with(FUNCTIONS).sh(&format!(
            r#"revfs mount --init {option} repo mnt; head -c 60M /dev/urandom > mnt/big; revfs snapshot
            pid=$(field .daemon_pid)
            python3 -c 'import glob, os, subprocess, sys
def is_half_written():
    try:
        return any(os.path.getsize(file) for file in glob.glob("mnt/.revfs-*"))
    except FileNotFoundError:
        return False
while True:
    bundler = subprocess.Popen(["revfs", "bundle", "create", "mnt/bundle"])
    while bundler.poll() is None:
        if is_half_written():
            os.kill(int(sys.argv[1]), 9)
            bundler.wait()
            sys.exit()
    assert bundler.returncode == 0' $pid
            eventually test ! -e /proc/$pid/fd/0
            revfs bundle create mnt/bundle; revfs bundle apply mnt/bundle; revfs catalog export mnt/catalog
            revfs snapshot --branch piped --stdin big < mnt/big; revfs cat piped:big | cmp - mnt/big"#
        ));
    }
}
