//! `run` and `bisect`.

use crate::sandbox::Sandbox;

fn project() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "revfs mount --init --root work repo mnt; mkdir tmp mnt/d; seq 5 > mnt/d/f; revfs snapshot",
    );
    sandbox.with("export TMPDIR=$PWD/tmp; top=$PWD; unset REVFS_REPO; cd mnt")
}

fn script(sandbox: &Sandbox, name: &str, text: &str) {
    std::fs::write(sandbox.path(name), format!("#!/bin/sh\n{text}\n")).unwrap();
    sandbox.sh(&format!("chmod +x $top/{name}"));
}

#[test]
fn a_commands_edits_are_one_revision_whatever_the_timer_and_its_status() {
    let sandbox = project();
    script(&sandbox, "slow", "echo 1 > a; sleep 0.3; cat > b; exit 7");
    sandbox.transcript(
        "
        $ cd ..; revfs unmount mnt; revfs mount --root work --snapshot-every 20ms repo mnt; cd mnt
        $ exits 7 revfs run ../slow <<< piped 2>&1
        2 files new, 0 changed, 0 removed
          new     a
          new     b
        Show:  revfs show 2
        Drop:  revfs undo 2
        2 …
        $ revfs log --oneline -n1 | cut -d' ' -f3-; revfs run -- cat b 2>&1
        Run ../slow
        piped
        The command changed nothing
        2 …
        $ exits 127 revfs run -- missing 2> /dev/null; touch c; eventually test -e .revfs/latest/c
        ",
    );
}

#[test]
fn a_try_sees_the_same_path_and_can_be_kept_over_pending_edits() {
    let sandbox = project();
    script(&sandbox, "edit", "pwd -P; sed -i s/two/TWO/ $PWD/f; cat x.o; rm x.o");
    sandbox.transcript(
        "
        $ echo '*.o' > .revfsignore; cd d; sed -i s/2/two/ f; echo built > x.o
        $ revfs run --try -- $top/edit 2> $top/said | sed \"s|$top||\"
        /mnt/d
        built
        $ tail -3 $top/said; cat f x.o | xargs; readlink ../.revfs/latest; revfs branch; ls $TMPDIR
        Keep:  revfs merge 3
        Drop:  revfs forget 3 2
        3 …
        1 two 3 4 5 built
        revs/1
        * main
        $ revfs merge --touch 3; cat f x.o | xargs
        3 …
        1 TWO 3 4 5 built
        $ revfs run --at 1 -- cat f 2> /dev/null | xargs
        1 2 3 4 5
        ",
    );
}

