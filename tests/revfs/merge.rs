//! `revfs merge`: clean merges, each kind of conflict, and the ways out of one.

use crate::sandbox::Sandbox;

/// `base` is revision 1, `theirs` is 2 on the branch `other`, and `ours` is 3 on `main`.
fn diverged(base: &str, ours: &str, theirs: &str) -> Sandbox {
    let sandbox = Sandbox::mounted();
    sandbox.sh(&format!(
        "cd mnt/work
        {base}
        revfs switch -c other
        {theirs}
        revfs switch main
        {ours}
        revfs snapshot"
    ));
    sandbox
}

fn conflicted() -> Sandbox {
    let sandbox = diverged("echo 0 | tee f g >h", "echo 1 >f", "echo 2 | tee f g >new");
    sandbox.refuses("revfs merge other >&2", 5, "conflict f: both changed the same lines");
    sandbox
}

const MARKED: &str = "<<<<<<< main (revision 3)\n1\n=======\n2\n>>>>>>> other (revision 2)\n";
const CONFLICTS: &str =
    r#"revfs status --json | jq -r '.merge.conflicts[] | "\(.kind) \(.path) \(.copy)"'"#;

#[test]
fn a_clean_merge_is_committed_with_both_parents() {
    let sandbox = diverged(
        "seq 9 >text; echo x >touched; mkdir -p gone/in; echo x >gone/in/f; seq 20 >old",
        "sed -i 1s/1/one/ text; setfattr -n user.a -v 1 text; touch touched gone/in/f
         mkdir both; echo a >both/a; echo 21 >>old",
        "sed -i 9s/9/nine/ text; setfattr -n user.b -v 2 text; chmod 755 text; rm -r touched gone
         mkdir both; echo b >both/b; mv old both/moved",
    );
    sandbox.transcript(
        r#"
        $ cd mnt/work; echo pending >pending; cat text >/dev/null
        $ revfs merge other --json | jq -c '[.result, .saved, .parent_numbers, .message]'
        ["merged",[4],[4,2],"Merge other into main"]
        $ find . -mindepth 1 | sort | xargs
        ./both ./both/a ./both/b ./both/moved ./pending ./text
        $ xargs <text
        one 2 3 4 5 6 7 8 nine
        $ tail -1 both/moved
        21
        $ stat -c %a text
        755
        $ getfattr -d text | xargs
        # file: text user.a=1 user.b=2
        $ diff -r . ../latest/
        $ revfs merge other --json | jq -c '[.result, .number]'
        ["up-to-date",5]
        $ revfs switch other >/dev/null
        $ revfs merge main --json | jq -c '[.result, .number]'
        ["fast-forward",5]
        $ diff -r . ../revs/5; revfs verify >/dev/null
        "#,
    );
}

#[test]
fn what_markers_cannot_show_is_kept_as_a_copy() {
    let sandbox = diverged(
        r"printf '0\0' >bin; echo 0 | tee edited kind mode >removed; ln -s 0 link; mkdir dir",
        r"printf '1\0' >bin; echo 1 | tee edited >kind; rm removed; ln -sfn 1 link
          chmod 600 mode; chmod 700 dir; echo taken >bin~other",
        r"printf '2\0' >bin; rm edited kind; mkdir kind; echo 2 | tee kind/f >removed
          ln -sfn 2 link; chmod 755 mode; chmod 777 dir",
    );
    assert_eq!(sandbox.run("revfs merge other").status, 5);
    let expected = "content bin bin~other~2\nmetadata dir dir~other\nremoved edited edited~main\n\
        type kind kind~main\ncontent link link~other\nmetadata mode mode~other\n\
        removed removed removed~other\n";
    assert_eq!(sandbox.sh(CONFLICTS), expected);
    sandbox.transcript(
        r"
        $ cd mnt/work
        $ cat bin* edited* kind/f kind~main removed* | tr '\0\n' '  '
        1 taken 2 1 1 2 1 2 2  (no-eol)
        $ readlink link* | xargs
        1 2
        $ stat -c %a dir* mode* | xargs
        700 777 600 755
        ",
    );

    sandbox.refuses("revfs merge --continue", 5, "the conflict in bin is not resolved");
    sandbox.transcript(
        "
        $ cd mnt/work; mv bin~other~2 bin; rm -r {dir,link,mode,removed}~other {edited,kind}~main
        $ revfs merge --continue --json | jq -c .parent_numbers
        [3,2]
        $ ls ../latest/ | xargs
        bin bin~other dir edited kind link mode removed
        ",
    );
}

