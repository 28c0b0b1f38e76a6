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
    assert_eq!(sandbox.sh("revfs branch; revfs tag"), "* main\n");
    sandbox.refuses("revfs branch early", 1, "has no revision yet");
    let said =
        sandbox.sh("for m in one two; do revfs snapshot --allow-empty -m $m >/dev/null; done
        revfs tag v1 1; revfs tag v2; revfs branch feature/x v1; revfs branch
        revfs tag -v | awk '{ print $1, $2, $4 }'
        revfs branch --json | jq -c '[.name, .number, .current]'
        revfs tag -d v1 v2; revfs branch -d feature/x; revfs tag; revfs branch feature");
    let expected = "  feature/x\n* main\nv1 1 one\nv2 2 two\n\
        [\"feature/x\",1,false]\n[\"main\",2,true]\n\
        Deleted the tag v1, which named revision 1\nDeleted the tag v2, which named revision 2\n\
        Deleted the branch feature/x, which was at revision 1\n";
    assert_eq!(said, expected);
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
    let said =
        sandbox.sh("revfs mount repo mnt; revfs mount --branch other repo two; revfs unmount two
        revfs branch -d other >/dev/null; revfs branch other 1
        revfs mount --branch other repo two; cat two/work/f two/revs/3/f");
    assert_eq!(said, "main\nedit\n");
}

#[test]
fn switching_keeps_directories_open_files_and_ignored_files() {
    let said =
        two_branches().sh("top=$PWD; cd mnt/work/d; echo built >a.o; exec 3>>same; echo before >&3
        ls | xargs; test ! -e only-other; readlink ../../latest
        revfs switch other --json | jq -c '[.name, .saved]'
        ls | xargs; cat ../f; readlink ../../latest
        exec 3>>a.o; revfs switch main >/dev/null; echo more >&3; cat same
        revfs switch other >/dev/null; exec 3>&-; cd $top
        kill -9 $(revfs status --json | jq .daemon_pid); flock repo/lock true; revfs mount repo mnt
        revfs branch; cat mnt/work/f mnt/work/d/a.o; revfs status --json | jq -c .changes
        revfs mount --branch main repo two; ls two/work/d; revfs verify >/dev/null");
    let expected = "a.o same\nrevs/1\n[\"other\",[3]]\na.o only-other same\nother\nrevs/2\n\
        same\nbefore\n  main\n* other\nother\nbuilt\nmore\n[]\nsame\n";
    assert_eq!(said, expected);
}

#[test]
fn switching_takes_over_what_was_pending_on_the_target() {
    let sandbox = two_branches();
    sandbox.sh(
        "revfs mount --branch other repo two; echo pending >two/work/f; echo theirs >two/work/d/b.o
        revfs unmount --no-snapshot two; echo ours >mnt/work/d/b.o",
    );
    sandbox.refuses("revfs switch other", 1, "work/d/b.o would be overwritten");
    let said = sandbox.sh("mv mnt/work/d/{b,a}.o; revfs switch other >/dev/null
        revfs status --json | jq -c '[.head.number, (.changes[] | select(.change != \"metadata\").path)]'
        revfs unmount mnt; revfs mount repo mnt
        cat mnt/work/d/*.o mnt/latest/f; ls mnt/latest/d | xargs; ls repo/work | wc -l");
    assert_eq!(said, "[2,\"f\"]\nours\ntheirs\npending\nonly-other same\n1\n");
}

#[test]
fn a_busy_writer_loses_nothing_to_switching() {
    two_branches().sh(
        "(n=0; until test -e stop; do echo $n >mnt/work/d/file$n; n=$((n + 1)); sleep .002; done
          seq 0 $((n - 1)) >written) &
        for branch in other main other main other main; do
            revfs switch $branch 2>error || grep -q 'would be overwritten' error
        done
        touch stop; wait; revfs snapshot
        shopt -s nullglob; cat mnt/revs/{main,other}/d/file* | sort -nu >kept
        test -s kept; diff written kept; revfs verify",
    );
}

#[test]
fn one_daemon_serves_a_writer_for_each_branch_and_any_readers() {
    let sandbox = two_branches();
    let said = sandbox.sh("revfs mount --branch other repo two; revfs mount --read-only repo ro
        revfs status --json | jq -c '[.mounts[] | [.branch, .read_only]]'
        cat ro/work/f; ls ro/work >/dev/null; echo MAIN >mnt/work/f; touch mnt/work/new
        echo OTHER >two/work/f; cat ro/work/f; ls ro/work | xargs
        revfs -R two snapshot >/dev/null; cat {mnt,ro}/revs/3/f; readlink {mnt,two,ro}/latest");
    let expected = "[[\"main\",false],[\"other\",false],[\"main\",true]]\n\
        main\nMAIN\nd f new\nOTHER\nOTHER\nrevs/1\nrevs/3\nrevs/1\n";
    assert_eq!(said, expected);
    sandbox.refuses("touch ro/work/f", 1, "Read-only file system");
    sandbox.refuses("revfs mount repo again", 1, "main is already mounted for writing");
    sandbox.refuses("revfs switch other", 1, "other is mounted at");

    // A mount of a named branch switches alone. The others follow the current branch together.
    let said = sandbox.sh("revfs -R two switch -c third >/dev/null; revfs branch | grep '*'
        revfs -R mnt switch other >/dev/null; revfs branch | grep '*'; cat {mnt,ro}/work/f
        revfs mount --read-only --branch other repo pinned");
    assert_eq!(said, "* main\n* other\nOTHER\nOTHER\n");
    sandbox.refuses("revfs -R mnt switch main", 1, "other is mounted at");

    // After a crash, unmounting commits on the branch that each mount had last.
    let said =
        sandbox.sh("revfs unmount ro; revfs unmount pinned; echo 2 >mnt/work/f; echo 3 >two/work/f
        kill -9 $(revfs status --json | jq .daemon_pid); flock repo/lock true
        revfs unmount mnt; revfs unmount two; revfs mount repo mnt
        cat mnt/revs/{main,other,third}/f");
    assert_eq!(said, "MAIN\n2\n3\n");
}
