//! Files of the repository that are missing or damaged.

use super::{CRASH, three_backups};
use crate::sandbox::Sandbox;
use crate::support::damage::{flip, noise};

const LOSE_SECOND_FILE: &str = "rm $(find repo/db -size +1000k | sort | sed -n 2p)";

#[test]
fn a_lost_blob_file_is_named_and_comes_back_from_a_remote() {
    let sandbox = three_backups();
    sandbox.sh(&format!("revfs sync remote; {LOSE_SECOND_FILE}; cp -a repo before"));
    sandbox.refuses("revfs checkout 3 out", 4, "f2");
    sandbox.transcript(
        "
        $ ls out
        f1
        f3
        $ exits 4 revfs repair -n | grep -v 'would mend'
        lost: f2 in revisions 2-3
        Would repair 3 revisions: data is lost at 1 path
        $ revfs repair -n --from remote | tail -1
        Would repair 3 revisions: nothing is lost
        $ diff -r before repo
        $ exits 4 revfs repair --json | jq -c '.lost[] | [.path, .revisions]'
        [\"f2\",[2,3]]
        $ revfs repair --from remote | tail -1
        Repaired 3 revisions: nothing is lost
        $ revfs checkout 3 whole > /dev/null; diff -r src whole
        $ revfs repair
        Found no damage in 3 revisions: nothing is lost
        ",
    );
}

#[test]
fn a_backup_of_the_same_source_heals_what_is_known_to_be_damaged() {
    let check = "revfs snapshot --from src; revfs checkout 3 out; diff -r src out";
    three_backups().sh(&format!("{LOSE_SECOND_FILE}; {check}; revfs verify"));

    let sandbox = three_backups();
    flip(&sandbox, "repo/db/*.blob", &std::fs::read(sandbox.path("src/f2")).unwrap()[100..132]);
    sandbox.sh(&format!("exits 4 revfs repair; {check}; revfs repair; revfs verify"));
}

#[test]
fn a_blob_file_that_is_cut_short_keeps_the_groups_before_the_cut() {
    Sandbox::new().sh("revfs init repo; mkdir src
        for i in $(seq 40); do head -c 200K /dev/urandom > src/$i; done
        revfs snapshot --from src; truncate -s -1 $(ls -S repo/db/*.blob | head -1); rm -r repo/index
        exits 0,4 revfs repair; exits 0,4 revfs checkout 1 out
        count=$(ls out | wc -l); test $count -ge 30
        for file in out/*; do cmp $file src/${file#out/}; done");
}

#[test]
fn without_any_file_of_the_index_or_one_journal_a_repair_loses_nothing() {
    three_backups().sh("revfs compact; mv repo intact
        for file in $(cd intact; ls -d index index/{CURRENT,MANIFEST-*,*.sst} {db,mirror}/journal mirror); do
            rm -rf repo out; cp -a intact repo; rm -r repo/$file
            exits 4 revfs verify &> said; grep 'revfs repair' said
            revfs repair; revfs verify; revfs checkout 3 out; diff -r src out
        done");
}

#[test]
fn with_nothing_left_but_the_blob_files_every_revision_is_found_again() {
    let sandbox = three_backups();
    sandbox.sh("revfs log --json | jq .id > ids
        find repo -mindepth 1 -maxdepth 1 ! -name db -exec rm -r {} +; rm repo/db/journal");
    sandbox.refuses("revfs log", 4, "revfs repair");
    sandbox.refuses("revfs repair >&2", 4, "found again: revision 3");
    sandbox.sh("revfs verify; revfs log --all --json | jq .id | diff ids -
        revfs checkout 3 out; diff -r src out");
}

#[test]
fn a_damaged_head_leaves_the_other_revisions_mountable() {
    let sandbox = three_backups();
    sandbox.sh("for side in db/*.blob mirror/*.copy; do
            rm $(ls repo/$side | tail -1)
        done
        exits 4 revfs verify
        revfs mount --read-only --root revs/1 repo mnt; cmp src/f1 mnt/f1; revfs unmount mnt
        revfs mount repo mnt; cmp src/f2 mnt/revs/2/f2");
    sandbox.refuses("ls mnt/revs/3/", 2, "Input/output error");
    sandbox.refuses("revfs repair >&2", 4, "from the lost revision 3 to 2");
    sandbox.sh("echo new > mnt/work/new; revfs snapshot; cmp src/f2 mnt/latest/f2");
}

#[test]
fn one_damaged_copy_of_the_head_costs_nothing() {
    for side in ["db/*.blob", "mirror/*.copy"] {
        let sandbox = three_backups();
        sandbox.sh("revfs snapshot --allow-empty -m 'a message to look for'");
        flip(&sandbox, &format!("repo/{side}"), b"message to look");
        sandbox.sh("revfs mount repo mnt; diff -r src mnt/latest/; revfs log | grep 'to look for'");
        sandbox.refuses("revfs verify >&2", 4, "damaged copy");
        sandbox.sh("revfs repair; revfs verify");
    }
}

#[test]
fn a_missing_log_is_an_incident() {
    for lost in ["repo/work", "repo/work/*/*"] {
        let sandbox = Sandbox::mounted();
        sandbox.sh(&format!(
            "echo one > mnt/work/one; revfs snapshot; echo two > mnt/work/two; sync mnt/work/two
            {CRASH}; rm -r {lost}"
        ));
        sandbox.refuses("revfs verify >&2", 4, "incident");
        sandbox.warns("revfs mount repo mnt", "pending edits");
        sandbox.sh("grep one mnt/work/one; exits 4 revfs repair; revfs verify");
    }
}

#[test]
fn nothing_deletes_a_file_that_it_does_not_know() {
    three_backups().sh(
        "mkdir -p repo/work/notes; names=$(echo repo/{.,db,mirror,index,work,work/notes}/mine.txt)
        tee $names <<< mine
        revfs mount repo mnt; echo edit > mnt/work/a; revfs unmount mnt; revfs compact; revfs repair
        same $(cat $names | wc -l) 6
        rm repo/db/journal; revfs repair; same $(find repo -name mine.txt | wc -l) 6",
    );
}

#[test]
fn tables_that_have_lost_their_end_cost_no_blob_file() {
    three_backups().sh("revfs compact; head -c 1M /dev/urandom > src/f4; revfs snapshot --from src
        mv repo intact
        for files in 'index/MANIFEST-*' db/journal mirror/journal; do
            for cut in 25 150 600; do
                rm -rf repo out; cp -a intact repo; (cd repo; truncate -s -$cut $files); cp -a repo cut
                exits 0,4 revfs log; exits 0,4 revfs status; diff -r cut repo; rm -r cut
                revfs repair; revfs compact; revfs checkout 4 out; diff -r src out
            done
        done");
}

#[test]
fn compact_spares_a_lost_file_that_has_been_put_back() {
    for harm in ["rm $f", "truncate -s 500K $f"] {
        let sandbox = three_backups();
        sandbox.sh(&format!(
            "f=$(ls -S repo/db/*.blob | head -1); cp $f saved; {harm}; exits 4 revfs repair; cp saved $f"
        ));
        sandbox.refuses("revfs compact", 4, "may hold data that was lost");
        sandbox.sh("revfs repair; revfs compact; revfs checkout 3 out; diff -r src out");
    }
}

#[test]
fn compact_keeps_the_revisions_that_older_tables_have_been_put_over() {
    let sandbox = three_backups();
    sandbox
        .sh("cp -a repo older; echo newer > src/f4; revfs snapshot --from src; cp -a older/. repo
        mkdir -p found/db; cp repo/db/*.blob found/db");
    sandbox.warns("revfs compact", "now in damaged/");
    sandbox.sh("revfs verify; cp repo/damaged/*/db/*.blob found/db
        exits 4 revfs -R found repair; revfs -R found checkout 4 out; diff -r src out");
}

#[test]
fn a_lost_edit_is_reported_until_a_report_has_got_through_and_its_writer_carries_on() {
    let sandbox = Sandbox::mounted();
    let bytes = noise(&sandbox, "mnt/work/log", 9000);
    sandbox.sh("sync mnt/work/log");
    flip(&sandbox, "repo/work/*/0*", &bytes[100..132]);
    sandbox.sh("exec 7>> mnt/work/log; exits 1 revfs repair > /dev/full
        echo later >&7; same $(tr -d '\\0' < mnt/work/log) later");
    sandbox.refuses("revfs repair >&2", 4, "the damaged edit of work/log on main");
    sandbox.sh("revfs repair");
}

#[test]
fn files_that_are_deleted_under_a_mount_are_written_again() {
    Sandbox::mounted().sh(&format!(
        "echo one > mnt/work/one; revfs snapshot; rm repo/mirror/*.copy
        echo two > mnt/work/two; revfs snapshot; revfs repair
        echo three > mnt/work/three; sync mnt/work/three; rm repo/work/*/0*
        exits 4 revfs verify; revfs repair; sync mnt/work/three
        {CRASH}; revfs verify; revfs mount repo mnt; grep three mnt/work/three"
    ));
}

#[test]
fn a_lazy_clone_is_repaired_though_its_remote_is_away() {
    three_backups().sh("revfs sync remote; rm -r repo; revfs clone --lazy remote repo
        rm repo/lazy/origin.json; exits 4 revfs verify; revfs repair; test -s repo/lazy/origin.json
        rm -r repo/lazy/cache repo/index/CURRENT; mv remote away; exits 4 revfs repair
        mv away remote; revfs repair; same \"$(revfs log --json -- f2 | jq .number)\" 2
        rm repo/lazy/origin.*; exits 4 revfs repair > said; grep 'sync --lazy' said
        revfs sync --lazy remote; revfs verify");
}