#[test]
fn copies_of_odd_names_are_valid_names() {
    let names = r#"for f in "$(printf 'n%.0s' {1..255})" $'\xff'; do"#;
    let write = |digit| format!(r#"{names} printf '{digit}\0' >"$f"; done"#);
    let sandbox = diverged(&write(0), &write(1), &write(2));
    sandbox.transcript(
        r"
        $ revfs branch feature/x other; exits 5 revfs merge feature/x --json >out
        $ jq -r '.merge.conflicts | (.[0].copy | length), .[1].path_hex' out
        255
        ff
        $ cat mnt/work/*~feature_x | tr -d '\0'
        22 (no-eol)
        ",
    );
}

#[test]
fn a_conflict_outlives_unmount_timer_and_kill_uncommitted() {
    let sandbox = conflicted();
    sandbox.sh("echo edit >mnt/work/h; revfs unmount mnt
        revfs mount --snapshot-every 50ms repo mnt");
    sandbox.eventually("revfs status | grep 'failed: the merge of other is not finished'");
    sandbox.sh("kill_with_keeper
        revfs unmount mnt; revfs mount repo mnt; umount mnt; flock repo/lock true
        revfs mount --snapshot-every 50ms repo mnt");
    assert_eq!(sandbox.sh("cat mnt/work/f"), MARKED);
    assert_eq!(sandbox.sh(CONFLICTS), "lines f null\n");
    sandbox.refuses("revfs snapshot", 5, "the conflict in f is not resolved");
    sandbox.refuses("revfs merge other", 5, "the merge of other is not finished");
    sandbox.refuses("revfs switch other", 5, "the merge of other is not finished");
    sandbox.refuses("mkdir src; revfs snapshot --from src", 1, "is not finished");

    // Even with the markers gone, only the user may say that it is resolved.
    sandbox.transcript(
        r#"
        $ echo 12 >mnt/work/f; sleep .3; revfs unmount mnt; revfs mount repo mnt
        $ ls mnt/revs | xargs
        1 2 3
        $ revfs snapshot --json | jq -c '[.number, .parent_numbers, .message]'
        [4,[3,2],"Merge other into main"]
        $ cat mnt/latest/{f,g,h}
        12
        2
        edit
        $ revfs status --json | jq .merge
        null
        $ revfs verify >/dev/null
        "#,
    );
}

#[test]
fn aborting_loses_no_edit() {
    let sandbox = conflicted();
    sandbox.transcript(
        "
        $ revfs merge --abort
        $ revfs status --json | jq -c '[.merge, .head.number, [.changes[].path]]'
        [null,3,[]]
        ",
    );
    sandbox.refuses("revfs merge --abort", 1, "no merge is in progress");
    sandbox.refuses("revfs merge --continue", 1, "no merge is in progress");

    sandbox.transcript(
        r#"
        $ exits 5 revfs merge other >/dev/null
        $ echo half-resolved >mnt/work/f; echo unrelated >mnt/work/h
        $ revfs merge --abort --json | jq -c .saved
        [4]
        $ revfs status --json | jq -c '[.merge, .head.number, [.changes[].path]]'
        [null,3,["h"]]
        $ cat mnt/work/*
        1
        0
        unrelated
        $ cat mnt/revs/4/f
        half-resolved
        "#,
    );
}

#[test]
fn restore_takes_one_side_of_a_conflict() {
    let sandbox =
        diverged(r"echo 0 | tee b >f", r"echo 1 >f; printf '1\0' >b", "echo 2 | tee b >f");
    sandbox.transcript(
        r#"
        $ cd mnt/work; exits 5 revfs merge other >/dev/null; echo attempt >>f
        $ revfs restore other --json -- b | jq -c .saved
        [4]
        $ revfs restore main --json -- f | jq -c .saved
        [5]
        $ revfs merge --continue -m Done --json | jq -c '[.parent_numbers, .message]'
        [[3,2],"Done"]
        $ cat ../latest/*
        2
        1
        $ tail -1 ../revs/4/f
        attempt
        "#,
    );
}

#[test]
fn a_waiting_merge_comes_back_with_its_branch() {
    let sandbox = conflicted();
    sandbox.sh("revfs unmount mnt; revfs mount --branch other repo mnt; revfs -R mnt switch main");
    assert_eq!(sandbox.sh("cat mnt/work/f"), MARKED);
    assert_eq!(sandbox.sh(CONFLICTS), "lines f null\n");
}

/// With either base alone, one of the two later changes would conflict or be undone.
#[test]
fn crossed_merges_use_all_their_bases() {
    let sandbox = diverged("echo 0 | tee a >b", "echo 1 >a", "echo 1 >b");
    sandbox.sh("cd mnt/work; revfs merge 2; echo 0 >b
        revfs switch other; revfs merge 3; echo 0 >a; revfs merge main");
    assert_eq!(sandbox.sh("cat mnt/work/{a,b}"), "0\n0\n");
}

#[test]
fn hard_links_are_counted_afresh() {
    let sandbox = diverged("echo x >a; ln a b; ln a c; ln a d", "rm b", "rm c");
    sandbox.transcript(
        "
        $ cd mnt/work; revfs merge other >/dev/null
        $ stat -c %h a d ../latest/a
        2
        2
        2
        $ echo y >>a; cat d
        x
        y
        ",
    );
}

#[test]
fn no_ff_adds_a_revision_and_no_mount_is_needed() {
    let sandbox = diverged("echo 0 >f", "", "echo 1 >f");
    let said =
        sandbox.sh("revfs unmount mnt; revfs merge --no-ff other --json | jq -c .parent_numbers");
    assert_eq!(said, "[1,2]\n");
    sandbox.refuses("revfs merge nonsense", 1, "unknown revision nonsense");
    sandbox.refuses("revfs merge", 2, "required");
}

#[test]
fn a_forgotten_base_is_warned_of_and_loses_nothing() {
    for (forgotten, warning) in [("2", "may have been forgotten"), ("1 2", "no revision in common")]
    {
        let base = "echo 0 >f; revfs snapshot; echo shared >g";
        let sandbox = diverged(base, "echo 1 >ours", "echo 2 >theirs");
        sandbox.warns(&format!("revfs forget {forgotten}; revfs merge other"), warning);
        assert_eq!(sandbox.sh("cat mnt/latest/*"), "0\nshared\n1\n2\n");
    }
}

#[test]
fn upkeep_spares_what_a_waiting_merge_needs() {
    let sandbox = conflicted();
    sandbox.sh("revfs branch -d other; revfs unmount mnt");
    sandbox.refuses("revfs forget 2", 1, "unfinished merge into main");
    sandbox.sh("revfs mount repo mnt; echo 12 >mnt/work/f; revfs status; revfs compact");
    sandbox.transcript(
        "
        $ revfs unmount mnt; cp -a repo copy
        $ revfs merge --continue --json | jq -c .parent_numbers
        [3,2]
        $ revfs -R copy merge --abort --json | jq -c .saved
        [4]
        $ revfs -R copy verify >/dev/null
        ",
    );
}
