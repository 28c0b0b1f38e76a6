//! A repository that format 1 wrote must open, whole, in every later release.
//!
//! Never make the fixture again. It has a compacted history with a merge, a forgotten revision and
//! an imported Git commit; on `side`, edits in a checkpoint; and on `main`, edits in the log of a
//! daemon that was killed. The listings were taken through mounts before that.

use crate::sandbox::Sandbox;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/repository-format-1");

#[test]
fn a_repository_of_format_1_opens_with_its_pending_edits() {
    Sandbox::new().sh(&format!(
        "F='{FIXTURE}'
        tar xzf \"$F/repo.tar.gz\"
        revfs mount repo mnt
        revfs mount --branch side repo side
        (. \"$F/describe.sh\") | diff \"$F/expected.txt\" -
        revfs unmount side
        revfs snapshot
        diff -r --no-dereference -x '*.o' mnt/work/pending mnt/latest/pending
        revfs verify"
    ));
}
