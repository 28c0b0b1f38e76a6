//! The session that the README opens with.

use crate::sandbox::Sandbox;

#[track_caller]
pub fn assert_runs(sandbox: &Sandbox) {
    let printed = sandbox.transcript(
        "
        $ revfs mount --init notes.revfs notes
        $ echo one > notes/work/plan.txt
        $ revfs -R notes snapshot -m 'First plan'
        1 …
        $ echo two >> notes/work/plan.txt
        $ revfs unmount notes
        $ revfs mount notes.revfs notes
        $ cat notes/revs/1/plan.txt
        one
        $ exits 1 diff -r notes/revs/1 notes/latest/
        diff -r notes/revs/1/plan.txt notes/latest/plan.txt
        1a2
        > two
        ",
    );
    let id = printed[2].strip_prefix("1 ").unwrap().strip_suffix('\n').unwrap();
    assert!(id.len() == 40 && id.bytes().all(|byte| byte.is_ascii_hexdigit()), "{id}");
}

#[test]
fn runs_as_written() {
    assert_runs(&Sandbox::new().with("exec 2>&1"));
}
