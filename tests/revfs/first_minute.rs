//! The session that the README opens with.

use crate::sandbox::Sandbox;

/// Fails with status 1 at its last line, where `diff` finds a difference.
pub const SCRIPT: &str = "
    revfs mount --init notes.revfs notes
    echo one > notes/work/plan.txt
    revfs -R notes snapshot -m 'First plan'
    echo two >> notes/work/plan.txt
    revfs unmount notes
    revfs mount notes.revfs notes
    cat notes/revs/1/plan.txt
    diff -r notes/revs/1 notes/latest/
";

#[track_caller]
pub fn assert_output(stdout: &str) {
    let (first, rest) = stdout.split_once('\n').unwrap();
    let id = first.strip_prefix("1 ").unwrap();
    assert!(id.len() == 40 && id.bytes().all(|byte| byte.is_ascii_hexdigit()), "{first}");
    assert_eq!(rest, "one\ndiff -r notes/revs/1/plan.txt notes/latest/plan.txt\n1a2\n> two\n");
}

#[test]
fn runs_as_written() {
    let outcome = Sandbox::new().run(SCRIPT);
    assert_eq!(outcome.stderr, "failed: diff -r notes/revs/1 notes/latest/\n");
    assert_output(&outcome.stdout);
}
