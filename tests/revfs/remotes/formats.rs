//! The remotes and bundles that earlier releases wrote. Never make a fixture again.

use std::fs;

use super::sandbox_with_data;
use crate::sandbox::Sandbox;

/// A sandbox with a copy of the fixtures as `fixture`, and what `ids` says of their history.
fn with_fixture(format: u32) -> (Sandbox, String) {
    let folder = format!("{}/tests/fixtures/remote-format-{format}", env!("CARGO_MANIFEST_DIR"));
    let expected = fs::read_to_string(format!("{folder}/revisions.txt")).unwrap();
    assert_eq!(expected.lines().count(), 2);
    let sandbox = sandbox_with_data().with(
        "has_v1() {
            revfs -R $1 verify; rm -rf out; revfs -R $1 checkout v1 out
            seq 40000 | cmp - out/numbers; same $(readlink out/link) numbers
        }",
    );
    sandbox.sh(&format!("cp -r '{folder}' fixture"));
    (sandbox, expected)
}

#[test]
fn each_still_opens() {
    let remotes = [
        "revfs verify --remote fixture/plain; revfs clone fixture/plain repo",
        "revfs clone --lazy fixture/plain repo",
        "REVFS_PASSWORD=fixture revfs clone fixture/encrypted repo",
    ];
    let bundles = [
        "revfs init repo; revfs bundle apply fixture/plain.bundle",
        "revfs init repo; REVFS_PASSWORD=fixture revfs bundle apply fixture/encrypted.bundle",
    ];
    for (format, ways) in [(1, [&remotes[..], &bundles].concat()), (2, remotes.to_vec())] {
        let (sandbox, expected) = with_fixture(format);
        for receive in ways {
            let script = format!("rm -rf repo; ({receive}; has_v1 repo) >&2; ids repo");
            assert_eq!(sandbox.sh(&script), expected);
        }
    }
}

#[test]
fn a_sync_upgrades_format_1_and_sends_no_data_again() {
    let (sandbox, _) = with_fixture(1);
    let change = "echo new > new; REVFS_PASSWORD=fixture revfs key change --new-password-file new";
    sandbox.refuses(&format!("{change} fixture/encrypted"), 1, "`revfs sync` upgrades it");
    for (remote, setting) in [("plain", ""), ("encrypted", "export REVFS_PASSWORD=fixture")] {
        let sandbox = sandbox.with(setting).with(&format!("R=fixture/{remote}"));
        sandbox.warns(
            "rm -rf repo copy; revfs clone $R repo; state $R | grep packs/ > old
            revfs checkout v1 data/$R; save repo; revfs sync --json > report",
            "the remote now has format 2",
        );
        assert!(sandbox.json("cat report")["bytes_sent"].as_u64().unwrap() < 10_000);
        sandbox.sh(r#"sha1sum -c old; revfs verify --remote $R; revfs prune; revfs clone $R copy
            same "$(ids repo)" "$(ids copy)"; has_v1 copy"#);
    }
}

#[test]
fn format_1_is_salvaged_without_the_ends_of_its_files() {
    let (sandbox, expected) = with_fixture(1);
    sandbox.sh("truncate -s -1 fixture/*/revfs/*/v2/*/packs/*.pack fixture/*.bundle");
    sandbox.refuses("revfs verify --remote fixture/plain", 4, "--partial");
    for receive in [
        "exits 4 revfs clone --partial fixture/plain repo",
        "export REVFS_PASSWORD=fixture; exits 4 revfs clone --partial fixture/encrypted repo",
        "revfs init repo; revfs bundle apply --partial fixture/plain.bundle",
    ] {
        let script = format!("rm -rf repo; ({receive}; has_v1 repo) >&2; ids repo");
        assert_eq!(sandbox.sh(&script), expected);
    }
}

#[test]
fn a_later_format_is_refused() {
    let (sandbox, _) = with_fixture(2);
    sandbox.refuses(
        "states=$(echo fixture/plain/revfs/*@2); cp -r $states ${states%2}3
        revfs clone fixture/plain repo",
        1,
        "upgrade revfs",
    );
}
