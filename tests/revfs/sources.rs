//! What a backup can take, the guards against taking the wrong thing, and the record of how it went.

use crate::backup::{assert_same_as_source, files_of_latest, make_source, sandbox_with};

#[test]
fn several_sources_go_under_their_absolute_paths() {
    let sandbox = sandbox_with("true");
    make_source(&sandbox);
    sandbox.transcript(
        r#"
        $ mkdir -m 750 real; ln -s real typed; ln src/a/one real/linked; echo f > file
        $ backup() { revfs snapshot --from typed --from src/ --from file --host here --stdin dump -- echo dumped; }
        $ backup
        1 …
        $ touch beside; backup
        1 …
        $ revfs show -s --json | jq -r '.host, .sources[]' | sed "s|$PWD||"
        here
        stdin:dump
        /file
        /src
        /typed
        $ revfs checkout 1 out; ln -s out$PWD copy; ls copy/ | xargs
        file src typed
        $ stat -c '%n %a %h' copy/typed copy/typed/linked out/dump
        copy/typed 750 2
        copy/typed/linked 644 4
        out/dump 600 1
        "#,
    );
    assert_same_as_source(&sandbox, "copy/src");
    sandbox.warns("revfs snapshot --from file", "the branch's last revision was of stdin:dump, /");
    assert_eq!(files_of_latest(&sandbox), "file\n");
    sandbox.refuses("revfs snapshot --from src --from gone", 1, "cannot open gone");
    sandbox.refuses("revfs snapshot --from src --stdin $PWD/src/x", 2, "could hide a part of");
}

#[test]
fn a_source_inside_another_is_taken_where_that_one_stops() {
    let sandbox = sandbox_with(
        "mkdir disk; mount -t tmpfs none disk; mkdir disk/{in,out}; touch f disk/{in,out}/g",
    );
    sandbox.transcript(
        "
        $ revfs snapshot -x --from src --from src/disk/in 2>&1
        1 …
        $ revfs ls -r latest:$PWD/src | xargs
        disk disk/in disk/in/g f
        ",
    );
}

#[test]
fn a_stream_is_committed_only_if_it_is_whole_mounted_or_not() {
    let sandbox = sandbox_with(
        "head -c 3M /dev/urandom > ../data; printf '#!/bin/sh\\necho half; exit 7' > ../fails; chmod +x ../fails",
    );
    for branch in ["unmounted", "mounted"] {
        let stdin = format!("revfs snapshot --branch {branch} --stdin dumps/db");
        let first =
            sandbox.sh(&format!("cat data | {stdin}; revfs cat {branch}:dumps/db | cmp data"));
        assert_eq!(sandbox.sh(&format!("{stdin} -- cat data")), first);
        sandbox.refuses(&format!("{stdin} -- ./fails"), 1, "./fails ended with exit status: 7");
        sandbox.refuses(&format!("{stdin} -- ./missing"), 1, "cannot run ./missing");
        sandbox.refuses(&format!("{stdin} < /dev/null"), 1, "stdin:dumps/db is empty");
        // The command is killed, and only then does its input end.
        sandbox.sh(&format!(
            r#"mkfifo {branch}; exec 3<>{branch}
            read_it() {{ exec {stdin} < {branch} 3>&-; }}
            background read_it; reader=$!
            head -c 1M data >&3; kill -9 $reader; exec 3>&-; finish $reader 137"#
        ));
        assert_eq!(sandbox.sh(&format!("{stdin} < data")), first);
        sandbox.sh(&format!("revfs mount --read-only repo mnt-{branch}"));
    }
    assert_eq!(
        sandbox.sh("revfs log --all --oneline | wc -l; revfs branch"),
        "2\n* main\n  mounted\n  unmounted\n"
    );
}

#[test]
fn a_source_that_has_become_empty_is_refused_and_status_says_so() {
    let sandbox =
        sandbox_with("mkdir ../disk; touch f; mount -t tmpfs none ../disk; touch ../disk/g");
    let result = || {
        sandbox
            .sh("revfs status --json | jq -r '.last_runs[] | .branch, .result, .revision' | xargs")
    };
    assert_eq!(result(), "\n");
    let backup = "revfs snapshot --branch job --from src --from disk";
    for expected in ["job committed 1\n", "job unchanged 1\n"] {
        sandbox.sh(backup);
        assert_eq!(result(), expected);
    }
    sandbox.sh("umount disk; mkdir disk/lost+found");
    sandbox.refuses(backup, 1, "disk is empty, and was not in the last revision");
    sandbox.refuses("revfs snapshot --branch job --from disk", 1, "--allow-empty");
    assert_eq!(result(), "job failed null\n");
    sandbox
        .sh("revfs status | grep 'Last snapshot of job, .*: failed (last success .*disk is empty'");
    sandbox.sh(&format!("{backup} --allow-empty; {backup}"));
    assert_eq!(result(), "job unchanged 2\n");
}

