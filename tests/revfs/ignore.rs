//! `.revfsignore`: what it matches stays out of commits, and in `work/`.

use crate::sandbox::Sandbox;
use crate::settings::as_editors_save;

/// Commits, and asserts what the revision and `work/` hold: now, after a remount and after a kill.
#[track_caller]
fn assert_commits(sandbox: &Sandbox, committed: &str, in_work: &str) {
    let list = |dir: &str| {
        sandbox.sh(&format!(
            "find mnt/{dir}/ -mindepth 1 ! -name .revfsignore -printf '%P\\n' | sort | xargs"
        ))
    };
    let kill = "kill_with_keeper
        status=0; until test $status = 1; do exits 0,1 stat -f mnt &> /dev/null; done";
    for step in [
        "revfs snapshot",
        "revfs unmount mnt; revfs mount repo mnt",
        &format!("{kill}; revfs mount repo mnt"),
    ] {
        sandbox.sh(step);
        assert_eq!(list("latest"), format!("{committed}\n"), "after {step}");
        assert_eq!(list("work"), format!("{in_work}\n"), "after {step}");
    }
}

#[test]
fn nothing_is_ignored_by_default() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; mkdir .git; echo '*' > .gitignore");
    assert_commits(&sandbox, ".git .gitignore", ".git .gitignore");
}

#[test]
fn patterns_work_as_in_git() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("
        cd mnt/work; printf '# Note\\n*.o\\n!keep.o\\n/top\\nout/\\n' > .revfsignore
        mkdir -p d/out; touch top out keep.o d/{top,out/keep.o}; echo object > d/a.o
    ");
    assert_commits(
        &sandbox,
        "d d/top keep.o out",
        "d d/a.o d/out d/out/keep.o d/top keep.o out top",
    );
    sandbox.transcript(
        "
        $ echo more >> mnt/work/d/a.o
        $ revfs snapshot
        1 …
        $ cat mnt/work/d/a.o
        object
        more
        ",
    );
}

#[test]
fn a_new_rule_takes_committed_files_out_and_leaves_them_in_work() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("
        mkdir -p mnt/work/{a/b,out/sub}; echo old | tee mnt/work/{a/b/x.log,a/f,out/sub/g}
        revfs unmount mnt; revfs mount repo mnt; printf '*.log\\nout\\n' > mnt/work/.revfsignore
    ");
    let all = "a a/b a/b/x.log a/f out out/sub out/sub/g";
    assert_commits(&sandbox, "a a/b a/f", all);
    assert_eq!(sandbox.sh("cat mnt/{work,revs/1}/{a/b/x.log,out/sub/g}"), "old\n".repeat(4));
    sandbox.sh("rm mnt/work/.revfsignore");
    assert_commits(&sandbox, all, all);
}

#[test]
fn moving_a_directory_changes_what_is_ignored_in_it() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("
        cd mnt/work; echo '/b/*/*.log' > .revfsignore; mkdir -p a/d; touch a/d/{x.log,f}
        cd ../..; revfs unmount mnt; revfs mount repo mnt; mv mnt/work/{a,b}
    ");
    assert_commits(&sandbox, "b b/d b/d/f", "b b/d b/d/f b/d/x.log");
    sandbox.sh("mv mnt/work/{b,c}");
    assert_commits(&sandbox, "c c/d c/d/f c/d/x.log", "c c/d c/d/f c/d/x.log");
}

#[test]
fn a_hard_link_with_an_ignored_name_stays_one_file() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; echo '*.tmp' > .revfsignore; echo one > f; ln f f.tmp");
    assert_commits(&sandbox, "f", "f f.tmp");
    sandbox.sh("echo two >> mnt/work/f.tmp");
    assert_commits(&sandbox, "f", "f f.tmp");
    sandbox.transcript(
        "
        $ cat mnt/latest/f
        one
        two
        $ cat mnt/work/f
        one
        two
        $ stat -c %h mnt/work/f
        2
        ",
    );
}

#[test]
fn ignored_files_outlast_a_snapshot_of_a_directory() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("
        mkdir src; echo '*.tmp' | tee src/.revfsignore > mnt/work/.revfsignore
        touch src/{new,b.tmp} mnt/work/{old,a.tmp}; revfs snapshot; revfs snapshot --from src
    ");
    assert_commits(&sandbox, "new", "a.tmp new");
}

