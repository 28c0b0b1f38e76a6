//! How mounts begin and end, and bad input to both.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::net::UnixListener;

use crate::sandbox::Sandbox;

/// `hold` keeps `work/` busy until `release`.
const FUNCTIONS: &str = "
    daemon() { revfs status --json | jq .daemon_pid; }
    sleep_in_work() { cd mnt/work; exec sleep 100; }
    holders=()
    hold() { background sleep_in_work; holders+=($!); eventually grep -q sleep /proc/$!/comm; }
    release() { for pid in ${holders[@]}; do kill $pid; finish $pid 143; done; }
";

#[test]
fn edits_become_a_commit_however_the_mount_ends() {
    let sandbox = Sandbox::new().with(FUNCTIONS);
    sandbox.sh("revfs init repo");
    let by_signal = |signal| format!("pid=$(daemon); kill -{signal} $pid; flock repo/lock true");
    let endings = [
        "revfs unmount mnt".into(),
        "umount mnt".into(),
        "fusermount3 -u mnt".into(),
        "umount -l mnt".into(),
        by_signal("TERM"),
        by_signal("HUP"),
        format!("hold; {}", by_signal("TERM")),
    ];
    for (number, ending) in (1..).zip(endings) {
        // The command that follows at once must wait for the commit, and see it.
        println!("{ending}");
        sandbox.transcript(&format!(
            "
            $ revfs mount repo mnt
            $ head -c 2M /dev/urandom > mnt/work/file
            $ {ending}
            $ revfs status --json | jq -c '[.head.number, .changes]'
            [{number},[]]
            $ ls -A mnt
            $ release
            "
        ));
    }
}

#[test]
fn ctrl_c_on_a_busy_mount_commits_and_frees_the_mount_point() {
    let sandbox = Sandbox::new().with(FUNCTIONS);
    // The second time, the mount joins a daemon that is there already.
    for (number, before, statuses) in
        [(1, "revfs init repo", "0"), (2, "revfs mount --read-only repo other", "0,130")]
    {
        sandbox.sh(&format!(
            "
            {before}
            background env --default-signal=INT revfs mount --foreground repo mnt; front=$!
            eventually test -d mnt/work
            echo {number} > mnt/work/file
            hold
            kill -INT $front
            finish $front {statuses}
            until test $status = 32; do exits 0,1,32 mountpoint -q mnt; sleep 0.01; done
            eventually revfs show {number}
            revfs mount --read-only repo mnt
            grep -q {number} mnt/revs/{number}/file
            revfs unmount mnt
            release
            "
        ));
    }
}

#[test]
fn a_busy_mount_names_its_users_and_can_be_left_lazily() {
    let sandbox = Sandbox::mounted().with(FUNCTIONS);
    let said = sandbox.sh("hold; exits 1 revfs unmount mnt 2>&1 > /dev/null; release");
    assert!(said.contains("in use by sleep (pid "), "{said}");
    sandbox.transcript(
        "
        $ exec 3> mnt/work/file; echo before >&3
        $ revfs unmount --lazy mnt; test ! -e mnt/work
        $ echo after >&3; exec 3>&-
        $ eventually revfs show 2 > /dev/null
        $ revfs mount repo mnt
        $ cat mnt/revs/1/file
        before
        $ cat mnt/revs/2/file
        before
        after
        ",
    );
}

#[test]
fn a_dead_mount_fails_until_a_mount_or_unmount_clears_it() {
    let sandbox = Sandbox::mounted();
    for (word, clear) in [("one", "revfs mount repo mnt"), ("two", "revfs unmount mnt")] {
        sandbox.sh(&format!("echo {word} > mnt/work/file"));
        sandbox.daemon().kill_with_keeper();
        sandbox.refuses("flock repo/lock ls mnt/work/new", 2, "not connected");
        sandbox.sh("revfs -R mnt status | grep 'added.*file'");
        sandbox.sh(clear);
    }
    sandbox.transcript(
        "
        $ ls -A mnt
        $ revfs mount repo mnt
        $ cat mnt/revs/1/file
        two
        ",
    );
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
        println!("{first} against {second}");
        if first.starts_with("--init") {
            sandbox.sh("rm -rf repo");
        }
        sandbox.transcript(&format!(
            "
            $ background revfs mount {first}; a=$!; background revfs mount {second}; b=$!
            $ for pid in $a $b; do finish $pid 0,1; echo $status; done > statuses
            $ grep -cx 0 statuses
            1
            $ points=$(findmnt -rno TARGET -t fuse.revfs | grep $PWD)
            $ wc -l <<< $points
            1
            $ touch $points/work/file; revfs unmount $points; rmdir $points
            "
        ));
    }
}

#[test]
fn a_mount_is_ready_when_the_command_returns() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("echo ready > mnt/work/file; umount mnt");
    let round = "$ revfs mount repo mnt; cat mnt/latest/file; umount mnt\nready\n";
    sandbox.transcript(&round.repeat(100));
}

#[test]
fn a_failed_timed_snapshot_shows_and_keeps_the_edits() {
    let sandbox = Sandbox::new();
    sandbox.sh("revfs mount --init --snapshot-every 50ms repo mnt
        echo '[z-a]' > mnt/work/.revfsignore
        echo kept > mnt/work/file
        eventually grep -q 'failed.*revfsignore, line 1' repo/daemon.log");
    sandbox.eventually("exits 0,1 revfs status 2>&1 | grep 'snapshot at .* failed.*revfsignore'");
    sandbox.sh("rm mnt/work/.revfsignore; eventually grep -qs kept mnt/latest/file");
    sandbox.eventually("revfs status | awk '/failed/ { exit 1 }'");
    sandbox.sh("revfs status | grep -F $PWD/repo/daemon.log");
}

#[test]
fn bad_input_gets_a_hint_and_changes_nothing() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("mkdir plain full; touch full/file file; ln -s repo link
         revfs init newer; sed -i 's/^revfs 2/revfs 99/' newer/format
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
    let without_fuse = sandbox.sh("mount -t tmpfs none /dev
        exits 1 revfs mount --init fresh new 2>&1 > /dev/null
        umount /dev");
    assert!(without_fuse.contains("hint: load the driver"), "{without_fuse}");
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
