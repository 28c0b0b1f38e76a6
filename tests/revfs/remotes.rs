//! `sync`, `clone`, `prune` and `verify --repair-from`, with remotes in folders.

use std::fs;

use serde_json::json;

use crate::replicas::files_below;
use crate::sandbox::Sandbox;
use crate::support::damage::{flip, noise};

/// Defines `ids REPO`, `save REPO` (a snapshot of `data`) and `state DIR` (its files' hashes).
const FUNCTIONS: &str = r#"
    ids() { revfs -R "$1" log --all --json | jq -r '"\(.number) \(.id) \(.parent_numbers)"'; }
    save() { revfs -R "$1" snapshot --from data "${@:2}" >&2; }
    state() { find "$1" -type f | sort | xargs -r sha1sum; }
"#;

/// A sandbox with those functions, and the empty directory `data`.
pub fn sandbox_with_data() -> Sandbox {
    let sandbox = Sandbox::new().with(FUNCTIONS);
    sandbox.sh("mkdir data");
    sandbox
}

fn holds(sandbox: &Sandbox, dir: &str, needle: &[u8]) -> bool {
    files_below(&sandbox.path(dir)).iter().any(|file| {
        let bytes =
            [fs::read(file).unwrap(), file.as_os_str().as_encoded_bytes().to_vec()].concat();
        bytes.windows(needle.len()).any(|window| window == needle)
    })
}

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
    assert!(sent("mkdir data/d; mv data/large data/d; echo 1 > data/a; save repo") < 2048);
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
    assert_eq!(sandbox.json("revfs clone --partial --json remote new")["revisions_received"], 1);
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
fn a_pack_that_is_written_during_a_prune_is_sent_again() {
    let sandbox = sandbox_with_data();
    sandbox.sh(
        "revfs init repo; for n in 1 2; do echo $n > data/$n; save repo; revfs sync remote; done
        revfs clone remote other; cp -a remote before; revfs prune remote
        echo 3 > data/3; save other; device=$(revfs -R other sync --json before | jq -r .device)
        cp -r before/revfs/*/v2/$device remote/revfs/*/v2/",
    );
    let report = sandbox.json("revfs sync --json remote");
    assert!(report["revisions_received"] == 0 && report["waiting"] != json!([]), "{report}");
    let report = sandbox.json("revfs -R other sync remote >&2; revfs sync --json remote");
    assert!(report["revisions_received"] == 1 && report["waiting"] == json!([]), "{report}");
}

#[test]
fn devices_that_each_began_an_encrypted_remote_read_each_other() {
    let sandbox = sandbox_with_data();
    sandbox.sh("export REVFS_PASSWORD=sesame; echo 1 > data/a; revfs init repo; save repo; cp -a repo other
        echo 2 > data/a; save other; revfs sync one; revfs -R other sync two; cp -r two/revfs one
        revfs sync one; revfs checkout latest out; diff -r data out");
}

#[test]
fn remotes_and_bundles_of_the_first_format_still_open() {
    let sandbox = sandbox_with_data();
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/remote-format-1");
    let expected = fs::read_to_string(format!("{fixtures}/revisions.txt")).unwrap();
    assert_eq!(expected.lines().count(), 2);
    for receive in [
        "revfs clone \"$F/plain\" repo",
        "REVFS_PASSWORD=fixture revfs clone \"$F/encrypted\" repo",
        "revfs init repo; revfs bundle apply \"$F/plain.bundle\"",
        "revfs init repo; REVFS_PASSWORD=fixture revfs bundle apply \"$F/encrypted.bundle\"",
    ] {
        let script = format!(
            "rm -rf repo out; F='{fixtures}'; ({receive}; revfs verify; revfs checkout v1 out) >&2
            seq 40000 | cmp - out/numbers; same $(readlink out/link) numbers; ids repo"
        );
        assert_eq!(sandbox.sh(&script), expected);
    }
}

#[test]
fn a_tag_whose_revision_was_forgotten_here_is_reported() {
    let sandbox = sandbox_with_data();
    sandbox.sh("revfs init repo; revfs snapshot --from data; touch data/new
        revfs snapshot --from data; revfs sync remote; revfs clone remote other
        revfs -R other tag old 1; revfs -R other sync remote; revfs forget 1");
    sandbox.warns("revfs sync remote", "its revision has been forgotten here");
}
