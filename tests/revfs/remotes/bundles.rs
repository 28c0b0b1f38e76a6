//! `bundle create` and `bundle apply`.

use std::fs;

use super::sandbox_with_data;
use crate::support::damage::noise;

#[test]
fn revisions_travel_in_files_and_pipes() {
    let sandbox = sandbox_with_data();
    noise(&sandbox, "data/large", 500_000);
    sandbox.sh(
        "revfs init repo; save repo --tag v1; for n in 2 3 4; do echo $n > data/a; save repo; done
        revfs mount repo mnt; revfs bundle create start.bundle 2; revfs mount --init copy copy.mnt",
    );
    let report = sandbox.json("revfs bundle create --json rest.bundle 2..");
    let size = fs::metadata(sandbox.path("rest.bundle")).unwrap().len();
    assert!(
        report["revisions_sent"] == 2 && report["bytes_sent"] == size && size < 2048,
        "{report}"
    );
    sandbox.refuses("revfs -R copy bundle apply rest.bundle", 1, "apply the earlier bundle");
    sandbox.refuses("revfs bundle create rest.bundle 4..2", 1, "no revision to bundle");
    assert_eq!(
        sandbox.sh("revfs -R copy bundle apply start.bundle >&2; cat copy.mnt/work/a"),
        "2\n"
    );
    sandbox.sh(
        r#"revfs -R copy bundle apply - < rest.bundle; revfs -R copy bundle apply rest.bundle
        same "$(ids repo)" "$(ids copy)"; diff -r data copy.mnt/work; test -d copy.mnt/tags/v1/
        export REVFS_PASSWORD=sesame; revfs init piped
        revfs bundle create - | revfs -R piped bundle apply -; same "$(ids repo)" "$(ids piped)"
        revfs -R piped verify; revfs sync remote; revfs -R piped sync remote"#,
    );
}

#[test]
fn a_range_reaches_across_forgotten_revisions() {
    let sandbox = sandbox_with_data();
    sandbox.sh(r#"revfs init repo; echo 1 > data/a; save repo; cp -a repo copy
        for n in 2 3 4; do echo $n > data/a; save repo; done; revfs forget 2 3; revfs compact
        revfs bundle create - 1..4 | revfs -R copy bundle apply - | grep fast-forwarded
        same "$(ids repo)" "$(ids copy)"; revfs -R copy verify"#);
}

#[test]
fn a_bad_bundle_changes_nothing() {
    let sandbox = sandbox_with_data();
    sandbox.sh("echo 1 > data/a; for it in first stranger; do revfs init $it; save $it; done; revfs init repo
        revfs -R first bundle create plain; REVFS_PASSWORD=sesame revfs -R first bundle create sealed
        cp repo/format format");
    sandbox.refuses("revfs -R stranger bundle apply plain", 1, "another repository");
    sandbox.refuses("revfs bundle apply sealed", 1, "no password was given");
    sandbox.refuses("REVFS_PASSWORD=other revfs bundle apply sealed", 1, "wrong password");
    sandbox.refuses("yes | revfs bundle apply -", 1, "not a revfs bundle");
    sandbox.refuses("head -c -1 plain | revfs bundle apply -", 4, "its end is damaged or missing");
    let sound = fs::read(sandbox.path("plain")).unwrap();
    for at in (0..sound.len()).step_by(17) {
        let mut bytes = sound.clone();
        bytes[at] ^= 0x10;
        fs::write(sandbox.path("bad"), bytes).unwrap();
        let outcome = sandbox.run("revfs bundle apply bad");
        assert!(matches!(outcome.status, 1 | 4), "byte {at}: {}", outcome.stderr);
    }
    assert_eq!(sandbox.sh("cmp format repo/format; ids repo"), "");
}
