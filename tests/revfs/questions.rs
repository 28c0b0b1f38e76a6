//! Revisions, paths and verbs, as people type them out of habit.

use crate::sandbox::Sandbox;

fn with_history() -> Sandbox {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; mkdir d; echo one > d/plan; echo x > gone; revfs snapshot -m first
        echo two >> d/plan; revfs snapshot -m second; rm gone; touch 1; revfs snapshot -m third");
    sandbox.with("numbers() { revfs log --oneline \"$@\" | cut -d' ' -f1 | xargs; }")
}

#[test]
fn names_are_taken_as_they_are_printed() {
    with_history().transcript(
        "
        $ numbers r2; numbers HEAD^..HEAD; numbers -1 HEAD~1^; numbers 2:d/plan; readlink mnt/revs/{r2,HEAD} | xargs
        2 1
        3
        1
        2 1
        2 3
        $ revfs show $(revfs find plan | sed -n 1p); revfs diff --name-only 1:d/plan r3:d/plan
        one
        d/plan
        $ revfs restore 1:gone; revfs checkout r1:d out; ls mnt/work/gone; find out -type f
        Restored gone from revision 1
        mnt/work/gone
        out/d/plan
        $ revfs tag r2 1; numbers r2; revfs snapshot > /dev/null; readlink mnt/revs/HEAD
        1
        4
        ",
    );
}

#[test]
fn a_path_needs_no_dashes_unless_it_is_a_revision_too() {
    let sandbox = with_history();
    sandbox.transcript(
        "
        $ numbers gone; numbers 2 d gone; numbers 1; numbers -- 1; cd mnt/work/d; unset REVFS_REPO; numbers plan; numbers ../gone
        3 1
        2 1
        1
        3
        2 1
        3 1
        $ echo three | tee new >> plan; revfs diff --name-only new; revfs diff --name-only 1 plan; revfs show --name-only 1 . | tail -1
        d/new
        d/plan
        d/plan
        $ revfs grep two plan; revfs find 'g*' ..; revfs restore plan 2> /dev/null; ls
        2:d/plan:2:two
        1:gone
        Restored d/plan from revision 3
        new
        plan
        ",
    );
    for command in ["log", "show", "diff", "blame", "restore"] {
        sandbox.refuses(
            &format!("revfs {command} plam"),
            1,
            "unknown revision plam, and no revision has such a path",
        );
    }
    for command in ["log", "show", "diff", "find '*'"] {
        sandbox.warns(&format!("revfs {command} -- plam"), "no revision has plam");
    }
    sandbox.refuses("revfs log d plam", 1, "no revision has plam");
    sandbox.refuses("revfs diff 1:gone 2:d/plan", 2, "the same path");
    sandbox.refuses("revfs forget 1; revfs restore 1", 1, "has been forgotten");
}

#[test]
fn a_word_that_is_empty_or_has_two_meanings_restores_no_whole_tree() {
    let sandbox = with_history().with("unset REVFS_REPO; cd mnt/work");
    sandbox.sh("revfs branch d 1; echo edited | tee 1 new > d/plan; mkdir ../../out");
    for command in ["restore '' d/plan", "log ''", "checkout '' ../../out --overwrite"] {
        sandbox.refuses(&format!("revfs {command}"), 1, "unknown revision");
    }
    sandbox.refuses("revfs restore 1 ''", 2, "a path is empty");
    sandbox.warns("revfs diff d", "d is taken for a revision; for the path, write ./d");
    sandbox.warns("revfs blame d/plan", "has pending edits");
    sandbox.refuses("revfs blame d/plan 2", 2, "2 names a revision, where only a path can stand");
    assert_eq!(sandbox.sh("cd d; revfs diff --name-only .. | xargs"), "1 d/plan new\n");
    assert_eq!(sandbox.sh("{ revfs restore -- d; revfs restore -- 1; revfs restore 1: gone; } >&2; cat 1 d/plan new gone | xargs"), "one two edited x\n");
}

#[test]
fn other_tools_verbs_lead_to_the_right_command() {
    let sandbox = Sandbox::new();
    for (typed, hint) in [
        ("-R repo push origin", "revfs sync"),
        ("backup /etc", "snapshot --from"),
        ("snapshots", "revfs log"),
        ("check --read-data", "revfs verify"),
        ("checkout main", "revfs switch BRANCH"),
        ("checkout -b topic", "switch -c"),
        ("restore latest --target /tmp/x", "revfs checkout"),
        ("commit -am text", "leave it out"),
    ] {
        sandbox.refuses(&format!("revfs {typed}"), 2, hint);
    }
    sandbox.sh("revfs --help | grep -A1 '^Ask about history:' | grep '^  log  '; revfs help key add | grep '^  revfs key add'");
}
