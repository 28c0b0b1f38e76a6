//! Tags, branches, `switch`, and several mounts of one repository.

use crate::sandbox::Sandbox;

/// `f` says `main` in revision 1 on `main`, and `other` in revision 2 on `other`.
fn two_branches() -> Sandbox {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; echo '*.o' >.revfsignore; mkdir d; echo main >f; echo same >d/same
        revfs switch -c other; echo other >f; echo x >d/only-other; revfs switch main");
    sandbox
}

#[test]
fn tags_and_branches_are_made_listed_and_deleted() {
    let sandbox = Sandbox::mounted();
    sandbox.transcript(
        "
        $ revfs branch
        * main
        $ revfs tag
        ",
    );
    sandbox.refuses("revfs branch early", 1, "has no revision yet");
    sandbox.transcript(
        r#"
        $ for m in one two; do revfs snapshot --allow-empty -m $m >/dev/null; done
        $ revfs tag v1 1; revfs tag v2; revfs branch feature/x v1
        $ revfs branch
          feature/x
        * main
        $ revfs tag -v | awk '{ print $1, $2, $4 }'
        v1 1 one
        v2 2 two
        $ revfs branch --json | jq -c '[.name, .number, .current]'
        ["feature/x",1,false]
        ["main",2,true]
        $ revfs tag -d v1 v2
        Deleted the tag v1, which named revision 1
        Deleted the tag v2, which named revision 2
        $ revfs branch -d feature/x
        Deleted the branch feature/x, which was at revision 1
        $ revfs tag
        $ revfs branch feature
        "#,
    );
    for (command, complaint) in [
        ("tag 12", "taken for a revision number"),
        ("tag feature", "a branch has that name"),
        ("branch latest", "a meaning of its own"),
        ("branch feature/y", "one would be inside the other"),
        ("branch a..b", "cannot name a branch or tag"),
        ("switch -c feature", "a branch has that name"),
        ("switch nowhere", "there is no branch nowhere"),
        ("tag -d v1", "there is no tag v1"),
        ("branch -d nowhere", "there is no branch nowhere"),
    ] {
        sandbox.refuses(&format!("revfs {command}"), 1, complaint);
    }
}

#[test]
fn a_branch_in_use_is_not_deleted() {
    let sandbox = two_branches();
    sandbox.sh("revfs unmount mnt; revfs mount --branch other repo mnt; echo edit >mnt/work/f");
    sandbox.refuses("revfs branch -d main", 1, "it is the current branch");
    sandbox.refuses("revfs branch -d other", 1, "it is mounted at");
    sandbox.refuses("revfs unmount --no-snapshot mnt; revfs branch -d other", 1, "pending edits");
    sandbox.transcript(
        "
        $ revfs mount repo mnt; revfs mount --branch other repo two; revfs unmount two
        $ revfs branch -d other >/dev/null; revfs branch other 1
        $ revfs mount --branch other repo two
        $ cat two/work/f two/revs/3/f
        main
        edit
        ",
    );
}

#[test]
fn switching_keeps_directories_open_files_and_ignored_files() {
    two_branches().transcript(
        r#"
        $ top=$PWD; cd mnt/work/d; echo built >a.o; exec 3>>same; echo before >&3
        $ ls | xargs
        a.o same
        $ test ! -e only-other
        $ readlink ../../latest
        revs/1
        $ revfs switch other --json | jq -c '[.name, .saved]'
        ["other",[3]]
        $ ls | xargs
        a.o only-other same
        $ cat ../f
        other
        $ readlink ../../latest
        revs/2
        $ exec 3>>a.o; revfs switch main >/dev/null; echo more >&3
        $ cat same
        same
        before
        $ revfs switch other >/dev/null; exec 3>&-; cd $top
        $ kill_with_keeper
        $ revfs mount repo mnt
        $ revfs branch
          main
        * other
        $ cat mnt/work/f mnt/work/d/a.o
        other
        built
        more
        $ revfs status --json | jq -c .changes
        []
        $ revfs mount --branch main repo two
        $ ls two/work/d
        same
        $ revfs verify >/dev/null
        "#,
    );
}