#[test]
fn a_snapshot_counts_what_it_took_and_a_dry_run_what_it_would() {
    let sandbox =
        sandbox_with("mkdir d; head -c 100000 /dev/urandom | tee a > d/b; echo 1 > c; sleep 0.1");
    sandbox.transcript(
        r#"
        $ counts() { revfs snapshot --json "$@" | jq -c '[.files_new, .files_changed, .files_removed, .bytes_read, (.bytes_added / 10000 | floor)]'; }
        $ counts --from src -n
        [3,0,0,200002,10]
        $ counts --from src
        [3,0,0,200002,10]
        $ rm -r src/d; echo 22 > src/c; touch src/e; before=$(ls -lR --full-time repo)
        $ revfs snapshot --from src --dry-run
        changed c
        removed d/b
        new     e
        Files: 1 new, 1 changed, 1 removed. Read 3 B, …
        $ same "$before" "$(ls -lR --full-time repo)"
        $ counts --from src
        [1,1,1,3,0]
        $ revfs mount repo mnt; echo four > mnt/work/c; counts
        [0,1,0,5,0]
        "#,
    );
}

#[test]
fn a_file_whose_size_is_not_true_is_stored_as_it_reads() {
    sandbox_with("true").sh(
        "watches=/proc/sys/fs/inotify/max_user_watches; mtu=/sys/class/net/lo/mtu
        revfs snapshot --from /proc/sys/fs/inotify --from $mtu
        for file in $watches $mtu; do same $(revfs cat latest:$file) $(cat $file); done",
    );
}

#[test]
fn restore_with_no_mount_says_where_the_files_went_and_is_easy_to_discard() {
    let sandbox = sandbox_with("echo old > a");
    sandbox.sh("revfs snapshot --from src; echo new > src/a; revfs snapshot --from src");
    sandbox.warns("revfs restore 1 a", "revfs checkout 1 DIR --overwrite -- a");
    sandbox.refuses("revfs snapshot --from src", 1, "discard them with `revfs restore latest`");
    assert!(
        sandbox.sh("revfs restore latest > /dev/null; revfs snapshot --from src").starts_with("2 ")
    );
}

#[test]
fn two_hosts_share_a_remote_without_holding_each_others_data() {
    sandbox_with("true").transcript(
        r#"
        $ export REVFS_PASSWORD=secret; head -c 1M /dev/urandom > common
        $ on() { revfs -R $host.revfs "$@"; }
        $ night() { head -c 1M /dev/urandom > $host/own; on snapshot --branch $host --from $host > /dev/null; }
        $ for host in a b; do mkdir $host; cp common $host/; revfs init $host.revfs; night; done
        $ host=a; on sync --send-only remote > /dev/null
        $ host=b; exits 1 revfs -R b.revfs sync remote 2>&1 | grep -o -- --send-only
        --send-only
        $ on sync --send-only remote > /dev/null; du -sm --apparent-size remote
        4	remote
        $ for host in a b; do night; on forget --keep-last 1; on sync remote; on prune --scrub remote; done > /dev/null
        $ for host in a b; do on log --all --json | jq -r '.sources[]' | xargs basename -a; done
        a
        b
        $ du -sm --apparent-size remote
        4	remote
        $ revfs clone remote all > /dev/null
        $ for host in a b; do revfs -R all checkout $host $host.out; diff -r $host $host.out; done
        $ on sync --receive remote > /dev/null; on cat a:own | cmp a/own
        "#,
    );
}

#[test]
fn a_job_may_be_fed_by_the_same_repository_and_any_failure_is_recorded() {
    let sandbox = sandbox_with("echo 1 > f");
    sandbox.sh("revfs snapshot --branch a --from src; revfs snapshot --branch b --stdin monday -- revfs cat a:f");
    sandbox.refuses("revfs snapshot --branch b --stdin tuesday -- true", 1, "is empty");
    sandbox.refuses(
        "revfs snapshot --branch a --from src --exclude-file gone",
        1,
        "cannot open gone",
    );
    assert_eq!(sandbox.sh("revfs status --json | jq -r .last_runs[].result"), "failed\nfailed\n");
    // The current branch has no revision.
    sandbox.sh("revfs restore a; revfs restore latest; revfs snapshot --from src");
}
