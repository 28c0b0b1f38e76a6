//! Lazy clones.

use super::sandbox_with_data;
use crate::sandbox::Sandbox;
use crate::support::damage::{flip, noise};
use crate::support::disk::Disk;

/// `full` and its encrypted `remote` hold 40 files of 300 kB, and `repo` is a lazy clone.
fn lazy_clone(flags: &str) -> (Sandbox, u64) {
    let sandbox = sandbox_with_data();
    sandbox.sh("mkdir -p data/dir; touch data/dir/empty");
    for n in 1..=40 {
        noise(&sandbox, &format!("data/{}", "f".repeat(n)), 300_000);
    }
    let report = sandbox.json(&format!(
        "export REVFS_PASSWORD=sesame; revfs init full; save full
        revfs -R full sync remote >&2; revfs clone --lazy --json {flags} remote repo"
    ));
    (sandbox, report["bytes_received"].as_u64().unwrap())
}

#[test]
fn it_fetches_what_is_read_and_works_with_the_remote_away() {
    let (sandbox, cloned) = lazy_clone("");
    let stats = sandbox.json("revfs mount repo mnt; cmp data/f mnt/revs/1/f; revfs stats --json");
    let fetched = stats["fetched_bytes"].as_u64().unwrap();
    assert!(cloned < 60_000 && (300_000..700_000).contains(&fetched), "{cloned} {fetched}");

    sandbox.sh("revfs unmount mnt; mv remote away; revfs mount repo mnt; cmp data/f mnt/work/f");
    sandbox.refuses("cat mnt/revs/1/fffff", 1, "Input/output error");
    sandbox.refuses("REVFS_PASSWORD=sesame revfs sync remote", 1, "cannot open remote");
    sandbox.sh("echo new > mnt/work/new; mv mnt/work/fffff mnt/work/moved; revfs snapshot
        revfs verify; revfs compact; mv away remote; cmp data/fffff mnt/revs/2/moved");

    sandbox.sh("export REVFS_PASSWORD=sesame; revfs sync remote; revfs -R full sync remote
        revfs -R full verify; revfs -R full checkout latest out; cmp data/fffff out/moved
        echo newer > out/new; revfs -R full snapshot --from out; revfs -R full sync remote
        revfs sync remote; cmp out/new mnt/work/new; revfs verify");
    assert!(sandbox.json("revfs stats --json")["stored_size"].as_u64().unwrap() < 3_000_000);
}

#[test]
fn the_cache_is_bounded_and_damage_in_it_is_fetched_again() {
    let (sandbox, _) = lazy_clone("--cache-size 1M");
    sandbox.sh(
        "mv remote away; revfs mount repo mnt; touch mnt/work/early; revfs snapshot; mv away remote
        ls mnt/work/dir; diff -r data mnt/revs/1; revfs unmount mnt",
    );
    // Reading twelve times the cache's size has not pushed out the directory.
    sandbox.sh("mv remote away; revfs mount repo mnt; touch mnt/work/dir/late; revfs snapshot
        revfs unmount mnt; mv away remote");
    let cached: u64 = sandbox.sh("cat repo/lazy/cache/* | wc -c").trim().parse().unwrap();
    assert!((500_000..=1 << 20).contains(&cached), "{cached}");
    sandbox.sh("for it in repo/lazy/cache/*; do printf damage | dd of=$it conv=notrunc; done
        revfs checkout 1 out; diff -r data out");
}

#[test]
fn a_damaged_pack_fails_only_the_files_in_it() {
    let sandbox = sandbox_with_data();
    let content = noise(&sandbox, "data/a", 900_000);
    noise(&sandbox, "data/b", 900_000);
    sandbox.sh("revfs init full; save full; revfs -R full sync remote");
    flip(&sandbox, "remote/revfs/*/v2/*/packs/*", &content[..32]);
    sandbox.sh("revfs clone --lazy remote repo; revfs mount repo mnt; cmp data/b mnt/revs/1/b");
    sandbox.refuses("cat mnt/revs/1/a", 1, "Input/output error");
    sandbox.sh("mv remote moved; revfs sync --lazy moved; revfs unmount mnt; rm repo/lazy/cache/*
        revfs mount repo mnt; cmp data/b mnt/revs/1/b");
}

#[test]
fn a_purge_empties_the_cache() {
    let (sandbox, _) = lazy_clone("");
    let cached = || sandbox.json("revfs stats --json")["cached_bytes"].as_u64().unwrap();
    sandbox.sh("revfs checkout 1 out -- ff");
    assert!(cached() >= 300_000);
    sandbox.sh("revfs purge ff");
    assert_eq!(cached(), 0);
    sandbox.sh("revfs checkout latest rest; cmp data/f rest/f; test ! -e rest/ff");
}

#[test]
fn its_own_work_is_sent_after_another_replica_has_pruned_what_it_began_with() {
    let sandbox = sandbox_with_data();
    noise(&sandbox, "data/photo", 200_000);
    sandbox.warns(
        "revfs init full; save full; revfs -R full sync remote; revfs clone --lazy remote repo
        rm data/photo; save full; revfs -R full forget 1; revfs -R full prune remote
        echo mine > data/work; save repo; revfs sync",
        "revision 1 has been pruned from the remote",
    );
    sandbox.sh("revfs clone remote copy; revfs -R copy checkout main out; diff -r data out");
}

#[test]
fn once_it_has_synced_no_prune_takes_what_it_has_or_has_moved() {
    let sandbox = sandbox_with_data();
    noise(&sandbox, "data/photo", 200_000);
    sandbox.sh(
        "revfs init full; save full; revfs -R full sync remote; revfs clone --lazy remote repo
        revfs mount repo mnt; mv mnt/work/photo mnt/work/moved; revfs sync
        mv data/photo photo; save full; revfs -R full forget 1
        for round in 1 2; do revfs -R full prune --scrub remote; revfs sync; done
        cmp photo mnt/work/moved",
    );
}

#[test]
fn a_mount_takes_more_than_its_disk_holds_with_syncs_in_between() {
    let sandbox = sandbox_with_data();
    let _disk = Disk::new(&sandbox, 64);
    sandbox.sh("revfs mount --init repo/ mnt; revfs sync --lazy remote
        for n in $(seq 12); do
            head -c 8M /dev/urandom | tee data/$n > mnt/work/$n; revfs snapshot; revfs sync
        done
        revfs unmount mnt; revfs verify; revfs mount repo mnt; diff -r data mnt/work");
}

#[test]
fn it_gives_up_nothing_that_the_remote_has_lost() {
    let sandbox = sandbox_with_data();
    noise(&sandbox, "data/a", 3 << 20);
    let stored = |script: &str| {
        let stats = sandbox.json(&format!("({script}) >&2; revfs stats --json"));
        stats["stored_size"].as_u64().unwrap()
    };
    assert!(stored("revfs init repo; save repo; revfs sync --lazy remote") > 3 << 20);
    let after = stored(
        "truncate -s 1M $(find remote -size +2M)
        echo 'cache-size = \"1M\"' > repo/config.toml; revfs sync",
    );
    assert!(after < 1 << 20, "{after}");
    sandbox.sh("revfs checkout 1 out; diff -r data out");
}

#[test]
fn it_keeps_what_the_remote_has_with_an_altered_byte_and_sends_that_again() {
    let sandbox = sandbox_with_data();
    let content = noise(&sandbox, "data/a", 3 << 20);
    sandbox.sh(
        "revfs init repo; save repo; revfs sync remote; echo 'cache-size = 1' > repo/config.toml",
    );
    flip(&sandbox, "remote/revfs/*/v2/*/packs/*", &content[..32]);
    sandbox.warns("revfs sync --lazy remote", ".pack is damaged");
    sandbox.sh("revfs sync; revfs checkout 1 out; diff -r data out; revfs clone remote copy");
}

#[test]
fn a_backup_brings_back_what_is_damaged_or_missing_on_the_remote() {
    let sandbox = sandbox_with_data();
    let content = noise(&sandbox, "data/a", 3 << 20);
    let heal = "save repo; revfs sync; revfs verify --remote remote --repair
        rm -rf copy out; revfs clone remote copy; revfs -R copy checkout 1 out; diff -r data out";
    // The stat cache does not believe a file that has just changed.
    sandbox.sh("revfs init repo; echo 'cache-size = 1' > repo/config.toml; sleep 2.1
        revfs sync --lazy remote; save repo; revfs sync");
    flip(&sandbox, "remote/revfs/*/v2/*/packs/*", &content[..32]);
    sandbox.sh(&format!("exits 4 revfs verify --remote remote --repair; {heal}"));
    sandbox.sh(&format!("rm $(find remote -size +1M); exits 4 revfs sync; {heal}"));
}

#[test]
fn it_reports_what_a_prune_took_that_had_not_heard_of_it() {
    let sandbox = sandbox_with_data();
    noise(&sandbox, "data/a", 50_000);
    sandbox.refuses(
        "revfs init full; save full; mv data/a kept; save full; revfs -R full sync here
        cp -a here there; revfs clone --lazy --cache-size 1 there repo; revfs sync
        mv kept data/a; touch data/b; save repo; revfs sync
        find here -type f > before; revfs -R full forget 1; revfs -R full prune here
        for it in $(cat before); do rm there/${it#here/}; done; cp -a here/. there; revfs sync",
        4,
        "revision 3 is on the remote without some contents",
    );
}

#[test]
fn it_stays_known_as_lazy_when_its_remote_is_reached_by_another_path() {
    let (sandbox, _) = lazy_clone("");
    let script =
        "export REVFS_PASSWORD=sesame; revfs sync >&2; mv remote moved; revfs sync moved >&2
        revfs device list --json moved | jq 'select(.this) | .lazy'";
    assert_eq!(sandbox.sh(script), "true\n");
}

#[test]
fn a_new_origin_is_filled_from_the_old_one() {
    let (sandbox, _) = lazy_clone("");
    sandbox.refuses("mv remote away; revfs sync --lazy --create new", 1, "keeps its old remote");
    sandbox.sh("mv away remote; revfs sync --lazy --create new; rm -r remote
        revfs checkout 1 out; diff -r data out");
}

#[test]
fn a_sync_frees_a_disk_that_is_full() {
    let sandbox = sandbox_with_data();
    let _disk = Disk::new(&sandbox, 64);
    noise(&sandbox, "data/a", 20 << 20);
    sandbox.sh("revfs init repo/; revfs sync --lazy remote; mv remote away; save repo; mv away remote
        exits 1 dd if=/dev/zero of=disk/filler bs=4k; sync; exits 1 dd if=/dev/zero of=disk/more bs=4k
        revfs sync; head -c 10M /dev/zero > disk/room; revfs checkout 1 out; diff -r data out");
}
