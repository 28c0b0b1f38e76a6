//! Import and export, against real `git` and real `fossil`.

use crate::sandbox::Sandbox;

/// Shell functions for every script here. `commit` moves a fixed clock on by a day.
const TOOLS: &str = r#"
    export GIT_AUTHOR_NAME=Author GIT_AUTHOR_EMAIL=author@example.org USER=test
    export GIT_COMMITTER_NAME=Committer GIT_COMMITTER_EMAIL=committer@example.org
    tick() {
        local now=$(( $(cat ~/clock 2>/dev/null || echo 1000000000) + 86400 ))
        echo $now > ~/clock
        export GIT_AUTHOR_DATE="$((now - 60)) -0330" GIT_COMMITTER_DATE="$now +0545"
    }
    commit() { tick; git add -A; git commit -q --allow-empty -m "$@"; }
    refs() { git -C "$1" for-each-ref refs/heads refs/tags; }
    literal() { git hash-object -w --literally --stdin -t "$1"; }
    entry() { printf '%s %s\0' "$1" "$2"; printf "$(sed 's/../\\x&/g' <<< "$3")"; }
    listing() { (cd "$1"; find . -mindepth 1 -printf '%y %m %p %l\n' | sort); }
    same_files() { diff -r --no-dereference "$1" "$2"; diff <(listing "$1") <(listing "$2"); }
    matches_git() {
        for id in $(git -C "$1" rev-list "${@:2}"); do
            rm -rf theirs index; mkdir theirs
            GIT_INDEX_FILE=~/index git -C "$1" --work-tree ~/theirs read-tree -u --reset $id
            same_files theirs mnt/revs/$id/
        done
    }
"#;

/// A history that a stream can carry whole.
const ORDINARY: &str = r#"
    git init -q -b master src; cd src
    mkdir -p dir/deep a; echo one > dir/deep/file; echo kept > kept; echo x > a/x; echo y > a.b
    echo run > tool; chmod +x tool; ln -s dir/deep link; : > empty; seq 300000 > large
    echo fe > $'\xfe'; echo ff > $'\xff'; echo q > '"quoted'; echo s > 'with space'
    commit first
    git tag light; git tag -a -m 'Release one' v1
    git checkout -q -b topic/side; echo side > side; echo more >> large; commit side
    git checkout -q master; rm -r a link; echo file > a; mkdir link; echo z > link/z; commit swap
    tick; git merge -q --no-edit topic/side
    git mv dir moved; chmod -x tool; mkdir module
    git update-index --add --cacheinfo 160000,1111111111111111111111111111111111111111,module
    commit moved; commit 'changes nothing'
    git checkout -q --orphan island; git rm -qrf --cached .; git clean -qffd; echo i > i; commit island
    git checkout -q master; cd ..
"#;

/// Adds the branches `signed` and `odd`, and tags, that only `export --git` can give back.
const AWKWARD: &str = r#"
    cd src; blob=$(git rev-parse master:kept); tree=$(git rev-parse master^{tree})
    tip=$(git rev-parse master)
    add() { tip=$(printf "tree $tree\nparent $tip\n$1" | literal commit); }
    who='author A <a@example.org> 1100000000 +0000\ncommitter C <c@example.org> 1100000000'
    add "$who -0000\nencoding ISO-8859-1\n\ncaf\xe9\n"
    add "$who +0000\nencoding Shift_JIS\n\n\x93\xfa\x96\x7b"
    add "$who +0000\nmergetag object $tip\n type commit\n \n text\ngpgsig -----BEGIN\n \n abc\n -----END\n\nsigned\n"
    git update-ref refs/heads/signed $tip
    add "parent $tip\n$who +051800\n\none parent twice\n"
    add 'author nobody\ncommitter C<c@example.org>  1100000001 +0000\n'
    sub=$({ entry 100644 z $blob; entry 100664 a $blob; } | literal tree)
    void=$(literal tree < /dev/null)
    odd() { entry 040000 padded $sub; entry 100644 text $1; entry 40000 void $void; }
    tree=$(odd $blob | literal tree); add "$who +0000\n\nodd trees\n"
    tree=$(odd $(git rev-parse master:a) | literal tree); add "$who +0000\n\nstill odd\n"
    git update-ref refs/heads/odd $tip
    git tag -a -m $'Signed\n-----BEGIN PGP SIGNATURE-----\nabc\n-----END PGP SIGNATURE-----' v2 signed
    git -c advice.nestedTag=false tag -a -m Nested outer v2
    cd ..
"#;

#[track_caller]
fn sh(sandbox: &Sandbox, script: &str) -> String {
    sandbox.sh(&format!("{TOOLS}\n{script}"))
}

