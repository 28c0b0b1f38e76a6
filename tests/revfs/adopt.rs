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
