//! `prune`. The unit tests have a model of it beside syncs that are cut off.

use super::{holds, sandbox_with_data};
use crate::support::damage::noise;

#[test]
fn what_was_forgotten_stays_away_and_is_pruned() {
    let sandbox = sandbox_with_data();
    sandbox.sh(
        "echo 1 > data/a; revfs init repo; save repo; revfs sync remote; revfs clone remote early",
    );
    let content = noise(&sandbox, "data/passing", 50_000);
    let ids = sandbox
        .sh("save repo; revfs sync remote >&2; rm data/passing; echo 3 > data/a; save repo
        revfs forget 2 >&2; revfs compact >&2; revfs sync remote >&2; ids repo");
    assert_eq!(ids.lines().count(), 2);
    sandbox.sh("state remote > before; revfs prune --dry-run remote; state remote | cmp - before");
    assert!(holds(&sandbox, "remote", &content[..32]));
    sandbox.sh("revfs prune remote");
    assert!(!holds(&sandbox, "remote", &content[..32]));
    assert_eq!(sandbox.sh("revfs prune remote"), "Nothing to prune\n");

    let report = sandbox.json("revfs -R early sync --json remote");
    assert_eq!(report["updates"][0]["outcome"], "fast-forwarded");
    assert_eq!(sandbox.sh("revfs -R early verify >&2; ids early"), ids);
    assert_eq!(sandbox.sh("revfs clone remote late >&2; revfs -R late verify >&2; ids late"), ids);
    sandbox.sh("echo 4 > data/a; save late; revfs -R late sync remote");
    sandbox.refuses("revfs prune remote", 1, "revfs sync");
}

#[test]
fn what_was_purged_does_not_come_back() {
    let sandbox = sandbox_with_data();
    let content = noise(&sandbox, "data/secret", 9000);
    sandbox.sh("revfs init repo; save repo; echo 1 > data/a; save repo; revfs sync remote
        revfs clone remote other; revfs -R other sync remote; revfs purge secret; revfs compact");
    assert_eq!(sandbox.json("revfs sync --json remote")["revisions_received"], 0);
    sandbox.sh("revfs prune remote; revfs clone remote copy; revfs -R copy checkout latest out; test ! -e out/secret");
    assert!(["repo", "remote", "copy"].iter().all(|dir| !holds(&sandbox, dir, &content[..32])));
}

#[test]
fn a_little_garbage_is_not_worth_an_upload_unless_it_is_to_be_scrubbed() {
    let sandbox = sandbox_with_data();
    noise(&sandbox, "data/large", 30 << 20);
    let log = noise(&sandbox, "data/log", 100 << 10);
    sandbox.sh("revfs init repo; save repo; revfs sync remote
        echo short > data/log; save repo; revfs forget 1; revfs sync remote");
    let sent = |flags| {
        let report = sandbox.json(&format!("revfs prune --json {flags} remote"));
        report["bytes_sent"].as_u64().unwrap()
    };
    assert!(sent("") < 100 << 10 && holds(&sandbox, "remote", &log[..32]));
    assert!(sent("--scrub") < 29 << 20 && !holds(&sandbox, "remote", &log[..32]));
    sandbox.sh("revfs verify --remote remote");
}

#[test]
fn a_remote_with_no_byte_free_is_pruned() {
    let sandbox = sandbox_with_data();
    sandbox.sh("revfs init repo; mkdir usb; mount -t tmpfs -o size=10m none usb
        for n in 1 2 3 4; do
            head -c 3M /dev/urandom > data/file; save repo; exits 0,1 revfs sync usb/remote
        done
        exits 1 dd if=/dev/zero of=usb/filler bs=4k; revfs forget --keep-last 2");
    sandbox.refuses("revfs sync usb/remote", 1, "No space left");
    sandbox.sh(r#"revfs prune usb/remote; revfs verify --remote usb/remote
        revfs clone usb/remote copy; same "$(ids repo)" "$(ids copy)"
        revfs -R copy checkout latest out; diff -r data out"#);
}

#[test]
fn what_another_device_has_tagged_stays() {
    let sandbox = sandbox_with_data();
    sandbox.warns(
        "revfs init repo; for n in 1 2 3; do echo $n > data/thesis; save repo; done
        revfs sync remote; revfs clone remote laptop
        revfs -R laptop tag submitted 2; revfs -R laptop sync; rm -r laptop
        revfs forget --keep-last 1; revfs sync remote; revfs prune remote",
        "1 revision forgotten here must stay",
    );
    let script =
        "revfs clone remote new >&2; revfs -R new checkout submitted out >&2; cat out/thesis";
    assert_eq!(sandbox.sh(script), "2\n");
}

#[test]
fn a_sync_that_counts_on_what_is_pruned_meanwhile_sends_it_again() {
    let sandbox = sandbox_with_data();
    noise(&sandbox, "data/a", 50_000);
    let removed = sandbox.sh(r#"
        { revfs init repo; save repo; mv data/a kept; save repo; revfs sync remote
        revfs clone remote other; revfs forget 1; revfs -R other forget 1
        mv kept data/a; head -c 120M /dev/urandom > data/large; save other; } >&2
        background exec revfs -R other sync >&2; syncing=$!
        eventually compgen -G "remote/revfs/*/v2/*/packs/.partial" >&2
        kill -STOP $syncing
        revfs prune --json remote | jq .bytes_removed
        kill -CONT $syncing; finish $syncing"#);
    assert!(removed.trim().parse::<u64>().unwrap() > 50_000, "{removed}");
    sandbox.sh("revfs clone remote copy; revfs -R copy checkout latest out; diff -r data out");
}

#[test]
fn a_device_on_another_copy_of_the_folder_is_waited_for() {
    let sandbox = sandbox_with_data().with("carry() { rsync -a --update $1/ $2/; }");
    noise(&sandbox, "data/a", 50_000);
    sandbox.warns(
        "revfs init repo; save repo; mv data/a kept; save repo; revfs sync here; carry here there
        revfs clone there other; revfs -R other forget 1; revfs -R other sync; carry there here
        mv kept data/a; save other; revfs -R other sync
        revfs forget 1; revfs prune here",
        "uses another copy of the folder",
    );
    // The other device is lost before it hears of the prune.
    sandbox.sh("rm -r other; carry there here
        revfs clone --partial here copy; revfs -R copy checkout latest out; diff -r data out");
}

#[test]
fn a_full_remote_still_hears_of_names_that_move_and_devices_that_are_retired() {
    let sandbox = sandbox_with_data().with("fill() { exits 1 dd if=/dev/zero of=usb/$1 bs=4k; }");
    sandbox.sh("revfs init repo; mkdir usb; mount -t tmpfs -o size=10m none usb
        head -c 3M /dev/urandom > data/file; save repo; revfs sync usb/remote
        revfs clone usb/remote other; revfs -R other sync
        head -c 3M /dev/urandom > data/file; save repo; revfs sync usb/remote
        revfs clone --lazy usb/remote lost; revfs -R lost forget 1; REVFS_DEVICE=lost revfs -R lost sync
        revfs forget 1; fill one; revfs -R other sync");
    sandbox.refuses("revfs prune usb/remote", 1, "nothing can be deleted before lost-");
    sandbox.sh("revfs device retire usb/remote $(basename usb/remote/revfs/*@2/v2/lost-*)
        revfs prune usb/remote; head -c 2M /dev/zero > usb/room; revfs clone usb/remote copy");
}