#[track_caller]
fn refuses(sandbox: &Sandbox, script: &str, complaint: &str) {
    sandbox.refuses(&format!("{TOOLS}\n{script}"), 1, complaint);
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in:\n{text}"));
}

fn with_source() -> Sandbox {
    let sandbox = Sandbox::mounted();
    sh(&sandbox, ORDINARY);
    sandbox
}

#[test]
fn an_awkward_repository_shows_as_git_checks_it_out_and_comes_back_with_its_ids() {
    let sandbox = with_source();
    sh(&sandbox, AWKWARD);
    let script = "
        revfs import src; matches_git src signed island; same_files mnt/latest/ mnt/work
        test -d mnt/branches/odd/void; cat mnt/branches/odd/padded/{a,z}
        revfs show --json signed~2 | jq -r .message
        revfs export --git out.git 2>&1; diff <(refs src) <(refs out.git)
        git verify-pack out.git/objects/pack/*.idx
        all() { git -C $1 rev-list --objects --all; }; diff <(all src) <(all out.git)
        git -C out.git symbolic-ref HEAD
        revfs import src; revfs verify > /dev/null";
    let expected = "Imported 14 revisions, 5 branches and 4 tags; on branch master\nkept\nkept\ncafé\n\n\
        Exported 14 revisions, 5 branches and 4 tags\nrefs/heads/master\nNothing new to import\n";
    assert_eq!(sh(&sandbox, script), expected);
}

#[test]
fn numbers_follow_time_and_mtimes_the_commit_that_last_changed_a_file() {
    let script = r#"
        revfs import src > /dev/null
        for n in 1 2 3 4 5 6 7; do revfs show --json $n | jq -r .message | head -c 5; echo; done | xargs
        cd mnt/branches/master/
        for path in kept side a tool moved; do echo $(( ($(stat -c %Y $path) - 1000000000) / 86400 )); done | xargs"#;
    assert_eq!(sh(&with_source(), script), "first side swap Merge moved chang islan\n1 2 3 5 5\n");
}

#[test]
fn a_commit_has_one_id_whether_it_comes_at_once_in_steps_or_by_stream() {
    let script = r#"
        ids() { revfs -R $1 log --all --json | jq -r '.git_id + " " + .id' | sort; }
        revfs import src
        revfs init steps; git clone -q --single-branch -b topic/side src part
        revfs -R steps import part; git clone -q --depth 1 file://$PWD/src tip
        git -C src branch x master~1; git -C part fetch -q ../src x:x; git -C src branch -qD x
        revfs -R steps import part; revfs -R steps import tip; revfs -R steps import src
        diff <(ids repo) <(ids steps)
        revfs init piped; git -C src fast-export --all -M -C | revfs -R piped import -
        diff <(ids repo) <(ids piped)
        git -C src fast-export --all --full-tree | revfs import -
        git init -q --bare back.git; revfs -R piped export --stream | git -C back.git fast-import --quiet
        diff <(refs src) <(refs back.git)"#;
    assert!(sh(&with_source(), script).ends_with("Nothing new to import\n"));
}

#[test]
fn local_commits_and_pending_edits_are_never_displaced() {
    let sandbox = with_source();
    let script = "
        revfs import src; echo mine > mnt/work/mine
        (cd src; echo 1 > new; commit new; git tag -f light)
        revfs import src 2>&1; cat mnt/work/mine mnt/branches/imported/master/new
        test ! -e mnt/tags/light/new; test -e mnt/tags/imported/light/new
        revfs snapshot; (cd src; echo 2 > new; commit newer; git branch -f topic/side)
        revfs import src 2>&1; cat mnt/latest/mine mnt/branches/{imported/master,topic/side}/new
        (cd src; commit rewritten --amend); revfs import src 2>&1";
    let parts = [
        "master arrives as imported/master: the branch master has pending edits",
        "light arrives as imported/light: the one here names revision 1",
        "mine\n1\n",
        "master arrives as imported/master: the one here has diverged",
        "mine\n2\n2\n",
        "master arrives as imported-2/master",
    ];
    assert_has(&sh(&sandbox, script), &parts);
}

#[test]
fn new_revisions_go_on_top_and_what_git_cannot_hold_is_named() {
    let sandbox = with_source();
    let script = "
        revfs import src; revfs export --git out.git; cd mnt/work
        mkdir hollow .git; echo c > .git/config; mkfifo pipe; echo new > new; ln new twin
        chmod 600 kept; setfattr -n user.a -v b a; head -c 9000000 /dev/zero | tr '\\0' x > huge
        cd ../..; revfs snapshot -m 'On top'; revfs tag 'two words'
        revfs export --git out.git 2>&1; git -C out.git fsck --strict
        test $(git -C out.git rev-parse master~) = $(git -C src rev-parse master)
        git -C out.git diff --name-only master~ master | xargs
        git -C out.git show master:huge | cmp - mnt/work/huge
        git init -q --bare back.git; revfs export --stream | git -C back.git fast-import --quiet
        diff <(refs out.git) <(refs back.git)";
    let parts = ["empty directories, as at hollow", "FIFOs", "named .git", "hard links", "xattrs"];
    let said = sh(&sandbox, script);
    assert_has(&said, &parts);
    assert_has(&said, &["644 and 755, as at kept", "refs/tags/two-words", "\nhuge new twin\n"]);
    let theirs = "git -C out.git update-ref refs/heads/master island; revfs export --git out.git";
    refuses(&sandbox, theirs, "has its own history for refs/heads/master");
    sh(&sandbox, "cd out.git; test $(git rev-parse master) = $(git rev-parse island)");
    refuses(&sandbox, "revfs export --git src", "has a work tree");
    refuses(&sandbox, "revfs export --git src/moved", "not empty");
}

#[test]
fn a_shallow_clone_keeps_its_ids_and_stays_shallow() {
    let script = "
        git clone -q --depth 2 file://$PWD/src shallow; revfs import shallow; matches_git shallow HEAD
        revfs export --git out.git; git -C out.git fsck; cmp out.git/shallow shallow/.git/shallow
        diff <(refs shallow) <(refs out.git); revfs export --stream 2>&1 > /dev/null";
    assert_has(&sh(&with_source(), script), &["Imported 2 revisions,", "commits with new ids: 2"]);
}

#[test]
fn forgotten_revisions_stay_away_and_changed_history_claims_no_old_id() {
    let sandbox = with_source();
    let script = r#"
        revfs import src; revfs forget 5; revfs compact; revfs import src
        git -C src fast-export --all | revfs import -
        revfs export --git forgot.git 2>&1; git -C forgot.git fsck --strict
        test $(git -C forgot.git rev-parse master~) = $(git -C src rev-parse master~2)
        (cd src; git checkout -q -b late master~; echo l > late; commit late)
        revfs import src; matches_git src -1 late; test ! -e mnt/revs/5
        revfs init whole; revfs -R whole import src > /dev/null
        test $(revfs show --json late | jq .id) = $(revfs -R whole show --json late | jq .id)
        revfs verify"#;
    let parts =
        ["Nothing new to import\nNothing new to import\n", "new ids: 1 (from revision 6 on)"];
    assert_has(&sh(&sandbox, script), &parts);
    let script = "
        revfs purge side; (cd src; git checkout -q master; git rm -q side; echo n > new; commit new)
        revfs import src; test -e mnt/latest/new; test ! -e mnt/latest/side; revfs verify
        revfs export --git purged.git 2>&1; git -C purged.git fsck --strict
        test $(git -C purged.git rev-parse v1) = $(git -C src rev-parse v1)
        git -C purged.git log --all --format=%H -- side | cmp - /dev/null";
    assert_has(&sh(&sandbox, script), &["Imported 1 revision, 1 branch ", "with new ids: "]);
}

#[test]
fn unusual_references_arrive_or_are_named() {
    let script = r#"
        git clone -q src clone; cd clone; git tag key master:kept; git branch $'caf\xe9'
        git replace master~ master~2; git worktree add -q --detach ../linked origin/topic/side; cd ..
        revfs import linked 2>&1; revfs import clone --remotes 2> /dev/null
        GIT_NO_REPLACE_OBJECTS=1 matches_git clone -2 master; ls mnt/branches/origin | xargs"#;
    let parts = [
        "refs/tags/key is left out: it names no commit",
        r#""refs/heads/caf\351" is left out: its name is not UTF-8"#,
        "left out without --remotes",
        "on branch detached-head",
        "island master topic\n",
    ];
    assert_has(&sh(&with_source(), script), &parts);
}

#[test]
fn a_bad_repository_is_refused_with_the_place_and_no_reference_moves() {
    let sandbox = with_source();
    for (name, complaint) in [("..", "named `..`"), ("a/b", "named `a/b`")] {
        let script = format!(
            "cd src; sub=$(entry 100644 {name} $(git rev-parse master:kept) | literal tree)
            git update-ref refs/heads/bad $(git commit-tree -m bad -p master $(entry 40000 sub $sub | literal tree))
            revfs import ."
        );
        refuses(&sandbox, &script, &format!("at sub: an entry is {complaint}"));
    }
    let object = "object() { git -C src rev-parse $1 | sed 's|^..|src/.git/objects/&/|'; }";
    let script = format!(
        "{object}; git -C src branch -qD bad; cp -f $(object master:a) $(object master:side)"
    );
    refuses(&sandbox, &format!("{script}; revfs import src"), "do not match its id");
    refuses(
        &sandbox,
        &format!("{object}; rm $(object master:side); revfs import src"),
        "at side: blob",
    );
    refuses(&sandbox, &format!("{object}; rm $(object v1^0); revfs import src"), "is missing");
    refuses(
        &sandbox,
        "mkdir plain; revfs import plain",
        r#"plain" does not appear to be a git repository: "#,
    );
    refuses(&sandbox, "revfs import mnt/work", "in a mount of the repository");
    assert_eq!(sh(&sandbox, "find mnt/branches mnt/tags -mindepth 1"), "");
}

#[test]
fn a_bad_stream_is_refused_and_a_killed_import_resumes() {
    let sandbox = Sandbox::new();
    let script = r#"
        revfs init repo
        for n in $(seq 1500); do
            printf 'commit refs/heads/main\ncommitter C <c@example.org> %d +0000\ndata 0\n' $n
            printf 'M 644 inline f\ndata %d\n%d\n\n' ${#n} $n
        done > stream
        mkfifo pipe; revfs import - < pipe & exec 3> pipe
        # More than a pipe holds comes after the commits, so they have been read when this returns.
        { cat stream; printf 'blob\ndata 9000000\n'; head -c 3000000 /dev/zero; } >&3
        kill -9 $!; wait $! || true; exec 3>&-
        revfs branch --json | jq -r 'select(.number) | .name'
        kept=$(revfs log --all --json | wc -l); test $kept -ge 1000
        test $(revfs import --json stream | jq .revisions) = $((1500 - kept)); revfs verify > /dev/null"#;
    assert_eq!(sh(&sandbox, script), "");
    refuses(
        &sandbox,
        "head -c 60 stream > cut; revfs import cut",
        "at byte 59 of the stream: the stream is truncated",
    );
    let change = |line| format!("{{ head -3 stream; echo '{line}'; }} | revfs import -");
    refuses(&sandbox, &change("M 644 :7 f"), "at byte 66 of the stream: mark :7 is missing");
    refuses(&sandbox, &change("D a/../b"), "in the path `a/../b`: an entry is named `..`");
    refuses(&sandbox, "head stream | sed 's/$/\\r/' | revfs import -", "ends in CRLF");
    assert_has(&sh(&sandbox, "head -10 stream | revfs import - 2>&1"), &["may be truncated"]);
}

#[test]
fn a_fossil_repository_matches_fossil_open() {
    let sandbox = Sandbox::mounted();
    let script = r#"
        fossil init src.fossil; fossil settings allow-symlinks on -R src.fossil
        mkdir tree; cd tree; fossil open ../src.fossil
        save() { fossil addremove; fossil commit --no-warnings -m "$@"; }
        mkdir dir; echo 1 > dir/file; echo q > '"quoted'; echo s > 'with space'; echo a > a; echo g > gone
        echo run > tool; chmod +x tool; ln -s tool link; save first --tag first
        echo side > side; rm gone; fossil mv --hard 'with space' renamed; save side --branch topic --tag side
        fossil update trunk; rm a; fossil rm a; mkdir a; echo b > a/b; chmod -x tool; save swap --tag swap
        fossil merge topic; save merged --tag merged
        fossil rm --hard dir/file; rm -rf dir; echo d > dir; save last --tag last; cd ..
        revfs import src.fossil
        for name in first side swap merged last; do
            mkdir $name; (cd $name; fossil open ../src.fossil $name; rm .fslckout)
            same_files $name mnt/tags/$name/
        done
        same_files last mnt/work; revfs show --json merged | jq '.parents | length' | grep -x 2
        revfs import src.fossil"#;
    assert!(sh(&sandbox, script).ends_with("Nothing new to import\n"));
    let alone = "revfs=$(command -v revfs); PATH=/nowhere $revfs import src.fossil";
    refuses(&sandbox, alone, "the `fossil` program is missing");
    refuses(
        &sandbox,
        "sqlite3 other.db 'create table t(x)'; revfs import other.db",
        "`fossil export` failed",
    );
}

#[test]
fn fossil_and_git_accept_the_stream_of_an_awkward_history() {
    let sandbox = with_source();
    sh(&sandbox, AWKWARD);
    let script = "
        revfs import src; revfs export --stream | fossil import --git out.fossil
        fossil settings allow-symlinks on -R out.fossil; mkdir opened
        (cd opened; fossil open ../out.fossil topic/side; rm .fslckout)
        same_files opened mnt/branches/topic/side/
        git init -q --bare back.git
        revfs export --stream --keep-encodings | git -C back.git fast-import --quiet
        git -C back.git fsck --strict
        test $(git -C back.git rev-parse signed~) = $(git -C src rev-parse signed~)";
    sh(&sandbox, script);
}