#[test]
fn switching_takes_over_what_was_pending_on_the_target() {
    let sandbox = two_branches();
    sandbox.sh(
        "revfs mount --branch other repo two; echo pending >two/work/f; echo theirs >two/work/d/b.o
        revfs unmount --no-snapshot two; echo ours >mnt/work/d/b.o",
    );
    sandbox.refuses("revfs switch other", 1, "work/d/b.o would be overwritten");
    sandbox.transcript(
        r#"
        $ mv mnt/work/d/{b,a}.o; revfs switch other >/dev/null
        $ revfs status --json |
        >     jq -c '[.head.number, (.changes[] | select(.change != "metadata").path)]'
        [2,"f"]
        $ revfs unmount mnt; revfs mount repo mnt
        $ cat mnt/work/d/*.o mnt/latest/f
        ours
        theirs
        pending
        $ ls mnt/latest/d | xargs
        only-other same
        $ ls repo/work | wc -l
        1
        "#,
    );
}

#[test]
fn a_busy_writer_loses_nothing_to_switching() {
    two_branches().sh("
        write() {
            n=0
            until test -e stop; do echo $n >mnt/work/d/file$n; n=$((n + 1)); sleep .002; done
            seq 0 $((n - 1)) >written
        }
        background write; writer=$!
        for branch in other main other main other main; do
            exits 0,1 revfs switch $branch 2>error
            if test $status = 1; then grep -q 'would be overwritten' error; fi
        done
        touch stop; finish $writer; revfs snapshot
        shopt -s nullglob; cat mnt/revs/{main,other}/d/file* | sort -nu >kept
        test -s kept; diff written kept; revfs verify
        ");
}

#[test]
fn one_daemon_serves_a_writer_for_each_branch_and_any_readers() {
    let sandbox = two_branches();
    sandbox.transcript(
        r#"
        $ revfs mount --branch other repo two; revfs mount --read-only repo ro
        $ revfs status --json | jq -c '[.mounts[] | [.branch, .read_only]]'
        [["main",false],["other",false],["main",true]]
        $ cat ro/work/f
        main
        $ ls ro/work >/dev/null; echo MAIN >mnt/work/f; touch mnt/work/new; echo OTHER >two/work/f
        $ cat ro/work/f
        MAIN
        $ ls ro/work | xargs
        d f new
        $ revfs -R two snapshot
        3 …
        $ cat {mnt,ro}/revs/3/f
        OTHER
        OTHER
        $ readlink {mnt,two,ro}/latest
        revs/1
        revs/3
        revs/1
        "#,
    );
    sandbox.refuses("touch ro/work/f", 1, "Read-only file system");
    sandbox.refuses("revfs mount repo again", 1, "main is already mounted for writing");
    sandbox.refuses("revfs switch other", 1, "other is mounted at");

    // A mount of a named branch switches alone. The others follow the current branch together.
    sandbox.transcript(
        "
        $ revfs -R two switch -c third >/dev/null
        $ revfs branch | grep '*'
        * main
        $ revfs -R mnt switch other >/dev/null
        $ revfs branch | grep '*'
        * other
        $ cat {mnt,ro}/work/f
        OTHER
        OTHER
        $ revfs mount --read-only --branch other repo pinned
        ",
    );
    sandbox.refuses("revfs -R mnt switch main", 1, "other is mounted at");

    // After a crash, unmounting commits on the branch that each mount had last.
    sandbox.transcript(
        "
        $ revfs unmount ro; revfs unmount pinned; echo 2 >mnt/work/f; echo 3 >two/work/f
        $ kill_with_keeper
        $ revfs unmount mnt; revfs unmount two; revfs mount repo mnt
        $ cat mnt/revs/{main,other,third}/f
        MAIN
        2
        3
        ",
    );
}
