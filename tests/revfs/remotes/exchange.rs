//! `sync`, `clone` and `verify --repair-from`, with remotes in folders.

use std::fs;

use serde_json::json;

use super::{holds, sandbox_with_data};
use crate::support::damage::{flip, noise};

#[test]
fn a_clone_of_an_encrypted_remote_replaces_the_original() {
    let sandbox = sandbox_with_data();
    let content = noise(&sandbox, "data/confidential-name", 400_000);
    let ids = sandbox.sh(r"revfs init repo; save repo --tag confidential-tag
        truncate -s 1T data/sparse; ln -s sparse data/link; touch data/$'\xff'; save repo; rm data/sparse
        revfs branch confidential-branch 1 >&2; revfs switch confidential-branch >&2
        echo side > data/side; save repo; revfs switch main >&2; revfs branch -d confidential-branch >&2
        revfs branch confidential-branch 1 >&2; ids repo
        printf '\xef\xbb\xbfsésame \r\n' > password
        revfs sync --password-file password sealed >&2; revfs sync plain >&2; rm -r repo",
    );
    assert_eq!(ids.lines().count(), 3);
    assert_eq!(sandbox.sh("stat -c %a plain"), "700\n");
    let id = ids.lines().last().unwrap().split(' ').nth(1).unwrap();
    for secret in [&content[..32], b"confidential", id.as_bytes(), &hex::decode(id).unwrap()] {
        assert!(holds(&sandbox, "plain", secret) && !holds(&sandbox, "sealed", secret));
    }
    sandbox.refuses("revfs clone sealed repo", 1, "no password was given");
    sandbox.refuses("REVFS_PASSWORD=sesame revfs clone sealed repo", 1, "wrong password");
    sandbox.refuses("REVFS_PASSWORD=sesame revfs clone plain repo", 1, "it is not encrypted");
    sandbox.refuses("REVFS_PASSWORD= revfs clone sealed repo", 1, "set, but empty");
    assert!(!sandbox.path("repo").exists());
    assert_eq!(sandbox.sh("REVFS_PASSWORD=sésame revfs clone sealed repo >&2; ids repo"), ids);
    sandbox.sh("revfs verify; revfs mount repo mnt; diff -r --no-dereference data mnt/revs/3
        cmp data/confidential-name mnt/tags/confidential-tag/confidential-name
        test -d mnt/branches/confidential-branch/");
}

#[test]
fn libdecsync_reads_the_heads_and_follows_changes() {
    let sandbox = sandbox_with_data();
    let reader = "import json, libdecsync\n\
        [collection] = libdecsync.Decsync.list_collections('remote', 'revfs')\n\
        libdecsync.Decsync.check_decsync_info('remote')\n\
        sync, found = libdecsync.Decsync('remote', 'revfs', collection, 'reader'), {}\n\
        for topic in 'heads', 'tags':\n\
        \x20   sync.add_listener([topic], lambda path, _, key, value, __, topic=topic: found.update({'/'.join([topic, *path, key]): value}))\n\
        sync.execute_all_new_entries(None)\n\
        print(json.dumps(found))";
    fs::write(sandbox.path("reader.py"), reader).unwrap();
    let python = std::env::var("REVFS_TEST_DECSYNC_PYTHON").expect("run scripts/test");
    let read = || sandbox.json(&format!("'{python}' reader.py | grep '^{{'"));
    let snapshot = |flags: &str| {
        let script = format!(
            "date +%N > data/a; revfs snapshot --from data --json {flags}; revfs sync remote >&2"
        );
        sandbox.json(&script)["id"].clone()
    };
    sandbox.sh("revfs init repo");
    let first = snapshot("--tag één");
    let device = sandbox.json("revfs sync --json remote")["device"].as_str().unwrap().to_owned();
    let main = format!("heads/{device}/main");
    let tag = format!("tags/{device}/één");
    assert_eq!(read(), json!({ &main: first, &tag: first }));
    for _ in 0..2 {
        let next = snapshot("");
        assert_eq!(read(), json!({ &main: next }));
    }
    let report = sandbox.json("revfs tag -d één >&2; revfs sync --json remote");
    assert_eq!((read(), &report["waiting"]), (json!({ &tag: null }), &json!([])));
}

#[test]
fn heads_move_only_where_nothing_is_lost() {
    let sandbox = sandbox_with_data();
    sandbox.sh("echo 1 > data/a; revfs init other; save other; revfs -R other sync remote
        revfs mount --init repo mnt; revfs sync remote; cmp data/a mnt/work/a");
    let next = "export REVFS_DEVICE=other; date +%N > data/a; save other; revfs -R other sync remote >&2
        unset REVFS_DEVICE; revfs sync --json remote | jq -r '.updates[] | .name, .outcome' | sed s/-[0-9a-f]*.main//";
    assert_eq!(sandbox.sh(&format!("{next}; cmp data/a mnt/work/a")), "main\nfast-forwarded\n");

    sandbox.sh("echo mine > mnt/work/a");
    assert_eq!(sandbox.sh(next), "other\npending-edits\n");
    assert_eq!(sandbox.sh("cat mnt/work/a"), "mine\n");
    sandbox.sh("cmp data/a mnt/branches/other-*/main/a");
    sandbox.sh("revfs snapshot --tag v1; revfs -R other tag v1 1; revfs -R other branch side 1");
    let report = sandbox.sh(next);
    assert!(
        report.starts_with("other\ndiverged\nside\ncreated\n")
            && report.ends_with("/v1\ndiverged\n"),
        "{report}"
    );
    assert_eq!(
        sandbox.sh("cat mnt/latest/a mnt/tags/v1/a mnt/tags/other-*/v1/a"),
        "mine\nmine\n1\n"
    );

    let report = sandbox.json("revfs branch -d side >&2; revfs sync --json remote");
    assert_eq!(report["updates"], json!([]));
    assert_eq!(sandbox.json("revfs sync --json remote")["bytes_sent"], 0);
}

#[test]
fn only_what_is_missing_is_sent_and_a_failed_sync_resumes() {
    let sandbox = sandbox_with_data();
    sandbox.sh("mkdir small; mount -t tmpfs -o size=30m none small");
    noise(&sandbox, "data/large", 34 << 20);
    sandbox.sh("revfs init repo; save repo");
    sandbox.refuses("revfs sync small/remote", 1, "No space left");
    let sent = |script: &str| {
        sandbox.json(&format!("{script}; revfs sync --json small/remote"))["bytes_sent"]
            .as_u64()
            .unwrap()
    };
    assert!((1 << 20..11 << 20).contains(&sent("mount -o remount,size=60m small")));
    let after_move = sent("mkdir data/d; mv data/large data/d; echo 1 > data/a; save repo");
    assert!(after_move < 4096, "{after_move}");
    sandbox
        .sh("revfs clone small/remote copy; revfs -R copy checkout latest out; diff -r data out");
}

#[test]
fn a_remote_that_is_wrong_changes_nothing() {
    let sandbox = sandbox_with_data();
    sandbox.sh("echo 1 > data/a; revfs init first; save first; revfs -R first sync remote
        revfs clone remote repo; revfs init stranger; save stranger");
    let content = noise(&sandbox, "data/b", 9000);
    sandbox.sh("save first; revfs -R first sync remote; rm data/b; date > data/c; save repo");
    let state = || ["state remote", "ids repo", "ids stranger"].map(|command| sandbox.sh(command));
    let unchanged = |command: &str, status, complaint| {
        let before = state();
        sandbox.refuses(command, status, complaint);
        assert_eq!(state(), before);
        assert!(!sandbox.path("new").exists());
    };
    unchanged("revfs -R stranger sync remote", 1, "belongs to another repository");
    unchanged("revfs sync first", 1, "it is a repository");
    unchanged("revfs sync repo/backup", 1, "inside the repository");
    unchanged("revfs clone data new", 1, "there is no remote");
    flip(&sandbox, "remote/revfs/*/v2/*/packs/*", &content[..32]);
    unchanged("revfs sync remote", 4, ".pack is damaged");
    unchanged("revfs clone remote new", 4, ".pack is damaged");

    sandbox.sh("truncate -s 5000 $(find remote -size +8k -name '*.pack')");
    unchanged("revfs clone remote new", 1, "is incomplete");
    let report = sandbox.json("exits 4 revfs clone --partial --json remote new");
    assert_eq!(report["lost"], json!([{ "path": "b", "revisions": [2], "work": [] }]));
    assert_eq!(sandbox.json("revfs -R first sync --json remote")["revisions_sent"], 1);
    sandbox.refuses("revfs -R first prune remote", 1, "--force");
    sandbox.sh("revfs -R first prune --force remote; revfs sync remote; revfs verify; revfs clone remote last");
}

#[test]
fn damage_is_repaired_from_a_remote() {
    let sandbox = sandbox_with_data();
    let content = noise(&sandbox, "data/a", 300_000);
    sandbox.sh("revfs init repo; save repo; revfs sync remote");
    flip(&sandbox, "repo/db/*.blob", &content[100..132]);
    sandbox.refuses("revfs verify", 4, "repair --from");
    let report = sandbox.json("revfs verify --json --repair-from remote");
    assert!(report["repaired"].as_u64().unwrap() > 0 && report["problems"] == 0, "{report}");
    sandbox.sh("revfs verify; revfs checkout 1 out; diff -r data out");
}

#[test]
fn a_tag_whose_revision_was_forgotten_here_is_reported() {
    let sandbox = sandbox_with_data();
    sandbox.sh("revfs init repo; revfs snapshot --from data; touch data/new
        revfs snapshot --from data; revfs sync remote; revfs clone remote other
        revfs -R other tag old 1; revfs -R other sync remote; revfs forget 1");
    sandbox.warns("revfs sync remote", "its revision has been forgotten here");
}

#[test]
fn names_that_look_like_a_devices_travel_like_any_other() {
    sandbox_with_data().sh(r#"revfs init repo; touch data/a; save repo
        revfs tag nightly-202612190300/amd64; revfs tag 202612190300/home
        revfs branch release-202612191200/hotfix
        revfs sync remote; revfs clone remote cloned
        revfs init bundled; revfs bundle create - | revfs -R bundled bundle apply -
        names() { revfs -R $1 tag; revfs -R $1 branch; }
        same "$(names repo)" "$(names cloned)"; same "$(names repo)" "$(names bundled)""#);
}

#[test]
fn more_tags_than_the_first_release_could_read_back_are_cloned() {
    let sandbox = sandbox_with_data();
    let mut stream =
        "commit refs/heads/main\nmark :1\ncommitter a <a@b> 1 +0000\ndata 0\n".to_owned();
    let message = "a long message\n".repeat(4000);
    for number in 0..300 {
        stream += &format!("tag v{number}\nfrom :1\ntagger a <a@b> 1 +0000\n");
        stream += &format!("data {}\n{message}\n", message.len());
    }
    fs::write(sandbox.path("stream"), stream).unwrap();
    sandbox.transcript(
        "
        $ export REVFS_PASSWORD=sesame; revfs init repo >&2; revfs import stream >&2
        $ revfs sync remote >&2; find remote -size +64M | wc -l
        1
        $ revfs clone remote copy >&2; revfs -R copy tag | wc -l
        300
        ",
    );
}

#[test]
fn a_remote_whose_disk_is_away_is_not_started_again_below_it() {
    let sandbox = sandbox_with_data();
    sandbox.warns(
        "revfs init repo; touch data/a; save repo; mkdir usb; mount -t tmpfs none usb
        revfs sync usb/docs",
        "It is not encrypted",
    );
    sandbox.sh("revfs sync usb; revfs clone usb/docs copy; umount usb");
    for command in ["revfs sync usb/docs", "revfs sync usb", "revfs -R copy sync"] {
        sandbox.refuses(command, 1, "is missing or empty, and was not before");
    }
    sandbox.refuses("rmdir usb; revfs sync usb/docs", 1, "--create");
    sandbox.warns(
        "test ! -e usb; REVFS_PASSWORD=sesame revfs sync --create usb/docs",
        "It is encrypted",
    );
}

#[test]
fn an_address_of_another_program_does_not_become_a_folder() {
    let sandbox = sandbox_with_data();
    sandbox.sh("revfs init repo");
    for address in ["nas:/srv/backup", "me@nas:backup", "s3:host/bucket", "local:/path"] {
        sandbox.refuses(&format!("revfs sync {address}"), 2, "looks like an address");
    }
    sandbox.sh("revfs sync ./nas:backup");
}
