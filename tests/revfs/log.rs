//! `log` and `show`.

use crate::sandbox::Sandbox;

/// Five revisions, in which `notes/a` is made, edited, moved with its directory, and renamed.
fn story() -> Sandbox {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work
        snap() { revfs snapshot -m \"$1\" --time \"2026-03-0$2T10:00:00Z\"; }
        mkdir notes; seq 20 > notes/a; echo b > b; snap $'One\\n\\nAnd more' 1
        seq 21 > notes/a; snap Two 2
        echo bb > b; touch notes/a; snap Three 3
        mv notes docs; snap Four 4
        mv docs/a docs/z; echo 22 >> docs/z; snap Five 5");
    sandbox
}

#[test]
fn log_selects_revisions() {
    let sandbox = story();
    let numbers = |args: &str| sandbox.sh(&format!("{args} | cut -d' ' -f1 | xargs"));
    for (args, expected) in [
        ("", "5 4 3 2 1"),
        ("--all -n 2", "5 4"),
        ("latest~2", "3 2 1"),
        ("2..4", "4 3"),
        ("3..", "5 4"),
        ("-- b", "3 1"),
        ("-- notes/a", "4 2 1"),
        ("-- notes", "4 2 1"),
        ("-- docs b", "5 4 3 1"),
        ("3 -- notes", "2 1"),
        ("-- never", ""),
        ("-- docs/z", "5"),
        ("--follow -- docs/z", "5 4 2 1"),
    ] {
        assert_eq!(numbers(&format!("revfs log --oneline {args}")).trim(), expected, "{args}");
    }
    assert_eq!(numbers("cd mnt/work/docs; revfs -R . log --oneline -- z ../b"), "5 3 1\n");
    let paths = sandbox.sh("revfs log --json --follow -- docs/z | jq -r .path | xargs");
    assert_eq!(paths, "docs/z docs/a notes/a notes/a\n");
    sandbox.sh("rm mnt/work/b; revfs snapshot; mv mnt/work/docs/z mnt/work/b; revfs snapshot");
    assert_eq!(numbers("revfs log --oneline --follow -- b"), "7 5 4 2 1\n");
}

#[test]
fn log_and_show_describe_a_revision_mounted_or_not() {
    let sandbox = story();
    let descriptions = "
        $ revfs log 2 | sed -E 's/[0-9a-f]{40}/ID/'
        revision 2 ID
        Author: Test <test@example.org>
        Date:   2026-03-02 10:00:00+00:00

            Two

        revision 1 ID
        Author: Test <test@example.org>
        Date:   2026-03-01 10:00:00+00:00

            One
           \x20
            And more
        $ TZ=EST5 revfs show 3 | tail -n +3
        Date:   2026-03-03 05:00:00-05:00

            Three

        diff --git a/b b/b
        index 6178079..e0b3f1b 100644
        --- a/b
        +++ b/b
        @@ -1 +1 @@
        -b
        +bb
        ";
    sandbox.transcript(descriptions);
    sandbox.sh("revfs unmount mnt");
    sandbox.transcript(descriptions);
    let json = "revfs show --json | jq -c '[.number, .message, (.changes[] | .old_path, .path)]'";
    assert_eq!(sandbox.sh(json), "[5,\"Five\",\"docs/a\",\"docs/z\"]\n");
    let printed = "revfs show -s \"@$(revfs show 2 | sed -n 's/^Date: *//p')\" --json | jq .number";
    assert_eq!(sandbox.sh(printed), "2\n");
}

#[test]
fn nonsense_is_refused_with_a_reason() {
    let sandbox = Sandbox::mounted();
    sandbox.transcript(
        "
        $ revfs log
        $ revfs log --all
        $ revfs diff
        $ revfs find '*'
        ",
    );
    sandbox.refuses("revfs show", 1, "has no revision yet");
    sandbox.sh("revfs snapshot --time 2026-01-01");
    for (script, status, complaint) in [
        ("revfs log 7", 1, "unknown revision 7"),
        ("revfs show 1~1", 1, "past the first revision"),
        ("revfs show 1~x", 1, "unknown revision"),
        ("revfs diff 1 99999999999999999999", 1, "unknown revision"),
        ("revfs show @2026-02-30", 1, "is not a date or time"),
        ("revfs show '@99999999999 years ago'", 1, "is not a date or time"),
        ("revfs show @1999-01-01", 1, "had no revision yet"),
        ("revfs diff 1..1 1", 2, "names both revisions"),
        ("revfs log --follow", 2, "exactly one file"),
        ("revfs log -- ../x", 1, "is not a path in a revision"),
        ("revfs find '[a'", 2, "is not a glob"),
        ("revfs grep '(a'", 2, "unclosed group"),
    ] {
        sandbox.refuses(script, status, complaint);
    }
}
