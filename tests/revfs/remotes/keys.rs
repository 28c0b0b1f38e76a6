//! Passwords, and `key`.

use super::sandbox_with_data;

#[test]
fn devices_that_each_began_an_encrypted_remote_read_each_other() {
    let sandbox = sandbox_with_data();
    sandbox.sh("export REVFS_PASSWORD=sesame; echo 1 > data/a; revfs init repo; save repo; cp -a repo other
        echo 2 > data/a; save other; revfs sync one; revfs -R other sync two; cp -r two/revfs one
        revfs sync one; revfs checkout latest out; diff -r data out");
}

#[test]
fn a_password_is_added_changed_and_removed_and_no_pack_changes() {
    let sandbox = sandbox_with_data();
    sandbox.sh(r"for it in one two three; do echo $it > $it; done
        revfs init repo; touch data/a; save repo; revfs sync --password-file one remote
        state remote | grep -v /keys/ > before; rm -r repo");
    sandbox.refuses("revfs key remove --password-file one remote", 1, "the only key");
    let listed = sandbox.transcript(
        "
        $ revfs key add --password-file one --new-password-file two remote
        Added the key …
        $ revfs key change --password-file one --new-password-file three remote
        Added the key …
        Removed the key …
        $ revfs key list --json --password-file two remote | jq -r 'select(.current) | .id'
        …
        ",
    );
    assert_eq!(listed[0], format!("Added the key {}", listed[2]));
    sandbox.sh(&format!("revfs key remove --password-file three remote {}", &listed[2][..6]));
    for gone in ["one", "two"] {
        sandbox.refuses(
            &format!("REVFS_PASSWORD={gone} revfs clone remote repo"),
            1,
            "wrong password",
        );
    }
    sandbox.sh("state remote | grep -v /keys/ | cmp - before
        REVFS_PASSWORD_COMMAND='cat three' revfs clone remote repo
        REVFS_PASSWORD_FILE=three revfs verify --remote remote");
}

#[test]
fn another_devices_password_does_not_cost_a_device_its_key() {
    let sandbox = sandbox_with_data();
    sandbox.refuses(
        "revfs init repo; touch data/a; save repo; cp -a repo other; touch data/precious; save repo
        REVFS_PASSWORD=one revfs sync remote; REVFS_PASSWORD=two revfs -R other sync copy
        cp -a copy/. remote; state remote > before; REVFS_PASSWORD=two revfs sync remote",
        1,
        "has written to it with another password",
    );
    sandbox.refuses(
        "state remote | cmp - before; REVFS_PASSWORD=one revfs clone remote new",
        1,
        "need another password",
    );
    sandbox.sh("echo one > one; REVFS_PASSWORD=two revfs key add --new-password-file one remote
        REVFS_PASSWORD=one revfs clone remote new; revfs -R new checkout 2 out; diff -r data out");
}
