//! `adopt`, and the recipe of `docs/everyday.md`.

use crate::backup::{assert_same_as_source, make_source};
use crate::sandbox::Sandbox;
use crate::users::{OWNER, by, owned_sandbox};

const PAGE: &str = include_str!("../../docs/everyday.md");

#[test]
fn the_recipe_works_for_an_ordinary_user_on_a_real_project() {
    let sandbox = owned_sandbox();
    let blocks = PAGE.split("```console\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let transcript = blocks
        .collect::<String>()
        .replace(" && ", "; ")
        .replace("$ revfs run --try -- rm", "$ exits 1 revfs run --try -- rm");
    assert!(transcript.contains("bisect"), "the page's recipe was not found");
    by(&sandbox, OWNER)
        .with("unset REVFS_REPO; export HOME=$PWD; exec 2>&1")
        .transcript(&transcript);
}

#[test]
fn every_kind_of_file_comes_along_ignored_or_not() {
    let sandbox = Sandbox::new();
    make_source(&sandbox);
    sandbox
        .sh("echo big > src/.revfsignore; cp -a src project; revfs adopt project --repo-dir repo");
    for copy in ["project", "project.before-revfs"] {
        assert_same_as_source(&sandbox, copy);
    }
    assert_eq!(
        sandbox.sh("revfs log --oneline | wc -l; exits 1 revfs cat 1:big; revfs status | tail -1"),
        "1\nNo pending edits\n"
    );
    sandbox.refuses("revfs adopt project", 1, "a revfs mount already");
}

#[test]
fn it_moves_nothing_unless_it_can_finish_and_carries_on_when_run_again() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p p/disk small; head -c 30M /dev/urandom > p/big; cp -a p src; mount -t tmpfs none p/disk");
    sandbox.refuses("revfs adopt p", 1, "is mounted in it");
    sandbox.refuses("umount p/disk; revfs adopt p --repo-dir p/repo", 1, "overlaps");
    sandbox.sh("mount -t tmpfs -o size=20M none small");
    sandbox.refuses("revfs adopt p --repo-dir small/repo", 1, "No space left");
    sandbox.sh("mount -o remount,size=200M small; echo '[z-a]' > p/.revfsignore");
    sandbox.refuses("revfs adopt p --repo-dir small/repo", 1, ".revfsignore, line 1");
    // As if it had been killed just after the move.
    sandbox.sh("rm p/.revfsignore; diff -r src p; mv p p.before-revfs; revfs adopt p --repo-dir small/repo; diff -r src p; diff -r src p/.revfs/revs/1");
}

#[test]
fn what_git_tracks_is_committed_although_gitignore_matches_it() {
    let sandbox = Sandbox::new().with("unset REVFS_REPO");
    sandbox.sh("git init -q p; cd p; mkdir out; echo out > .gitignore; touch out/{kept,built}; git add -f out/kept");
    sandbox.sh("revfs adopt --gitignore p");
    assert_eq!(sandbox.sh("ls p/.revfs/revs/1/out; ls p/out | xargs"), "kept\nbuilt kept\n");
}

#[test]
fn it_does_not_carry_on_over_later_work() {
    let sandbox = Sandbox::new().with("unset REVFS_REPO");
    sandbox.sh("mkdir p; echo old > p/a; echo '[z-a]' > p/.revfsignore; touch p/x.o; echo '*.o' > p/.gitignore");
    sandbox.sh("exits 1 revfs adopt --no-gitignore p; exits 1 revfs adopt --gitignore p; grep -x 'gitignore = true' p.revfs/config.toml");
    // As if it had been killed just after the move, and the user had mounted it by hand.
    sandbox.sh("mv p p.before-revfs; revfs mount --root work p.revfs p; rm p/.revfsignore; echo new | tee p/a > p/x.o; revfs unmount p");
    sandbox.refuses("revfs adopt p", 1, "mount it with `revfs mount --root work");
    assert_eq!(sandbox.sh("revfs mount --root work p.revfs p; cat p/a p/x.o"), "new\nnew\n");
}

#[test]
fn the_line_for_login_mounts_unless_the_mount_works() {
    let sandbox = Sandbox::new().with("unset REVFS_REPO");
    sandbox
        .sh("mkdir p; touch p/a; revfs adopt --json p | jq -r .at_login > login; chmod +x login");
    sandbox.sh("./login; revfs unmount p; ./login; test -e p/a
        both=($(revfs -R p status --json | jq .keeper_pid,.daemon_pid)); kill -STOP $both; kill -9 ${both[1]} $both; exits 1 stat -f p; ./login; test -e p/a");
}
