//! Which device a repository is, and `device`.

use super::sandbox_with_data;

#[test]
fn a_repository_that_is_moved_is_the_same_device_and_a_copy_is_another() {
    let sandbox =
        sandbox_with_data().with("device() { revfs -R $1 sync --json remote | jq -r .device; }");
    sandbox.sh(r#"revfs init first; touch data/a; save first; revfs -R first branch old
        revfs -R first tag oops; name=$(device first)
        mv first repo; revfs branch -d old; revfs tag -d oops; same $name $(device repo)
        revfs clone remote copy; same "* main" "$(revfs -R copy tag; revfs -R copy branch)"
        cp -a repo twin; device twin > twins; exits 1 grep $name twins; same $name $(device repo)"#);
}

#[test]
fn a_backup_of_a_repository_that_is_put_back_writes_under_a_new_name() {
    let sandbox = sandbox_with_data();
    sandbox.warns(
        "revfs init repo; touch data/a; save repo; revfs sync remote; cp -a repo backup
        touch data/b; save repo --tag later; revfs sync remote
        rm -r repo; mv backup repo; revfs sync remote",
        "another copy of this repository has written",
    );
    sandbox.sh("revfs checkout later out; diff -r data out");
}

#[test]
fn a_lost_device_is_retired_and_its_revisions_stay() {
    let sandbox = sandbox_with_data();
    sandbox.sh("revfs init repo; touch data/a; save repo; revfs sync remote; revfs clone remote laptop
        touch data/b; save laptop --tag mine; REVFS_DEVICE=laptop revfs -R laptop sync; rm -r laptop");
    sandbox.refuses("revfs device retire remote laptop", 1, "has no device laptop");
    sandbox.transcript(
        r#"
        $ list() { revfs device list --json remote | jq -r "$1"; }
        $ revfs device retire remote $(list 'select(.this | not) | .name') | head -2
        branches/main -> revs/2…
        tags/mine -> revs/2 (new)
        $ list '"\(.this) \(.retired) \(.refs)"' | sort
        false true 2
        true false 2
        $ revfs tag -d mine >&2; revfs sync remote >&2; revfs clone remote copy >&2; revfs -R copy tag
        $ ids copy | wc -l
        2
        "#,
    );
}

#[test]
fn a_new_label_retires_the_old_name() {
    sandbox_with_data().transcript(
        r#"
        $ { revfs init repo; touch data/a; save repo --tag old; revfs sync remote; } >&2
        $ { revfs tag -d old; REVFS_DEVICE=cron revfs sync remote; revfs clone remote copy; } >&2
        $ revfs -R copy tag
        $ unset REVFS_REPO; revfs device list remote | grep -c retired
        1
        "#,
    );
}
