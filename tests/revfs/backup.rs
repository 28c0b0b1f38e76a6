//! `snapshot --from`, and backups through `work/`.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixListener;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::sandbox::Sandbox;

/// Makes `src`, with every kind of file and of metadata.
pub fn make_source(sandbox: &Sandbox) {
    sandbox.sh(r#"
        mkdir -p src/{a/b,empty,shared,locked}; cd src
        echo one > a/one; ln a/one a/b/two; ln a/one three
        echo alone > alone; ln alone ../outside-name
        head -c 2500000 /dev/urandom > big; : > nothing
        truncate -s 40M sparse; echo middle | dd of=sparse bs=1M seek=20 conv=notrunc status=none
        echo fe > $'\xfe'; echo ff > $'\xff'; echo line > $'new\nline'
        ln -s a/one link; ln -s /nowhere dangling; chown -h 7:8 dangling; ln -P link link2
        setfattr -h -n trusted.on-link -v yes dangling
        mkfifo fifo; mknod null c 1 3; mknod disk b 7 200
        echo run > setuid; chown 1234:5678 setuid; chmod 6755 setuid
        setfattr -n user.note -v hello a/one; setfattr -n user.empty a
        setfacl -m u:1234:rx big; echo plain > shared/plain; setfacl -d -m g:99:rwx shared
        echo secret > locked/file; chmod 0 locked/file locked; chmod 1777 empty
        touch -d '1960-01-02 03:04:05.123456789' nothing; touch -h -d 2001-01-01 link a/b
    "#);
    UnixListener::bind(sandbox.path("src/socket")).unwrap();
}

/// Asserts that `copy` has all that `src` has, as rsync and find see it, and no more.
#[track_caller]
pub fn assert_same_as_source(sandbox: &Sandbox, copy: &str) {
    assert_eq!(sandbox.sh(&format!("rsync -naHAXci --delete src/ {copy}/")), "");
    let list =
        |dir| sandbox.sh(&format!("cd {dir}; find . -printf '%p %y %m %U %G %T@\\n' | sort"));
    assert_eq!(list(copy), list("src"));
}

pub fn sandbox_with(script: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh(&format!("revfs init repo; mkdir -p src; cd src; {script}"));
    sandbox
}

pub fn files_of_latest(sandbox: &Sandbox) -> String {
    sandbox.sh("rm -rf out; revfs checkout latest out; find out -mindepth 1 -printf '%P\\n' | sort | xargs")
}

const EDITS: &str = "
    cd src; echo more >> a/one; rm three fifo; ln big big2; mv shared moved
    setfattr -x user.note a/one; chmod 600 alone; rm nothing; mkdir nothing
";

#[test]
fn rsync_into_work_comes_back_identical() {
    let sandbox = Sandbox::mounted();
    make_source(&sandbox);
    // Without this option rsync leaves a time alone that is right to the second.
    let copy = "rsync -aHAX --delete --inplace --modify-window=-1 src/ mnt/work/; revfs snapshot";
    sandbox.sh(&format!("{copy}; revfs checkout 1 first"));
    assert_same_as_source(&sandbox, "first");
    sandbox.sh(EDITS);
    sandbox.sh(
        "rsync -aHAX --delete --inplace src/ mnt/work/; revfs snapshot; revfs checkout 2 second",
    );
    assert_eq!(sandbox.sh("rsync -naHAXci --delete src/ second/"), "");
}

#[test]
fn a_directory_comes_back_identical_mounted_or_not() {
    let sandbox = sandbox_with("true");
    make_source(&sandbox);
    sandbox.sh("revfs snapshot --from src; revfs checkout 1 first; revfs mount repo mnt");
    for copy in ["first", "mnt/work"] {
        assert_same_as_source(&sandbox, copy);
    }
    assert_eq!(sandbox.sh("stat -c %h mnt/revs/1/{three,alone,link2}"), "3\n1\n2\n");
    assert_eq!(sandbox.sh("du -m first/sparse"), "1\tfirst/sparse\n");
    sandbox.sh(EDITS);
    sandbox.sh("revfs snapshot --from src; revfs checkout 2 second");
    for copy in ["second", "mnt/work"] {
        assert_same_as_source(&sandbox, copy);
    }
}

#[test]
fn nothing_is_added_for_the_same_tree_even_from_a_copy() {
    let sandbox = sandbox_with("true");
    make_source(&sandbox);
    let first = sandbox.sh("revfs snapshot --from src");
    assert_eq!(sandbox.sh("revfs snapshot --from src --reread --tag same"), first);
    assert_eq!(sandbox.sh("revfs checkout same copy; revfs snapshot --from copy"), first);
    assert!(sandbox.sh("revfs snapshot --from src --allow-empty").starts_with("2 "));
}

#[test]
fn an_edit_that_keeps_size_and_mtime_is_seen() {
    let sandbox = sandbox_with("mkdir -p a/b; echo old > a/b/f; echo x > a/g; sleep 0.1");
    sandbox.transcript(
        "
        $ revfs snapshot --from src
        1 …
        $ touch -r src/a/b/f stamp; echo new > src/a/b/f; touch -r stamp src/a/b/f
        $ setfattr -n user.k -v v src/a/g
        $ revfs snapshot --from src
        2 …
        $ revfs checkout 2 out
        $ cat out/a/b/f
        new
        $ getfattr --only-values -n user.k out/a/g
        v (no-eol)
        ",
    );
}

#[test]
fn unchanged_files_are_not_read_again() {
    let sandbox = sandbox_with("mkdir a b; head -c 4M /dev/urandom | tee a/big > b/big; sleep 0.1");
    // A shell's count includes the children that it has waited for.
    let mebibytes_read = |command: &str| {
        let count =
            sandbox.sh(&format!("{command} > /dev/null; sed -n 's/rchar: //p' /proc/$$/io"));
        count.trim().parse::<u64>().unwrap() >> 20
    };
    assert!(mebibytes_read("revfs snapshot --from src") >= 8);
    assert!(mebibytes_read("echo new > src/a/small; revfs snapshot --from src") < 2);
    assert!(mebibytes_read("revfs snapshot --from src --reread") >= 8);
}

#[test]
fn the_cache_is_not_trusted_for_a_head_that_has_moved() {
    let sandbox = sandbox_with("mkdir a; echo source > a/f; sleep 0.1");
    sandbox.sh("
        revfs snapshot --from src; revfs mount repo mnt
        echo edited > mnt/work/a/f; touch -r src/a/f mnt/work/a/f
    ");
    sandbox.refuses("revfs snapshot --from src", 1, "has pending edits");
    assert_eq!(sandbox.sh("cat mnt/work/a/f"), "edited\n");
    sandbox.sh("revfs snapshot; revfs snapshot --from src");
    assert_eq!(sandbox.sh("cat mnt/revs/3/a/f mnt/work/a/f"), "source\nsource\n");
}

#[test]
fn excludes_come_from_flags_settings_and_the_ignore_file() {
    let sandbox =
        sandbox_with("mkdir -p cache d/cache abs; touch {.,d}/{x.tmp,x.log,keep.log} abs/f");
    sandbox.sh(r#"
        printf '*.log\n!keep.log\n!x.tmp\n' > src/.revfsignore; ln src/keep.log src/cache/link
        echo 'exclude = ["*.tmp"]' > repo/config.toml
        revfs snapshot --from src --exclude /cache/ -e "$PWD/src/abs"
    "#);
    assert_eq!(files_of_latest(&sandbox), ".revfsignore d d/cache d/keep.log keep.log\n");
    sandbox.refuses("revfs snapshot --from src -e '[z-a]'", 2, "[z-a]");
    sandbox.refuses("revfs snapshot -e x", 2, "--from");
}

#[test]
fn one_file_system_keeps_the_mount_point_empty() {
    let sandbox = sandbox_with("mkdir other; mount -t tmpfs none other; touch f other/g");
    sandbox.sh("revfs snapshot --from src");
    assert_eq!(files_of_latest(&sandbox), "f other other/g\n");
    sandbox.sh("revfs snapshot --from src --one-file-system");
    assert_eq!(files_of_latest(&sandbox), "f other\n");
}

#[test]
fn the_repository_and_its_mounts_are_never_backed_up() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("touch f; revfs mount --read-only repo again; revfs snapshot --from .");
    assert_eq!(files_of_latest(&sandbox), "f\n");
    sandbox.refuses("revfs snapshot --from mnt/work", 1, "in a mount of the repository itself");
    sandbox.refuses("ln -s repo/db l; revfs snapshot --from l", 1, "in the repository itself");
    sandbox.refuses("revfs snapshot --from missing", 1, "missing: No such file");
    sandbox.refuses("mkfifo pipe; revfs snapshot --from pipe", 1, "--stdin NAME < pipe");
}

/// Runs scripts as an ordinary user, who is given `repo`, `src` and the directory `home`.
pub fn as_ordinary_user(sandbox: &Sandbox) -> Sandbox {
    sandbox.sh("mkdir -p home; chown -R 1000:1000 repo src home; cp $(command -v revfs) home/");
    sandbox.as_user("1000", "1000").with("PATH=$PWD/home:$PATH")
}

#[test]
fn unreadable_files_are_listed_and_the_rest_is_committed() {
    let sandbox =
        sandbox_with("mkdir dir; touch fine dir/f $'\\xfe'; chmod 0 dir $'\\xfe'; sleep 0.1");
    let user = as_ordinary_user(&sandbox);
    for _ in 0..2 {
        let outcome = user.run("revfs snapshot --from src --json");
        assert_eq!(outcome.status, 3, "{}", outcome.stderr);
        let list = "  dir: cannot list it: Permission denied\n  \"\\376\": Permission denied\n";
        assert!(outcome.stderr.contains(list), "{}", outcome.stderr);
        let report: serde_json::Value = serde_json::from_str(&outcome.stdout).unwrap();
        assert_eq!(report["number"], 1);
        assert_eq!(report["problems"][1]["path_hex"], "fe");
    }
    assert_eq!(files_of_latest(&sandbox), "dir fine\n");
}

#[test]
fn a_file_that_keeps_changing_or_vanishes_is_reported() {
    let sandbox = sandbox_with("head -c 8M /dev/urandom > busy; touch later");
    let file = File::create_new(sandbox.path("src/churn")).unwrap();
    let stop = AtomicBool::new(false);
    file.write_all_at(&vec![1; 8 << 20], 0).unwrap();
    let stderr = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut later = sandbox.path("src/later");
            for round in (0..).take_while(|_| !stop.load(Relaxed)) {
                file.write_all_at(b"x", (8 << 20) + round).unwrap();
                let next = sandbox.path(format!("src/later{round}"));
                std::fs::rename(&later, &next).unwrap();
                later = next;
            }
        });
        // The writer may be kept off the processor for one whole reading.
        let mut runs = (0..10).map(|_| sandbox.run("revfs snapshot --from src"));
        let caught = runs.find(|run| {
            run.status == 3 && run.stderr.contains("churn") && run.stderr.contains("later")
        });
        stop.store(true, Relaxed);
        caught.unwrap().stderr
    });
    assert!(stderr.contains("churn: it kept changing"), "{stderr}");
    assert!(stderr.contains(": No such file or directory"), "{stderr}");
    sandbox.sh("revfs snapshot --from src; revfs checkout latest out");
    assert_same_as_source(&sandbox, "out");
}

