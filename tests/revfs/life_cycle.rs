//! How mounts begin and end, and bad input to both.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::net::UnixListener;

use crate::sandbox::Sandbox;

/// Shell functions. `holding` keeps `work/` busy until the script ends or kills `$holder`.
const PRELUDE: &str = "
    daemon() { revfs status --json | jq .daemon_pid; }
    await() { until eval \"$1\"; do sleep 0.01; done; }
    holding() {
        (cd mnt/work; exec sleep 100) & holder=$!
        trap 'kill $holder 2>/dev/null || true' EXIT
        await 'grep -q sleep /proc/$holder/comm'
    }
";

#[test]
fn edits_become_a_commit_however_the_mount_ends() {
    let sandbox = Sandbox::new();
    sandbox.sh("revfs init repo");
    let by_signal = |signal| format!("pid=$(daemon); kill -{signal} $pid; flock repo/lock true");
    let endings = [
        "revfs unmount mnt".into(),
        "umount mnt".into(),
        "fusermount3 -u mnt".into(),
        "umount -l mnt".into(),
        by_signal("TERM"),
        by_signal("HUP"),
        format!("holding; {}", by_signal("TERM")),
    ];
    for (number, ending) in (1..).zip(endings) {
        // The command that follows at once must wait for the commit, and see it.
        let seen = sandbox.sh(&format!(
            "{PRELUDE}
             revfs mount repo mnt
             head -c 2M /dev/urandom > mnt/work/file
             {ending}
             revfs status --json | jq -c '[.head.number, .changes]'
             ls -A mnt"
        ));
        assert_eq!(seen, format!("[{number},[]]\n"), "{ending}");
    }
}

#[test]
fn ctrl_c_on_a_busy_mount_commits_and_frees_the_mount_point() {
    let sandbox = Sandbox::new();
    // The second time, the mount joins a daemon that is there already.
    for (number, before) in [(1, "revfs init repo"), (2, "revfs mount --read-only repo other")] {
        sandbox.sh(&format!(
            "{PRELUDE}
             {before}
             env --default-signal=INT revfs mount --foreground repo mnt & front=$!
             await 'test -d mnt/work'
             echo {number} > mnt/work/file
             holding
             kill -INT $front
             wait $front || test {number} = 2
             await '! mountpoint -q mnt && revfs show {number} > /dev/null'
             revfs mount --read-only repo mnt
             grep -q {number} mnt/revs/{number}/file
             revfs unmount mnt"
        ));
    }
}

#[test]
fn a_busy_mount_names_its_users_and_can_be_left_lazily() {
    let sandbox = Sandbox::mounted();
    sandbox.refuses(&format!("{PRELUDE} holding; revfs unmount mnt"), 1, "in use by sleep (pid ");
    sandbox.sh(&format!(
        "{PRELUDE}
         exec 3> mnt/work/file
         echo before >&3
         revfs unmount --lazy mnt
         test ! -e mnt/work
         echo after >&3
         exec 3>&-
         await 'revfs show 2 > /dev/null'
         revfs mount repo mnt"
    ));
    assert_eq!(sandbox.sh("cat mnt/revs/{1,2}/file"), "before\nbefore\nafter\n");
}

#[test]
fn a_dead_mount_fails_until_a_mount_or_unmount_clears_it() {
    let sandbox = Sandbox::mounted();
    for (word, clear) in [("one", "revfs mount repo mnt"), ("two", "revfs unmount mnt")] {
        sandbox.sh(&format!("echo {word} > mnt/work/file"));
        sandbox.daemon().kill();
        sandbox.refuses("flock repo/lock ls mnt/work/new", 2, "not connected");
        sandbox.sh("revfs -R mnt status | grep 'added.*file'");
        sandbox.sh(clear);
    }
    assert_eq!(sandbox.sh("ls -A mnt; revfs mount repo mnt; cat mnt/revs/1/file"), "two\n");
}

#[test]
fn of_racing_mounts_exactly_one_wins() {
    let races = [
        ("--init repo mnt", "--init repo mnt"),
        ("repo mnt", "repo mnt"),
        ("repo mnt", "repo mnt2"),
        ("repo mnt", "repo2 mnt"),
    ];
    let sandbox = Sandbox::new();
    sandbox.sh("revfs init repo2");
    for (first, second) in races.into_iter().cycle().take(12) {
        let outcome = sandbox.sh(&format!(
            "case '{first}' in --init*) rm -rf repo; esac
             revfs mount {first} & a=$!
             revfs mount {second} & b=$!
             wins=0
             for pid in $a $b; do wait $pid && wins=$((wins + 1)); done
             points=$(findmnt -rno TARGET -t fuse.revfs | grep $PWD)
             echo $wins $(wc -l <<< $points)
             touch $points/work/file
             revfs unmount $points
             rmdir $points"
        ));
        assert_eq!(outcome, "1 1\n", "{first} against {second}");
    }
}

#[test]
fn a_mount_is_ready_when_the_command_returns() {
    let sandbox = Sandbox::mounted();
    let seen = sandbox.sh("echo ready > mnt/work/file; umount mnt
         for n in {1..100}; do revfs mount repo mnt && cat mnt/latest/file; umount mnt; done");
    assert_eq!(seen, "ready\n".repeat(100));
}

#[test]
fn a_failed_timed_snapshot_shows_and_keeps_the_edits() {
    let sandbox = Sandbox::new();
    sandbox.sh(&format!(
        "{PRELUDE}
         revfs mount --init --snapshot-every 50ms repo mnt
         echo '[z-a]' > mnt/work/.revfsignore
         echo kept > mnt/work/file
         await 'grep -q \"failed.*revfsignore, line 1\" repo/daemon.log'
         await '(revfs status || true) 2>&1 | grep \"snapshot at .* failed.*revfsignore\"'
         rm mnt/work/.revfsignore
         await 'grep -qs kept mnt/latest/file && ! revfs status | grep failed'
         revfs status | grep -F $PWD/repo/daemon.log"
    ));
}

#[test]
fn bad_input_gets_a_hint_and_changes_nothing() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("mkdir plain full; touch full/file file; ln -s repo link
         revfs init newer; sed -i 's/^revfs 1/revfs 99/' newer/format
         revfs init idle; ln -s idle idle-link");
    let listing = "find . -path ./mnt -prune -o -path ./repo -prune -o -printf '%p %s\\n' | sort";
    let before = sandbox.sh(listing);
    for (command, complaint) in [
        ("mount plain new", "plain is not a repository"),
        ("mount missing new", "missing is not a repository"),
        ("mount file new", "file is not a repository"),
        ("-R plain status", "plain is not a repository"),
        ("mount --init full new", "not empty"),
        ("mount newer new", "it has format 99"),
        ("-R newer snapshot", "it has format 99"),
        ("mount idle full", "not empty"),
        ("mount --init fresh full", "not empty"),
        ("mount idle file", "directory"),
        ("mount idle idle", "overlaps"),
        ("mount idle idle/inside", "overlaps"),
        ("mount idle .", "overlaps"),
        ("mount idle idle-link/inside", "overlaps"),
        ("mount idle-link idle", "overlaps"),
        ("mount --init new/fresh new", "overlaps"),
        ("mount idle mnt/work/inside", "inside the mount"),
        ("mount idle mnt", "already mounted"),
        ("mount link new", "already mounted for writing"),
        ("mount --branch none repo new", "no branch none"),
        ("unmount plain", "not the top of a revfs mount"),
        ("unmount mnt/work", "not the top of a revfs mount"),
        ("show 7", "7"),
        ("show nonesuch", "nonesuch"),
    ] {
        sandbox.refuses(&format!("revfs {command}"), 1, complaint);
        sandbox.refuses(&format!("revfs {command}"), 1, "\nhint: ");
        assert_eq!(sandbox.sh(listing), before, "{command}");
    }
    let without_fuse =
        "mount -t tmpfs none /dev; revfs mount --init fresh new || { umount /dev; false; }";
    sandbox.refuses(without_fuse, 1, "hint: load the driver");
    assert_eq!(sandbox.sh(listing), before);
}

#[test]
fn a_daemon_of_another_version_is_explained() {
    let sandbox = Sandbox::new();
    sandbox.sh("revfs init repo");
    let lock = File::open(sandbox.path("repo/lock")).unwrap();
    lock.lock().unwrap();
    let listener = UnixListener::bind(sandbox.path("repo/control.sock")).unwrap();
    let daemon = std::thread::spawn(move || {
        let greeting = b"{\"Ok\":{\"protocol\":99,\"version\":\"9.0.0\",\"pid\":1234,\"new\":1}}\0";
        let frame = [&(greeting.len() as u32).to_le_bytes()[..], greeting].concat();
        listener.accept().unwrap().0.write_all(&frame).unwrap();
    });
    sandbox.refuses("revfs snapshot", 1, "(pid 1234)\nhint: the daemon is revfs 9.0.0");
    daemon.join().unwrap();
    fs::remove_file(sandbox.path("repo/control.sock")).unwrap();
}