#[test]
fn the_file_reads_the_same_however_it_was_saved() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; touch first é kept");
    for saved in as_editors_save("first\né\n") {
        std::fs::write(sandbox.path("mnt/work/.revfsignore"), saved).unwrap();
        assert_eq!(sandbox.sh("revfs snapshot > /dev/null; ls mnt/latest/"), "kept\n");
    }
    sandbox.sh("printf 'first\\n\\xe9\\n' > mnt/work/.revfsignore");
    sandbox.refuses("revfs snapshot", 1, ".revfsignore: line 2 is not UTF-8");
}

#[test]
fn commits_the_files_that_git_would() {
    let sandbox = Sandbox::new();
    let patterns = [
        "{a,b}",
        "open{",
        r"\{x\}",
        r"\#h",
        r"\!n",
        "sp  ",
        r"kept\ ",
        "**/deep",
        "d/**/z",
        "d/*.c",
        "?.q",
        "[m-o]1",
        "[!m]2",
        "un[closed",
        "e/*",
        "!e/in",
    ];
    std::fs::write(sandbox.path("rules"), patterns.join("\n")).unwrap();
    sandbox.sh(r"
        mkdir -p src/{d/s/t,e}; cp rules src/.revfsignore; cd src
        touch a b '{a,b}' 'open{' '{x}' x '#h' '!n' sp 'sp ' kept 'kept ' {.,d/s}/deep d/{,s/t/}{z,f.c}
        touch {1,12}.q {m,p}{1,2} e/{in,out}
        git init -q --bare ../git
        git --git-dir ../git --work-tree . ls-files -o -X ../rules | sort > ../expected
        cd ..; revfs init repo; revfs snapshot --from src; revfs checkout 1 out
        find out -type f -printf '%P\n' | sort | diff expected -
    ");
    assert_eq!(sandbox.sh("wc -l < expected"), "11\n");
}

#[test]
fn an_mtime_that_only_ignored_or_passing_files_have_moved_is_no_edit() {
    Sandbox::mounted().transcript(
        "
        $ cd mnt/work; mkdir d; echo '*.o' > .revfsignore; revfs snapshot
        1 …
        $ stir() { touch x.o d/y.o d/.swp; rm d/.swp; }
        $ stir; revfs snapshot; revfs status | tail -1
        1 …
        No pending edits
        $ before=$(stat -c %y . d); cd ../..; revfs unmount mnt; revfs mount repo mnt; cd mnt/work
        $ same \"$before\" \"$(stat -c %y . d)\"; revfs switch -c side; echo q > q; revfs snapshot
        Switched to side
        2 …
        $ revfs switch main > /dev/null; rm *.o; stir; revfs merge --json side 2> /dev/null | jq -r .result
        fast-forward
        $ touch -d 2020-01-01 d; revfs snapshot
        3 …
        ",
    );
    Sandbox::mounted().sh(
        "git init -qb main src; commit() { echo $1 > src/f; git -C src add f; git -C src -c user.name=a -c user.email=a@b commit -qm $1; revfs import src; }
        commit 1; touch mnt/work/.f.swp; rm mnt/work/.f.swp; commit 2; cmp src/f mnt/work/f",
    );
}

#[test]
fn the_rules_may_be_behind_a_symlink() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; echo .env > .gitignore; ln -s .gitignore .revfsignore; touch .env a; revfs snapshot
        test ! -e ../latest/.env; echo a >> .gitignore; revfs snapshot; test ! -e ../latest/a");
    sandbox.warns("rm mnt/work/.gitignore; revfs snapshot", ".revfsignore leads to no file");
    sandbox.refuses(
        "ln -sf /etc/hosts mnt/work/.revfsignore; revfs snapshot",
        1,
        "outside the tree",
    );
}

#[test]
fn with_the_setting_a_snapshot_takes_what_git_would() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r#"
        cd mnt/work; git init -q; mkdir -p build src/{gen,deep} cache
        touch build/tracked old.log; git add .; revfs snapshot
        echo 'gitignore = true' > ../../repo/config.toml
        printf '*.log\n/build/\n*.sample\nindex\n[z-a]\n' > .gitignore; printf '!keep.log\ngen/\n' > src/.gitignore
        echo '*' > cache/.gitignore; echo edited > old.log
        touch build/new new.log src/{keep,other}.log src/deep/keep.log src/gen/f cache/f
        revfs snapshot; git add -A
        same "$(git ls-files)" "$(revfs ls -r --json | jq -r 'select(.type == "file").path' | grep -v ^.git/)"
        test -e ../latest/.git/index; cmp old.log ../latest/old.log
        echo 'mistake = 1' >> ../../repo/config.toml; touch other; cd ../..; revfs unmount mnt
        exits 1 revfs cat latest:new.log; revfs cat latest:other"#);
}
