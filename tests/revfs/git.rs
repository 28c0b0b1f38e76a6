//! Import and export, against real `git` and real `fossil`.

use crate::sandbox::Sandbox;

/// Shell functions for every script here. `commit` moves a fixed clock on by a day, and
/// `same_id REPO NAME REPO NAME` compares what two names stand for.
pub const TOOLS: &str = r#"
    export GIT_AUTHOR_NAME=Author GIT_AUTHOR_EMAIL=author@example.org USER=test
    export GIT_COMMITTER_NAME=Committer GIT_COMMITTER_EMAIL=committer@example.org
    tick() {
        local now=1000000000
        if test -e ~/clock; then now=$(cat ~/clock); fi
        now=$((now + 86400))
        echo $now > ~/clock
        export GIT_AUTHOR_DATE="$((now - 60)) -0330" GIT_COMMITTER_DATE="$now +0545"
    }
    commit() { tick; git add -A; git commit -q --allow-empty -m "$@"; }
    refs() { git -C "$1" for-each-ref refs/heads refs/tags; }
    literal() { git hash-object -w --literally --stdin -t "$1"; }
    entry() { printf '%s %s\0' "$1" "$2"; printf "$(sed 's/../\\x&/g' <<< "$3")"; }
    listing() { (cd "$1"; find . -mindepth 1 -printf '%y %m %p %l\n' | sort); }
    same_files() { diff -r --no-dereference "$1" "$2"; same "$(listing "$1")" "$(listing "$2")"; }
    same_refs() { same "$(refs "$1")" "$(refs "$2")"; }
    same_id() { same "$(git -C $1 rev-parse --verify $2)" "$(git -C $3 rev-parse --verify $4)"; }
    matches_git() {
        local ids=$(git -C "$1" rev-list "${@:2}" --); test -n "$ids"
        for id in $ids; do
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
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

pub fn with_source() -> Sandbox {
    let sandbox = Sandbox::mounted().with(TOOLS);
    sandbox.sh(ORDINARY);
    sandbox
}

#[test]
fn an_awkward_repository_shows_as_git_checks_it_out_and_comes_back_with_its_ids() {
    let sandbox = with_source();
    sandbox.sh(AWKWARD);
    sandbox.transcript(
        r#"
        $ revfs import src
        Imported 14 revisions, 5 branches and 4 tags; on branch master
        $ matches_git src signed island; same_files mnt/latest/ mnt/work
        $ test -d mnt/branches/odd/void
        $ cat mnt/branches/odd/padded/{a,z}
        kept
        kept
        $ revfs show --json signed~2 | jq -r .message
        café

        $ revfs export --git out.git 2>&1
        Exported 14 revisions, 5 branches and 4 tags
        $ same_refs src out.git
        $ git verify-pack out.git/objects/pack/*.idx
        $ all() { git -C $1 rev-list --objects --all; }; same "$(all src)" "$(all out.git)"
        $ git -C out.git symbolic-ref HEAD
        refs/heads/master
        $ revfs import src
        Nothing new to import
        $ revfs verify > /dev/null
        "#,
    );
}

#[test]
fn numbers_follow_time_and_mtimes_the_commit_that_last_changed_a_file() {
    with_source().transcript(
        "
        $ revfs import src > /dev/null
        $ for n in {1..7}; do revfs show --json $n | jq -r '.message[:5]'; done | xargs
        first side swap Merge moved chang islan
        $ cd mnt/branches/master/
        $ day() { echo $(( ($(stat -c %Y $1) - 1000000000) / 86400 )); }
        $ for path in kept side a tool moved; do day $path; done | xargs
        1 2 3 5 5
        ",
    );
}

#[test]
fn a_commit_has_one_id_whether_it_comes_at_once_in_steps_or_by_stream() {
    let sandbox = with_source();
    sandbox.sh(r#"
        ids() { revfs -R $1 log --all --json | jq -r '.git_id + " " + .id' | sort; }
        revfs import src
        revfs init steps; git clone -q --single-branch -b topic/side src part
        revfs -R steps import part; git clone -q --depth 1 file://$PWD/src tip
        git -C src branch x master~1; git -C part fetch -q ../src x:x; git -C src branch -qD x
        revfs -R steps import part; revfs -R steps import tip; revfs -R steps import src
        same "$(ids repo)" "$(ids steps)"
        revfs init piped; git -C src fast-export --all -M -C | revfs -R piped import -
        same "$(ids repo)" "$(ids piped)"
        "#);
    sandbox.transcript(
        "
        $ git -C src fast-export --all --full-tree | revfs import -
        Nothing new to import
        $ git init -q --bare back.git
        $ revfs -R piped export --stream | git -C back.git fast-import --quiet
        $ same_refs src back.git
        ",
    );
}

#[test]
fn local_commits_and_pending_edits_are_never_displaced() {
    let sandbox = with_source();
    let import = || sandbox.sh("revfs import src 2>&1");
    sandbox.sh("revfs import src; echo mine > mnt/work/mine
        cd src; echo 1 > new; commit new; git tag -f light");
    let arrivals = [
        "master arrives as imported/master: the branch master has pending edits",
        "light arrives as imported/light: the one here names revision 1",
    ];
    assert_has(&import(), &arrivals);
    sandbox.transcript(
        "
        $ cat mnt/work/mine mnt/branches/imported/master/new
        mine
        1
        $ test ! -e mnt/tags/light/new; test -e mnt/tags/imported/light/new
        ",
    );

    sandbox.sh("revfs snapshot; cd src; echo 2 > new; commit newer; git branch -f topic/side");
    assert_has(&import(), &["master arrives as imported/master: the one here has diverged"]);
    sandbox.transcript(
        "
        $ cat mnt/latest/mine mnt/branches/{imported/master,topic/side}/new
        mine
        2
        2
        ",
    );

    sandbox.sh("cd src; commit rewritten --amend");
    assert_has(&import(), &["master arrives as imported-2/master"]);
}

#[test]
fn new_revisions_go_on_top_and_what_git_cannot_hold_is_named() {
    let sandbox = with_source();
    sandbox.sh(r"
        revfs import src; revfs export --git out.git; cd mnt/work
        mkdir hollow .git; echo c > .git/config; mkfifo pipe; echo new > new; ln new twin
        chmod 600 kept; setfattr -n user.a -v b a; head -c 9000000 /dev/zero | tr '\0' x > huge
        cd ../..; revfs snapshot -m 'On top'; revfs tag 'two words'
        ");
    let said = sandbox.sh("revfs export --git out.git 2>&1");
    assert_has(&said, &["empty directories, as at hollow", "FIFOs", "named .git", "hard links"]);
    assert_has(&said, &["xattrs", "644 and 755, as at kept", "refs/tags/two-words"]);
    sandbox.transcript(
        "
        $ git -C out.git fsck --strict
        $ same_id out.git master~ src master
        $ git -C out.git diff --name-only master~ master | xargs
        huge new twin
        $ git -C out.git show master:huge | cmp - mnt/work/huge
        $ git init -q --bare back.git; revfs export --stream | git -C back.git fast-import --quiet
        $ same_refs out.git back.git
        ",
    );
    sandbox.sh("git -C out.git update-ref refs/heads/master island");
    sandbox.refuses("revfs export --git out.git", 1, "has its own history for refs/heads/master");
    sandbox.sh("same_id out.git master out.git island");
    sandbox.refuses("revfs export --git src", 1, "has a work tree");
    sandbox.refuses("revfs export --git src/moved", 1, "not empty");
}

#[test]
fn a_shallow_clone_keeps_its_ids_and_stays_shallow() {
    let sandbox = with_source();
    sandbox.transcript(
        "
        $ git clone -q --depth 2 file://$PWD/src shallow
        $ revfs import shallow
        Imported 2 revisions,…
        $ matches_git shallow HEAD
        $ revfs export --git out.git > /dev/null; git -C out.git fsck
        $ cmp out.git/shallow shallow/.git/shallow; same_refs shallow out.git
        ",
    );
    sandbox.warns("revfs export --stream", "commits with new ids: 2");
}

#[test]
fn forgotten_revisions_stay_away_and_changed_history_claims_no_old_id() {
    let sandbox = with_source();
    sandbox.sh("revfs import src; revfs forget 5; revfs compact");
    sandbox.transcript(
        "
        $ revfs import src
        Nothing new to import
        $ git -C src fast-export --all | revfs import -
        Nothing new to import
        ",
    );
    let said = sandbox.sh("revfs export --git forgot.git 2>&1");
    assert_has(&said, &["new ids: 1 (from revision 6 on)"]);
    sandbox.sh(r#"
        git -C forgot.git fsck --strict; same_id forgot.git master~ src master~2
        (cd src; git checkout -q -b late master~; echo l > late; commit late)
        revfs import src; matches_git src -1 late; test ! -e mnt/revs/5
        revfs init whole; revfs -R whole import src
        late_id() { revfs -R $1 show --json late | jq -e .id; }
        same "$(late_id repo)" "$(late_id whole)"
        revfs verify
        "#);

    sandbox.sh("revfs purge side
        cd src; git checkout -q master; git rm -q side; echo n > new; commit new");
    assert_has(&sandbox.sh("revfs import src"), &["Imported 1 revision, 1 branch "]);
    sandbox.sh("test -e mnt/latest/new; test ! -e mnt/latest/side; revfs verify");
    assert_has(&sandbox.sh("revfs export --git purged.git 2>&1"), &["with new ids: "]);
    sandbox.transcript(
        "
        $ git -C purged.git fsck --strict; same_id purged.git v1 src v1
        $ git -C purged.git log --all --format=%H -- side
        ",
    );
}

#[test]
fn unusual_references_arrive_or_are_named() {
    let sandbox = with_source();
    sandbox.sh(r"
        git clone -q src clone; cd clone; git tag key master:kept; git branch $'caf\xe9'
        git replace master~ master~2; git worktree add -q --detach ../linked origin/topic/side
        ");
    let parts = [
        "refs/tags/key is left out: it names no commit",
        r#""refs/heads/caf\351" is left out: its name is not UTF-8"#,
        "left out without --remotes",
        "on branch detached-head",
    ];
    assert_has(&sandbox.sh("revfs import linked 2>&1"), &parts);
    sandbox.transcript(
        "
        $ revfs import clone --remotes > /dev/null
        $ GIT_NO_REPLACE_OBJECTS=1 matches_git clone -2 master
        $ ls mnt/branches/origin | xargs
        island master topic
        ",
    );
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
        sandbox.refuses(&script, 1, &format!("at sub: an entry is {complaint}"));
    }
    let sandbox =
        sandbox.with("object() { git -C src rev-parse $1 | sed 's|^..|src/.git/objects/&/|'; }");
    sandbox.sh("git -C src branch -qD bad; cp -f $(object master:a) $(object master:side)");
    sandbox.refuses("revfs import src", 1, "do not match its id");
    sandbox.refuses("rm $(object master:side); revfs import src", 1, "at side: blob");
    sandbox.refuses("rm $(object v1^0); revfs import src", 1, "is missing");
    let complaint = r#"plain" does not appear to be a git repository: "#;
    sandbox.refuses("mkdir plain; revfs import plain", 1, complaint);
    sandbox.refuses("revfs import mnt/work", 1, "in a mount of the repository");
    assert_eq!(sandbox.sh("find mnt/branches mnt/tags -mindepth 1"), "");
}

#[test]
fn a_bad_stream_is_refused_and_a_killed_import_resumes() {
    let sandbox = Sandbox::new().with(TOOLS);
    sandbox.sh(r"
        revfs init repo
        for n in $(seq 1500); do
            printf 'commit refs/heads/main\ncommitter C <c@example.org> %d +0000\ndata 0\n' $n
            printf 'M 644 inline f\ndata %d\n%d\n\n' ${#n} $n
        done > stream
        import() { exec revfs import - < pipe; }
        mkfifo pipe; background import; exec 3> pipe
        # More than a pipe holds comes after the commits, so they have been read when this returns.
        { cat stream; printf 'blob\ndata 9000000\n'; head -c 3000000 /dev/zero; } >&3
        kill -9 $!; finish $! 137
        ");
    sandbox.transcript(
        r#"
        $ revfs branch --json | jq -r 'select(.number) | .name'
        $ kept=$(revfs log --all --json | wc -l); test $kept -ge 1000
        $ same "$(revfs import --json stream | jq .revisions)" $((1500 - kept))
        $ revfs verify > /dev/null
        "#,
    );
    let complaint = "at byte 59 of the stream: the stream is truncated";
    sandbox.refuses("head -c 60 stream > cut; revfs import cut", 1, complaint);
    let change = |line| format!("(head -3 stream; echo '{line}') | revfs import -");
    sandbox.refuses(&change("M 644 :7 f"), 1, "at byte 66 of the stream: mark :7 is missing");
    sandbox.refuses(&change("D a/../b"), 1, "in the path `a/../b`: an entry is named `..`");
    sandbox.refuses("head stream | sed 's/$/\\r/' | revfs import -", 1, "ends in CRLF");
    assert_has(&sandbox.sh("head -10 stream | revfs import - 2>&1"), &["may be truncated"]);
}

#[test]
fn fossil_and_git_accept_the_stream_of_an_awkward_history() {
    let sandbox = with_source();
    sandbox.sh(AWKWARD);
    let script = "
        revfs import src; revfs export --stream | fossil import --git out.fossil
        fossil settings allow-symlinks on -R out.fossil; mkdir opened
        (cd opened; fossil open ../out.fossil topic/side; rm .fslckout)
        same_files opened mnt/branches/topic/side/
        git init -q --bare back.git
        revfs export --stream --keep-encodings | git -C back.git fast-import --quiet
        git -C back.git fsck --strict
        same_id back.git signed~ src signed~";
    sandbox.sh(script);
}