#[test]
fn holes_are_neither_read_nor_written() {
    let sandbox = sandbox_with("truncate -s 1T f; echo end >> f; truncate -s 2T f");
    sandbox.transcript(
        "
        $ revfs snapshot --from src
        1 …
        $ revfs checkout 1 out
        $ stat -c %s out/f
        2199023255552
        $ du -m out/f
        1	out/f
        $ dd if=out/f bs=4 skip=256G count=1 status=none
        end
        ",
    );
}

#[test]
fn twenty_snapshots_at_once_lose_nothing() {
    let sandbox = sandbox_with("true").with(
        r#"
        at_once() {
            for n in {1..20}; do background "$@" > result$n; pids+=($!); done
            for pid in "${pids[@]}"; do finish $pid; done
        }
        from_directory() { mkdir -p d$n; echo $n > d$n/f; revfs snapshot --from d$n; }
        from_work() { echo $n > mnt/work/e$n; revfs snapshot; }
        revision() { cut -d' ' -f1 result$1; }
        "#,
    );
    let check_from = r#"
        same "$(cut -d' ' -f1 result* | sort -u | wc -l)" 20
        for n in {1..20}; do same "$(cat mnt/revs/$(revision $n)/f)" $n; done
        "#;
    sandbox.sh("at_once from_directory; revfs mount repo mnt");
    sandbox.sh(check_from);
    sandbox.sh("at_once from_directory");
    sandbox.sh(check_from);
    sandbox.sh("at_once from_work");
    sandbox.sh(r#"for n in {1..20}; do same "$(cat mnt/revs/$(revision $n)/e$n)" $n; done"#);
    // Of twenty that find the same pending edit, one commits it and all name that revision.
    sandbox.transcript(
        "
        $ echo last > mnt/work/last; revfs unmount --no-snapshot mnt
        $ at_once revfs snapshot
        $ sort -u result* | wc -l
        1
        $ revfs checkout latest out; cat out/last
        last
        ",
    );
}

#[test]
fn a_file_that_returns_after_its_data_was_removed_is_read_again() {
    let sandbox = sandbox_with("mkdir dir; head -c 300K /dev/urandom > dir/f; sleep 0.1");
    // Committing through the mount leaves the cache's rows as they were.
    sandbox.sh("
        revfs snapshot --from src; revfs mount repo mnt; rm -r mnt/work/dir; revfs unmount mnt
        revfs forget --keep-last 1; revfs compact
        revfs snapshot --from src; revfs verify; revfs checkout 3 out
    ");
    assert_same_as_source(&sandbox, "out");
}
