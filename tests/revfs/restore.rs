//! `revfs restore` on a live mount.

use crate::sandbox::Sandbox;

#[test]
fn a_file_deleted_500_revisions_ago_comes_back() {
    Sandbox::mounted().transcript(
        "
        $ mkdir -m 750 mnt/work/dir; echo precious >mnt/work/dir/f; chmod 640 mnt/work/dir/f
        $ revfs snapshot
        1 …
        $ rm -r mnt/work/dir; revfs unmount mnt; revfs mount --snapshot-every 1ms repo mnt
        $ until test -e mnt/revs/502; do echo more >>mnt/work/log; done
        $ name=$(ls mnt/history/dir/f); revfs restore ${name##*_r} -- dir/f
        Restored dir/f from revision 1
        $ cat mnt/work/dir/f
        precious
        $ stat -c %a mnt/work/dir{,/f}
        750
        640
        ",
    );
}

#[test]
fn all_that_the_kernel_cached_is_right_afterwards() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r#"
        cd mnt/work; mkdir -p stays dir-then-file/in; echo old | tee stays/f same >removed
        ln -s old link; echo old >file-then-dir; setfattr -n user.x -v old stays
        revfs snapshot
        rm -r removed dir-then-file file-then-dir; mkdir -p file-then-dir added/in
        echo new | tee stays/f dir-then-file added/in/f >file-then-dir/f; ln -sfn new link
        chmod 700 stays; setfattr -n user.x -v new stays
        revfs snapshot
        describe() (
            cd $1; find . -mindepth 1 -printf '%p %y %m %n %s %T@ %l\n' | sort
            grep -r . | sort; getfattr -d stays; exits 1 cat removed added/in/f 2>&1
        )
        inodes=$(stat -c %i same stays)
        for n in 1 2 1 2; do
            describe .; revfs restore $n
            same "$(describe .)" "$(describe ../revs/$n)"
        done
        same "$inodes" "$(stat -c %i same stays)"
        "#);
    sandbox.transcript(
        "
        $ cd mnt/work; exec 3<stays/f; cd added/in
        $ ls
        f
        $ revfs restore 1 >/dev/null
        $ cat <&3
        new
        $ exits 0,2 ls
        ",
    );
}

#[test]
fn only_edits_that_would_be_overwritten_are_saved_first() {
    Sandbox::mounted().transcript(
        r#"
        $ cd mnt/work; mkdir d; echo 1 | tee d/a >d/b; revfs snapshot
        1 …
        $ echo 2 >d/a; revfs snapshot
        2 …
        $ restore() { revfs -R . restore --json "$@" | jq -c '[.changed, .saved]'; }
        $ cd d; echo pending >b
        $ restore 1 -- a
        [true,[]]
        $ restore 1 -- a
        [false,[]]
        $ cat a b
        1
        pending
        $ restore 1 -- .
        [true,[3]]
        $ cat b ../../revs/3/d/b
        1
        pending
        $ echo untracked >c; restore 1
        [true,[4]]
        $ ls | xargs
        a b
        $ cat ../../revs/4/d/c
        untracked
        "#,
    );
}

#[test]
fn a_restore_survives_a_kill_and_copies_no_data() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("
        head -c 4M /dev/urandom | tee copy >mnt/work/big; revfs snapshot
        rm mnt/work/big; revfs snapshot
        written() { grep ^wchar /proc/$pid/io | cut -d' ' -f2; }
        pid=$(revfs status --json | jq .daemon_pid)
        before=$(written); revfs restore 1 -- big; after=$(written)
        test $((after - before)) -lt 1000000
        kill_with_keeper; revfs mount repo mnt
        ");
    sandbox.transcript(
        r#"
        $ cmp copy mnt/work/big
        $ revfs status --json | jq -c .changes
        [{"change":"added","path":"big"}]
        "#,
    );
}

