//! The sandbox itself: what plain `set -e` lets pass must fail here.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::Sandbox;

#[track_caller]
fn assert_panics<T>(case: &str, expected: &str, action: impl FnOnce() -> T) {
    let Err(panic) = catch_unwind(AssertUnwindSafe(action)) else { panic!("this passed: {case}") };
    let message = panic.downcast::<String>().unwrap();
    assert!(message.contains(expected), "{case}\nexpected {expected:?} in:\n{message}");
}

/// Asserts that each script passes in a strict bash, and fails in the sandbox for its reason.
#[track_caller]
fn assert_caught(cases: &[(&str, &str)]) {
    let sandbox = Sandbox::new();
    for (script, reason) in cases {
        let script = format!("{script}\necho carried on");
        let mut bash = sandbox.command("bash");
        let plain = bash.args(["-euo", "pipefail", "-c", &script]).output().unwrap();
        assert!(plain.status.success(), "bash sees this by itself: {script}");
        assert_panics(&script, reason, || sandbox.sh(&script));
    }
}

#[test]
fn a_failure_whose_status_bash_drops_is_seen() {
    let reason = "`ls missing` ended with status 2";
    assert_caught(&[
        ("echo $(ls missing)", reason),
        ("echo \"$(echo \"$(ls missing)\")\"", reason),
        ("echo $(ls missing | cat)", "ended with status 2"),
        ("value=$(ls missing; true)", reason),
        ("export value=$(ls missing)", reason),
        ("f() { local value=$(ls missing); }; f", reason),
        ("f() { ls missing; true; }; value=$(f)", reason),
        ("for name in $(ls missing); do true; done", reason),
        ("cat <<< $(ls missing)", reason),
        ("echo $((1 + 0$(ls missing)))", reason),
        ("diff <(ls missing) /dev/null", reason),
        ("while read line; do true; done < <(ls missing)", reason),
        ("echo $( (ls missing; true) )", reason),
        ("echo $(echo $mistyped)", "mistyped: unbound variable"),
    ]);
}

#[test]
fn a_form_that_bash_cannot_report_is_refused() {
    assert_caught(&[
        ("false && true", "hides a failure"),
        ("f() { false&&true; true; }; f", "hides a failure"),
        ("echo \"$(false && true)\"", "hides a failure"),
        ("false || true", "hides a failure"),
        ("! true", "never stops"),
        ("for n in 1; do ! true; done", "never stops"),
        ("false &", "status of a job"),
        ("wait", "jobs are for"),
        ("test $(true) = $(true)", "empty operands"),
        ("[ \"$(true)\" = \"$(true)\" ]", "empty operands"),
        ("a=; b=; test \"$a\" = \"$b\"", "empty operands"),
        ("test -d $(true)", "empty operands"),
        ("diff <(true) <(true)", "both are empty"),
        ("if mistyped; then false; fi", "a condition must be"),
        ("until false; test -d .; do true; done", "a condition must be"),
        ("if test -d .; false; then true; fi", "a condition must be"),
        ("if test -n \"$(false)\"; then true; fi", "empty operands"),
        ("sh -c 'false; true'", "another shell"),
        ("env /bin/bash -c 'false; true'", "another shell"),
        ("set +e; false", "get around"),
        ("eval 'false && true; true'", "get around"),
        ("echo $(exit 1)", "get around"),
        ("echo `false && true`", "write a substitution"),
        ("cat <<END\n$(false && true)\nEND", "here-document"),
    ]);
}

#[test]
fn quoted_text_and_redirections_are_not_taken_for_those_forms() {
    Sandbox::new().transcript(
        r#"
        $ echo 'a && b' "c || d" $'\' &' \& # e && f
        a && b c || d ' & &
        $ exec 3>&1; echo out 2>&1 >&3; echo hidden &> /dev/null; exec 3>&-
        out
        $ test ! -e missing; find . ! -type d; cat <<< "$((1 + 2))"
        3
        "#,
    );
}

