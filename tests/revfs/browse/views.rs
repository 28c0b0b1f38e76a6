//! `tags/`, `branches/`, `dates/`, `at/`, `history/`, `changes/` and the names in `revs/`.

use crate::sandbox::Sandbox;

#[test]
fn a_file_deleted_500_revisions_ago_comes_back() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("
        cd mnt/work; mkdir old
        echo draft > old/plan.txt; revfs snapshot --time 2026-01-01T09:00Z
        echo final > old/plan.txt; revfs snapshot --time 2026-01-02T09:00Z
        rm -r old
        for n in {1..500}; do echo $n > counter; revfs snapshot; done
        ");
    sandbox.transcript(
        "
        $ cd mnt
        $ ls history
        counter
        old
        $ ls history/old/plan.txt
        2026-01-01T09.00.00Z_r1.txt
        2026-01-02T09.00.00Z_r2.txt
        $ cp history/old/plan.txt/*_r2.txt work/plan.txt; cat work/plan.txt
        final
        $ cat history/counter/* | sort -u | wc -l
        500
        $ ls history/counter changes dates/* | grep -c '[0-9]$'
        1504
        ",
    );
}

#[test]
fn names_follow_history_at_once() {
    Sandbox::mounted().transcript(
        r#"
        $ cd mnt
        $ is() { same "$(realpath -e "$1")" "$PWD/revs/$2"; }
        $ absent() { for path; do test ! -e "$path"; done; }
        $ find tags branches dates at history changes -mindepth 1
        $ absent tags/v1 revs/v1 revs/fix branches/main history/f changes/1 at/now changes/1..latest
        $ echo 1 > work/f; id=$(revfs snapshot --tag v1 | cut -d' ' -f2)
        $ for name in tags/v1 revs/{v1,main,latest,@now,$id,${id::7}} branches/main at/now; do
        >     is $name 1
        > done
        $ ls history/f | wc -l
        1
        $ ls changes
        1
        $ cat changes/latest/added/f
        1
        $ exec 3< history/f; echo 2 > work/f; revfs snapshot
        2 …
        $ revfs branch fix/deep/typo; revfs tag fix/done 1
        $ ls /dev/fd/3/ | wc -l
        2
        $ ls changes/latest/added
        $ cat changes/v1..latest/modified/f
        2
        $ for name in {branches,revs}/{main,fix/deep/typo} at/today; do is $name 2; done
        $ for name in revs/{main~1,2~,fix/deep/typo~1,fix/done} tags/fix/done; do is $name 1; done
        $ find branches tags -type l | sort | xargs
        branches/fix/deep/typo branches/main tags/fix/done tags/v1
        $ ls -A revs at | xargs
        at: revs: 1 2
        $ revfs branch -d fix/deep/typo > /dev/null; revfs tag -d fix/done > /dev/null
        $ absent branches/fix revs/fix
        $ revfs tag fix 1; is revs/fix 1
        $ revfs switch -c old 1 > /dev/null; is at/now 1
        $ ls history/f | wc -l
        1
        "#,
    );
}

#[test]
fn nonsense_is_enoent() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r#"cd mnt; echo 1 > work/f.txt; revfs snapshot --time 2026-01-01T09:00Z
        for path in revs/{0,01,2,-1,1~1,1~x,~,@,@x,1..1,99999999999,abcdef0,$'\xff'} \
            at/{x,2026-13-01,2025-12-31,2026-01-01T25:00,'9999999999 years ago','x ago',ago,$'\xff'} \
            dates/{x,2026-01-02,20260101,2026-01-01T09,-009999-01-01,9999-12-31} \
            dates/2026-01-01/{09.00.01Z_r1,09.00.00Z_r2,Z_r,Z_r4294967295} \
            changes/{0,2,1..2,..1,1..,1...1,1..1..1,1/x,1/removed/f.txt} tags/{x,$'\xff'} branches/ma \
            history/{x,Z_r1,f.txt/x,f.txt/2026-01-01T09.00.00Z_r1,f.txt/2026-01-01T09.00.00Z_r2.txt}
        do
            echo "$path"; exits 1 stat "./$path" 2>&1 | grep 'No such file'
        done"#);
}

#[test]
fn every_listed_name_can_be_used() {
    let sandbox = Sandbox::mounted();
    let listed = sandbox.sh(r#"cd mnt/work; snap() { revfs snapshot --time=$1 > /dev/null; }
        long=a.$(printf 'x%.0s' {1..253})
        for name in $long 'b.c:d' $'e.\xff' .profile both; do echo 1 > "$name"; done; mkfifo pipe
        snap 1969-12-31T23:59:59Z
        rm both; mkdir both; echo 2 > both/inner; snap -000001-01-01T00:00:00Z
        rm -r both; echo 3 > both; snap 9999-01-01T00:00:00Z
        cd ..; find history changes dates -exec stat {} + > /dev/null
        find history dates -mindepth 2 | sed "s/$long/LONG/" | sort | cat -v"#);
    let expected = "\
dates/-000001-01-01/00.00.00Z_r2
dates/1969-12-31/23.59.59Z_r1
dates/9999-01-01/00.00.00Z_r3
history/.profile/1969-12-31T23.59.59Z_r1
history/LONG/1969-12-31T23.59.59Z_r1
history/b.c:d/1969-12-31T23.59.59Z_r1
history/both/1969-12-31T23.59.59Z_r1
history/both/9999-01-01T00.00.00Z_r3
history/both/inner
history/both/inner/-000001-01-01T00.00.00Z_r2
history/e.M-^?/1969-12-31T23.59.59Z_r1.M-^?
history/pipe/1969-12-31T23.59.59Z_r1
";
    assert_eq!(listed, expected);
}

#[test]
fn a_new_mtime_is_no_change() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; mkdir -p d/e; echo 1 > d/e/f; echo 1 > d/g; revfs snapshot
        touch d/e d/e/f; echo 2 > d/g; revfs snapshot; chmod 700 d/e; revfs snapshot");
    sandbox.transcript(
        "
        $ cd mnt/changes
        $ find 2 3 -mindepth 2
        2/modified/d
        2/modified/d/g
        3/modified/d
        3/modified/d/e
        $ wc -c < 3/patch
        0
        $ ls ../history/d/e/f | wc -l
        1
        ",
    );
}

#[test]
fn a_patch_reads_whole_on_any_mount_and_nothing_can_be_changed() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("seq 300000 > mnt/work/f; revfs snapshot; revfs mount --read-only repo ro
        revfs show --binary | sed -n '/^diff/,$p' > expected
        for mount in mnt ro; do
            same $(stat -c %s $mount/changes/1/patch) $(stat -c %s expected)
            cmp $mount/changes/1/patch expected
        done");
    for change in [
        "echo x > changes/1/patch",
        "echo x >> history/f/*",
        "rm history/f/*",
        "mkdir changes/1/added/x",
        "ln -s ../revs/1 tags/v1",
        "rm branches/main",
        "touch dates",
    ] {
        sandbox.refuses(&format!("cd mnt; {change}"), 1, "Read-only file system");
    }
}

#[test]
fn other_users_see_nothing_that_revs_hides() {
    Sandbox::new().sh(r#"
        revfs mount --init --allow-other repo mnt
        other='setpriv --reuid 1000 --regid 1000 --clear-groups'
        denied() { exits 1,2 $other "$@" 2>&1 | grep 'Permission denied'; }
        cd mnt/work; mkdir -m 700 closed; echo SECRET > closed/SECRET; echo public > open
        (umask 077; echo SECRET > own); revfs snapshot --tag v1; echo SECRET >> own; revfs snapshot
        cd ../..
        revfs mount --allow-other --read-only --root changes/1/added repo part
        revfs mount --allow-other --read-only --root history/closed repo past
        # The owner's reads fill the kernel's caches first.
        for path in mnt/history/closed/SECRET/* mnt/history/own/* mnt/changes/{1,1..2}/patch \
            mnt/changes/1/added/closed/SECRET mnt/{tags/v1,at/now,dates/*/*}/own part/own past/SECRET/*
        do
            grep -q SECRET $path; denied cat $path
        done
        denied ls part; denied ls past; denied stat mnt/history/absent
        $other grep -qx public mnt/tags/v1/open
        exits 1 $other find mnt part past > seen
        exits 2 $other grep -R . mnt part past >> seen
        grep -q public seen; exits 1 grep SECRET seen
        "#);
}

#[test]
fn views_follow_when_revisions_are_forgotten() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; snap() { revfs snapshot --time 2026-01-0$1T00:00Z; }
        echo 1 > f; snap 1; echo 2 > f; echo g > g; echo brief > h; snap 2; rm h; echo 3 > f; snap 3");
    let sandbox = sandbox.with("
        cd mnt
        survey() { find changes/3 history dates ! -type d | sort | sed 's/2026-01-0.T00.00.00Z_//'; }
        ");
    sandbox.transcript(
        "
        $ survey
        changes/3/modified/f
        changes/3/patch
        changes/3/removed/h
        dates/2026-01-01/00.00.00Z_r1
        dates/2026-01-02/00.00.00Z_r2
        dates/2026-01-03/00.00.00Z_r3
        history/f/r1
        history/f/r2
        history/f/r3
        history/g/r2
        history/h/r2
        $ grep '^[-+][0-9]' changes/3/patch
        -2
        +3
        $ readlink at/2026-01-02
        ../revs/2
        $ ls changes | xargs
        1 2 3
        $ revfs find g
        2:g
        $ revfs forget 2 > /dev/null
        $ for path in changes/2 history/h dates/2026-01-02; do test ! -e $path; done
        $ survey
        changes/3/added/g
        changes/3/modified/f
        changes/3/patch
        dates/2026-01-01/00.00.00Z_r1
        dates/2026-01-03/00.00.00Z_r3
        history/f/r1
        history/f/r3
        history/g/r3
        $ grep '^[-+][0-9]' changes/3/patch
        -1
        +3
        $ readlink at/2026-01-02
        ../revs/1
        $ ls changes | xargs
        1 3
        $ revfs find g
        3:g
        ",
    );
}

#[test]
fn moments_are_local_to_the_mount() {
    let script = "TZ=EST5 revfs mount --init repo mnt
        for time in 2020-01-01T12:00Z 2020-01-02T03:00Z '1 hour ago'; do
            revfs snapshot --allow-empty --time \"$time\" > /dev/null
        done
        cd mnt/at; readlink 2020-01-01 2020-01-01T21:59 2020-01-01T23:59Z '3 hours ago' | xargs";
    assert_eq!(Sandbox::new().sh(script), "../revs/2 ../revs/1 ../revs/1 ../revs/2\n");
}