#[test]
fn keeping_a_try_applies_what_it_listed_whatever_came_between() {
    project().transcript(
        "
        $ try() { revfs run --try -- \"$@\" 2>&1 | tail -1 | cut -d' ' -f1; }
        $ touch junk; echo teh > new; echo DEBUG >> d/f
        $ first=$(try rm junk); second=$(try sed -i '/DEBUG/d; s/teh/the/' d/f new)
        $ touch more; revfs merge $first > /dev/null; revfs merge $second > /dev/null; ls | xargs; cat new d/f | xargs
        d more new
        the 1 2 3 4 5
        $ touch given-up; third=$(try rm more); revfs restore latest > /dev/null; revfs merge $third > /dev/null; ls | xargs
        d new
        ",
    );
}

#[test]
fn a_try_stays_in_its_fork_however_the_repository_is_named() {
    let sandbox = project();
    script(
        &sandbox,
        "snapshots",
        "echo z > z; revfs snapshot > /dev/null; echo y > y; revfs snapshot > /dev/null",
    );
    sandbox.transcript(
        "
        $ export REVFS_REPO=$top/repo; revfs run --try -- rm $PWD/d/f 2>&1 | sed -n 1,2p; revfs run -- true
        0 files new, 0 changed, 1 removed
          removed d/f
        $ revfs run --try -- $top/snapshots 2>&1 | sed -n 4,6p
        Show:  revfs diff 1 4
        Keep:  revfs merge 4
        Drop:  revfs forget 4 3
        $ revfs branch other; exits 1 revfs run --try -- revfs switch other
        $ cd ..; touch mine; exits 1 revfs -R mnt run --try -- rm mine; ls mine mnt/d/f; readlink mnt/.revfs/latest
        mine
        mnt/d/f
        revs/1
        ",
    );
    sandbox.warns("cd ..; revfs -R repo run --try true", "/mnt still lead to the real files");
    sandbox.refuses("revfs undo", 1, "would remove all its files");
}

#[test]
fn a_try_that_fills_the_disk_can_be_dropped() {
    let sandbox = Sandbox::new().with("export TMPDIR=$PWD; unset REVFS_REPO");
    sandbox.sh("mkdir disk; mount -t tmpfs -o size=40m none disk; revfs mount --init --root work disk/repo mnt; echo a > mnt/a");
    sandbox.refuses(
        "cd mnt; revfs run --try -- dd if=/dev/urandom of=big bs=1M count=25",
        1,
        "branch -f -d revfs-run-",
    );
    sandbox.sh("cd mnt; revfs branch -f -d $(revfs branch | grep -o 'revfs-run-.*'); revfs compact; head -c 5M /dev/urandom > b; revfs snapshot");
}

#[test]
fn signals_reach_the_command_and_a_crash_leaves_nothing_behind() {
    let sandbox = project();
    script(&sandbox, "waits", "echo $1 > $1; echo $$ > $TMPDIR/../pid; exec sleep 100");
    sandbox.sh(r#"
        start() { rm -f ../pid; background revfs run --try ../waits $1 2> ../said; run=$!; eventually test -s ../pid; }
        is_clean() { same "$(revfs branch; ls $TMPDIR)" '* main'; }
        start told; kill $run; finish $run 143; revfs cat $(tail -1 ../said | cut -d' ' -f1):told; is_clean

        start restarted; revfs restart; kill -9 $run $(cat ../pid); finish $run 137
        eventually test ! -e $TMPDIR/revfs-run-*; eventually test ! -e .revfs/branches/revfs-run-*; revfs find restarted

        start dead; cd ..; kill -9 $run $(cat pid) $(revfs -R repo status --json | jq .keeper_pid,.daemon_pid); finish $run 137
        revfs mount --root work repo mnt; cd mnt; revfs run --try true; is_clean; revfs find dead
        same "$(ls)" d"#);
}

#[test]
fn with_no_namespace_a_try_runs_at_another_path() {
    let sandbox = project();
    // No further mount namespace may be made below this user namespace.
    script(&sandbox, "confined", "echo 0 > /proc/sys/user/max_mnt_namespaces; exec \"$@\"");
    let outcome = sandbox.run("cd d; unshare -Urm $top/confined revfs run --try -- rm f");
    assert!(outcome.stderr.contains("No mount namespace is allowed here"), "{}", outcome.stderr);
    assert!(outcome.status == 0 && outcome.stderr.contains("removed d/f"), "{}", outcome.stderr);
    sandbox.sh("test -e d/f");
}

#[test]
fn bisect_finds_the_first_bad_revision_and_leaves_no_trace() {
    let sandbox = project();
    script(
        &sandbox,
        "judge",
        "touch litter; echo noise; test $(cat n) = $2 && exit 125; test $(cat n) -lt $1",
    );
    sandbox.sh("for n in {2..13}; do echo $n > n; revfs snapshot; done; echo pending > n");
    for first in [3, 8, 13] {
        assert!(
            sandbox
                .sh(&format!("revfs bisect 2.. -- $top/judge {first} 10"))
                .starts_with(&format!("{first} "))
        );
    }
    sandbox.refuses("revfs bisect 2..13 -- $top/judge 8 7", 1, "is one of 7, 8");
    sandbox.refuses("revfs bisect 2..4 -- true", 1, "does not fail in revision 4");
    sandbox.refuses("revfs bisect 2..4 -- false", 1, "fails in 2 too");
    sandbox.refuses("revfs bisect 4..2 -- false", 1, "the good one comes first");
    sandbox.refuses("revfs bisect 2..4 -- ./missing", 1, "cannot run ./missing");
    assert_eq!(
        sandbox.sh("ls .revfs/revs | wc -l; revfs branch; cat n; ls . $TMPDIR | grep -c ^[dnlr]"),
        "13\n* main\npending\n2\n"
    );
}