#[test]
fn part_of_a_group_of_hard_links_is_counted_afresh() {
    Sandbox::mounted().transcript(
        "
        $ cd mnt/work; mkdir d; echo 1 >a; ln a b; ln a d/c; ln a d/e; revfs snapshot
        1 …
        $ echo 2 >a; revfs snapshot
        2 …
        $ revfs restore 1 -- d >/dev/null; stat -c %h a b d/* | xargs
        2 2 2 2
        $ echo 3 >>d/c; cat a d/e | xargs
        2 1 3
        $ revfs restore 1 -- a >/dev/null; stat -c %h a b d/* | xargs
        1 1 2 2
        $ cat a b | xargs
        1 2
        $ revfs restore 1 >/dev/null; stat -c %h a b d/* | xargs
        4 4 4 4
        $ echo 4 >b; cat d/e
        4
        ",
    );
}

#[test]
fn ignored_files_stay_and_are_never_overwritten() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; echo 1 | tee a.log >f; revfs snapshot
        echo '*.log' >.revfsignore; echo 2 | tee a.log >f; revfs snapshot");
    sandbox.refuses("revfs restore 1", 1, "work/a.log would be overwritten");
    assert_eq!(sandbox.sh("cat mnt/work/*"), "2\n2\n");
    sandbox.warns("mv mnt/work/{a,b}.log; revfs restore 1", "b.log is no longer ignored");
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
    sandbox.transcript(
        "
        $ cat mnt/work/f
        2
        $ ls mnt/revs
        1
        ",
    );
}

#[test]
fn a_writer_that_stays_is_named_and_one_that_passes_loses_nothing() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("for n in 1 2; do echo $n >mnt/work/f; revfs snapshot; done");
    sandbox.warns("exec 3>>mnt/work/f; revfs restore 1", "f was open for writing");
    sandbox.sh(r#"
        write() {
            n=0
            until test -e stop; do
                echo line$n >>mnt/work/f; echo line$n >>written
                n=$((n + 1)); sleep .0$((n % 5))
            done
        }
        background write; writer=$!
        for _ in {1..20}; do
            exits 0,1 revfs restore 2 2>error
            if test $status = 1; then grep -q 'would be overwritten' error; fi
        done
        touch stop; finish $writer
        same "$(sort written)" "$(cat mnt/work/f mnt/revs/*/f | grep line | sort -u)"
        "#);
}

#[test]
fn restoring_moves_no_branch_and_says_how_to_go_back() {
    Sandbox::mounted().with("exec 2>&1").transcript(
        "
        $ export REVFS_REPO=$PWD/mnt; cd mnt/work; echo good | tee a b > 'c d'; revfs snapshot
        1 …
        $ echo oops | tee a > b; rm 'c d'; revfs restore latest a
        Saved the pending edits as revision 2
        Restored a from revision 1
        `revfs restore 2 a` brings back what was overwritten
        $ revfs restore latest a
        Nothing differs from revision 1
        $ for name in b 'c d'; do revfs restore latest \"$name\" > /dev/null 2>&1; done; cat * | xargs
        good good good
        $ revfs snapshot
        1 …
        $ revfs restore 2 'c d'
        Removed c d, which revision 2 lacks
        $ revfs snapshot > /dev/null; exits 1 revfs restore latest 'c d'
        error: revision 5 has no c d
        hint: `revfs restore 1 'c d'` brings back its last version
        ",
    );
}

#[test]
fn an_ignored_file_with_the_same_bytes_is_not_in_the_way() {
    Sandbox::mounted().transcript(
        "
        $ cd mnt/work; echo x > .env; ln -s a .link; echo 1 > a; revfs snapshot > /dev/null
        $ printf '.env\\n.link\\n' > .revfsignore; echo 2 > a; revfs snapshot > /dev/null
        $ revfs restore 1 > /dev/null 2>&1; revfs snapshot > /dev/null; diff -r . ../revs/1; diff -r . ../latest/
        $ stat -c %h .; ls -A | xargs
        2
        .env .link a
        ",
    );
}
