//! `purge`: the history that it leaves, and that no copy stays behind.

use std::fs;

use crate::sandbox::Sandbox;
use crate::support::damage::noise;

const SECRET: &str = "the password is swordfish, the password is swordfish";

/// Whether any file of the repository holds `text`: as it is, or inside a zstd frame.
fn repository_holds(sandbox: &Sandbox, text: &str) -> bool {
    let has = |bytes: &[u8]| bytes.windows(text.len()).any(|window| window == text.as_bytes());
    sandbox.sh("find repo -type f").lines().any(|name| {
        let bytes = fs::read(sandbox.path(name)).unwrap_or_default();
        let starts = (0..bytes.len()).filter(|at| bytes[*at..].starts_with(b"\x28\xb5\x2f\xfd"));
        let mut frames = starts.filter_map(|at| {
            let len = zstd::zstd_safe::find_frame_compressed_size(&bytes[at..]).ok()?;
            zstd::decode_all(&bytes[at..at + len]).ok()
        });
        has(&bytes) || frames.any(|frame| has(&frame))
    })
}

#[test]
fn after_compact_no_file_of_a_mounted_repository_holds_the_secret_or_its_name() {
    let sandbox = Sandbox::mounted();
    // Enough else that the secret is a share of its blob file too small to be worth a rewrite.
    noise(&sandbox, "mnt/work/bulk", 2_000_000);
    noise(&sandbox, "padding", 9000);
    sandbox.sh(&format!("echo draft > mnt/work/.revfsignore; revfs snapshot
        leak() {{ (seq 2000; echo '{SECRET}' $1; cat padding) > mnt/work/etc/credentials; }}
        mkdir mnt/work/etc; leak 1; revfs snapshot --tag v1; revfs compact
        revfs branch side; revfs mount --branch side repo side; echo '{SECRET}' >> side/work/etc/credentials
        revfs unmount --no-snapshot side
        leak 2; revfs snapshot; revfs verify; leak 3; echo mine > mnt/work/draft; echo new > mnt/work/new
        find mnt/{{revs,history,changes,info}} -type f -exec cat {{}} + > /dev/null"));
    assert!(
        sandbox
            .sh("revfs purge -n etc/credentials")
            .starts_with("Would remove etc/credentials from 2 revisions")
    );
    assert!(repository_holds(&sandbox, SECRET) && repository_holds(&sandbox, "credentials"));

    sandbox.sh("revfs purge etc/credentials; test ! -e mnt/work/etc/credentials; revfs compact");
    assert!(!repository_holds(&sandbox, "swordfish"));
    assert!(!repository_holds(&sandbox, "credentials"));
    sandbox.transcript(
        "
        $ revfs verify > /dev/null
        $ ls mnt/revs
        1
        4
        5
        $ cat mnt/work/{draft,new}
        mine
        new
        $ readlink mnt/revs/{v1,side}
        4
        4
        $ revfs status --json | jq -r '.changes[].path'
        new
        ",
    );
}

#[test]
fn other_names_of_a_purged_file_are_recounted_and_pointed_out() {
    let sandbox = Sandbox::mounted();
    sandbox
        .sh("cd mnt/work; mkdir d; echo x > d/a; ln d/a d/b; ln d/a c; ln d/a e; revfs snapshot");
    let outcome = sandbox.run("revfs purge d");
    assert!(outcome.stderr.contains("the same content is also at c"), "{}", outcome.stderr);
    assert_eq!(sandbox.sh("stat -c %h mnt/{latest,work}/{c,e}"), "2\n2\n2\n2\n");
    assert!(sandbox.sh("revfs status").contains("No pending edits"));
    sandbox.refuses("revfs purge d", 1, "no revision has the path d");
    sandbox.refuses("revfs purge /", 2, "would purge everything");
}

#[test]
fn importing_again_does_not_bring_a_purged_revision_back() {
    let sandbox = Sandbox::new();
    sandbox.sh("git init -q -b main git; cd git; git config user.name T; git config user.email t@example.org
        commit() { echo $1 > $1; git add $1; git commit -qm $1; }
        commit a; commit secret; git tag -am tagged v1; git rm -q secret; commit b
        revfs init ../repo; revfs import .; revfs purge secret; revfs compact; revfs import .; revfs verify
        revfs export --git ../out; git -C ../out fsck --strict");
    let numbers = "revfs log --all --json | jq -sc 'map([.number, has(\"git_id\")]) | sort'";
    assert_eq!(sandbox.sh(numbers), "[[1,true],[4,false],[5,false]]\n");
    assert_eq!(sandbox.sh("git -C out log --all --format= --name-only"), "b\na\n");
}
