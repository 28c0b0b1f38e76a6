//! `revfs restore` on a live mount.

use crate::sandbox::Sandbox;

#[test]
fn a_file_deleted_500_revisions_ago_comes_back() {
    let sandbox = Sandbox::mounted();
    let said = sandbox.sh(
        "mkdir -m 750 mnt/work/dir; echo precious >mnt/work/dir/f; chmod 640 mnt/work/dir/f
        revfs snapshot >/dev/null; rm -r mnt/work/dir; revfs unmount mnt
        revfs mount --snapshot-every 1ms repo mnt
        until test -e mnt/revs/502; do echo more >>mnt/work/log; done
        name=$(ls mnt/history/dir/f); revfs restore ${name##*_r} -- dir/f
        cat mnt/work/dir/f; stat -c %a mnt/work/dir{,/f}",
    );
    assert_eq!(said, "Restored dir/f from revision 1\nprecious\n750\n640\n");
}

#[test]
fn all_that_the_kernel_cached_is_right_afterwards() {
    let said = Sandbox::mounted().sh(
        r#"cd mnt/work; mkdir -p stays dir-then-file/in; echo old | tee stays/f same >removed
        ln -s old link; echo old >file-then-dir; setfattr -n user.x -v old stays
        revfs snapshot >/dev/null
        rm -r removed dir-then-file file-then-dir; mkdir -p file-then-dir added/in
        echo new | tee stays/f dir-then-file added/in/f >file-then-dir/f; ln -sfn new link
        chmod 700 stays; setfattr -n user.x -v new stays
        revfs snapshot >/dev/null
        describe() (
            cd $1; find . -mindepth 1 -printf '%p %y %m %n %s %T@ %l\n' | sort
            grep -r . | sort; getfattr -d stays; cat removed added/in/f 2>&1 || true
        )
        inodes=$(stat -c %i same stays)
        for n in 1 2 1 2; do
            describe . >/dev/null; revfs restore $n >/dev/null
            diff <(describe .) <(describe ../revs/$n)
        done
        test "$inodes" = "$(stat -c %i same stays)"

        exec 3<stays/f; cd added/in; ls
        revfs restore 1 >/dev/null; cat <&3; ls 2>/dev/null || true"#,
    );
    assert_eq!(said, "f\nnew\n");
}

#[test]
fn only_edits_that_would_be_overwritten_are_committed_first() {
    let said = Sandbox::mounted().sh(
        "cd mnt/work; mkdir d; echo 1 | tee d/a >d/b; revfs snapshot >/dev/null
        echo 2 >d/a; revfs snapshot >/dev/null
        restore() { revfs -R . restore --json \"$@\" | jq -c '[.changed, .saved]'; }
        cd d; echo pending >b
        restore 1 -- a; restore 1 -- a; cat a b
        restore 1 -- .; cat b ../../revs/3/d/b
        echo untracked >c; restore 1; ls | xargs; cat ../../revs/4/d/c",
    );
    let expected = "[true,[]]\n[false,[]]\n1\npending\n[true,[3]]\n1\npending\n\
        [true,[4]]\na b\nuntracked\n";
    assert_eq!(said, expected);
}

#[test]
fn a_restore_survives_a_kill_and_copies_no_data() {
    let said = Sandbox::mounted().sh(
        "head -c 4M /dev/urandom | tee copy >mnt/work/big; revfs snapshot >/dev/null
        rm mnt/work/big; revfs snapshot >/dev/null
        written() { awk '/^wchar/ { print $2 }' /proc/$pid/io; }
        pid=$(revfs status --json | jq .daemon_pid); before=$(written)
        revfs restore 1 -- big >/dev/null; test $(($(written) - before)) -lt 1000000
        kill -9 $pid; flock repo/lock true; revfs mount repo mnt
        cmp copy mnt/work/big; revfs status --json | jq -c .changes",
    );
    assert_eq!(said, "[{\"change\":\"added\",\"path\":\"big\"}]\n");
}

#[test]
fn part_of_a_group_of_hard_links_is_counted_afresh() {
    let said = Sandbox::mounted().sh(
        "cd mnt/work; mkdir d; echo 1 >a; ln a b; ln a d/c; ln a d/e; revfs snapshot >/dev/null
        echo 2 >a; revfs snapshot >/dev/null
        revfs restore 1 -- d >/dev/null; stat -c %h a b d/* | xargs; echo 3 >>d/c; cat a d/e | xargs
        revfs restore 1 -- a >/dev/null; stat -c %h a b d/* | xargs; cat a b | xargs
        revfs restore 1 >/dev/null; stat -c %h a b d/* | xargs; echo 4 >b; cat d/e",
    );
    assert_eq!(said, "2 2 2 2\n2 1 3\n1 1 2 2\n1 2\n4 4 4 4\n4\n");
}

#[test]
fn ignored_files_stay_and_are_never_overwritten() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; echo 1 | tee a.log >f; revfs snapshot
        echo '*.log' >.revfsignore; echo 2 | tee a.log >f; revfs snapshot");
    sandbox.refuses("revfs restore 1", 1, "work/a.log would be overwritten");
    assert_eq!(sandbox.sh("cat mnt/work/*"), "2\n2\n");
    sandbox.refuses("mv mnt/work/{a,b}.log; revfs restore 1", 0, "b.log is no longer ignored");
    assert_eq!(sandbox.sh("cat mnt/work/*"), "1\n2\n1\n");
}

#[test]
fn a_mistaken_path_changes_nothing() {
    let sandbox = Sandbox::mounted();
    sandbox.refuses("revfs restore latest", 1, "has no revision yet");
    sandbox.sh("echo 1 >mnt/work/f; revfs snapshot; echo 2 >mnt/work/f");
    sandbox.refuses("revfs restore 1 -- f typo", 1, "revision 1 has no typo");
    sandbox.refuses("revfs restore 1 -- ../f", 1, "is not a path in a revision");
    sandbox.refuses("revfs restore 1 -- ''", 2, "a value is required");
    assert_eq!(sandbox.sh("cat mnt/work/f; ls mnt/revs"), "2\n1\n");
}

#[test]
fn a_writer_that_stays_is_named_and_one_that_passes_loses_nothing() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("for n in 1 2; do echo $n >mnt/work/f; revfs snapshot; done");
    sandbox.refuses("exec 3>>mnt/work/f; revfs restore 1", 0, "f was open for writing");
    sandbox.sh("(n=0; until test -e stop; do echo line$n >>mnt/work/f; echo line$n >>written
              n=$((n + 1)); sleep .0$((n % 5)); done) &
        for _ in {1..20}; do revfs restore 2 2>error || grep -q 'would be overwritten' error; done
        touch stop; wait
        diff <(sort written) <(cat mnt/work/f mnt/revs/*/f | grep line | sort -u)");
}