#[test]
fn the_helpers_pass_only_on_what_they_are_told_to_expect() {
    let sandbox = Sandbox::new();
    sandbox.transcript(
        r#"
        $ exits 1,2 ls missing; echo $status
        2
        $ same "$(echo a)" a
        $ background touch made; eventually test -e made; finish $!
        $ background false; finish $! 0,1; echo $status
        1
        "#,
    );
    for (script, reason) in [
        ("exits 1 true", "status 0, and not 1"),
        ("exits 1 mistyped", "status 127, and not 1"),
        ("exits 12 false", "status 1, and not 12"),
        ("f() { false; true; }; exits 0 f", "f is a function"),
        ("f() { false; true; }; eventually f", "f is a function"),
        ("same \"$(true)\" \"$(true)\"", "not empty"),
        ("same $(true) $(true)", "not empty"),
        ("same a b", "not the same"),
        ("background false; finish $!", "status 1, and not 0"),
        ("background true", "the job `true` was never finished"),
        ("f() { echo $(false); }; background f; finish $!", "`false` ended with status 1"),
        ("exec true", "the shell ended with status 0"),
    ] {
        assert_panics(script, reason, || sandbox.sh(script));
    }
}

#[test]
fn only_the_last_command_can_supply_a_refusal() {
    let sandbox = Sandbox::new();
    sandbox.refuses("mkdir dir; cd dir\nls missing", 2, "No such file");
    for (script, reason) in [
        ("ls missing; true", "`ls missing` ended with status 2"),
        ("exits 2 ls missing; ls --nonsense", "expected \"No such file\""),
        ("ls --nonsense $(ls missing)", "`ls missing` ended with status 2"),
        ("f() { ls missing; true; }; f", "`ls missing` ended with status 2"),
        ("(ls missing; true)", "`ls missing` ended with status 2"),
        ("for n in 1; do ls missing; true; done", "must end with the one command"),
    ] {
        assert_panics(script, reason, || sandbox.refuses(script, 2, "No such file"));
    }
}

#[test]
fn another_user_gets_the_same_checks() {
    let user = Sandbox::new().as_user("1000", "1001").with("greet() { echo hello; }");
    user.transcript(
        "
        $ id -u
        1000
        $ id -G
        1001
        $ greet
        hello
        ",
    );
    let script = "echo $(touch file)";
    assert_panics(script, "`touch file` ended with status 1", || user.sh(script));
}

#[test]
fn a_transcript_runs_in_one_shell() {
    let printed = Sandbox::new().transcript(
        r"
        $ mkdir dir; cd dir; word=kept
        $ echo ${PWD##*/} $word
        dir kept
        $ for n in 1 2; do
        >     printf $n
        > done
        12 (no-eol)
        $ printf 'a\n\n  b\n> c and more\n'
        a

          b
        > c …
        ",
    );
    assert_eq!(printed[3], "a\n\n  b\n> c and more\n");
}

#[test]
fn a_transcript_names_the_command_that_differs() {
    let sandbox = Sandbox::new();
    for (transcript, report) in [
        ("$ echo a\na\n$ echo b\nc\n$ false", "$ echo b\n--- expected\nc\n--- actual\nb\n"),
        ("$ echo a\n$ true\na", "$ echo a\n--- expected\n--- actual\na\n"),
        ("$ printf a\na", "command 1 of the transcript"),
        ("$ echo a\na (no-eol)", "command 1 of the transcript"),
        ("$ echo 'a '\na", "command 1 of the transcript"),
        ("$ seq 2\n1…", "command 1 of the transcript"),
        ("$ true\n…", "command 1 of the transcript"),
        ("$ true\n$ false\n$ true", "`false` ended with status 1\n--- in\nfalse\n"),
        ("$ echo a$(false)\na\n$ true", "`false` ended with status 1\n--- in\necho a$(false)\n"),
    ] {
        assert_panics(transcript, report, || sandbox.transcript(transcript));
    }
}
