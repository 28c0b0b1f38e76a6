//! `checkout --overwrite`, and checkouts that are cut off.

use crate::backup::{as_ordinary_user, assert_same_as_source, make_source, sandbox_with};

#[test]
fn any_damage_to_a_copy_is_mended_and_nothing_else_is_written() {
    let sandbox = sandbox_with("true");
    make_source(&sandbox);
    sandbox.transcript(
        r#"
        $ revfs snapshot --from src > /dev/null; revfs checkout 1 out; mkdir outside; echo safe > outside/plain
        $ state() { find "$@" -printf '%p %i %C@\n'; }
        $ before=$(state out); revfs checkout 1 out --overwrite --delete; same "$before" "$(state out)"
        0 created, 0 replaced, 0 given other metadata, 0 deleted; 0 B written
        $ cd out; echo ALONE > alone; touch -r ../src/alone alone; cp -a --remove-destination a/one three
        $ rm -r shared big nothing; ln -s ../outside shared; ln -s ../outside/plain big; mkdir -p nothing/in extra/in
        $ chmod 600 sparse; setfattr -n user.extra -v 1 sparse empty; setfacl -d -m u:9:rwx .; cd ..
        $ before=$(state out outside); revfs checkout 1 out --overwrite --delete -n; same "$before" "$(state out outside)"
        metadata .
        delete   extra/in
        delete   extra
        replace  alone
        replace  big
        metadata empty
        delete   nothing/in
        delete   nothing
        replace  nothing
        replace  shared
        create   shared/plain
        metadata sparse
        replace  three
        1 created, 5 replaced, 3 given other metadata, 4 deleted; …
        $ before=$(state outside out/setuid); exits 3 revfs checkout 1 out --overwrite 2>&1 | tail -1
          nothing: a directory is in its place, which only --delete removes
        $ test -d out/extra/in; revfs checkout 1 out --overwrite --delete > /dev/null
        $ same "$before" "$(state outside out/setuid)"
        "#,
    );
    assert_same_as_source(&sandbox, "out");
}

#[test]
fn names_outside_the_target_do_not_change_with_it() {
    sandbox_with("echo same | tee a b > c; touch -r a b c").transcript(
        "
        $ revfs snapshot --from src > /dev/null; revfs checkout 1 out
        $ ln -f out/a out/b; chmod 600 out/c; ln out/c elsewhere; revfs checkout 1 out --overwrite > /dev/null
        $ stat -c '%n %a %h' out/* elsewhere | xargs
        out/a 644 1 out/b 644 1 out/c 644 1 elsewhere 600 1
        ",
    );
}

#[test]
fn delete_spares_what_the_revision_could_not_have_held() {
    let sandbox = sandbox_with("mkdir d; touch d/f; echo '*.o' > .revfsignore; touch ../file");
    sandbox.transcript(
        r#"
        $ revfs snapshot --from src --from file > /dev/null; top=target$PWD
        $ mkdir -p $top/src/{d,gone,built,disk,bound,lost+found}; chmod 711 target $top
        $ mount -t tmpfs none $top/src/disk; mkdir real; mount --bind real $top/src/bound
        $ touch target/other $top/other $top/src/{d,gone,built,disk,bound,lost+found}/x $top/src/built/x.o
        $ mv repo $top/src/; export REVFS_REPO=$top/src/repo
        $ revfs checkout 1 target --overwrite --delete -- $PWD/src/d > /dev/null; find $top/src/{d,gone} -name x | wc -l
        1
        $ revfs checkout 1 target --overwrite --delete > /dev/null; revfs verify > /dev/null
        $ stat -c %a target $top; test -e target/other; cd $top
        711
        711
        $ find . -name repo -prune -o -type f -print | sort | xargs
        ./file ./other ./src/.revfsignore ./src/bound/x ./src/built/x.o ./src/d/f ./src/disk/x ./src/lost+found/x
        "#,
    );
}

#[test]
fn an_ordinary_user_can_overwrite_what_is_read_only() {
    let sandbox =
        sandbox_with("mkdir d; echo old > d/f; echo same > d/g; chmod 444 d/*; chmod 555 d");
    as_ordinary_user(&sandbox).transcript(
        "
        $ revfs snapshot --from src > /dev/null; chmod -R u+w src/d; echo new > src/d/f; mkdir src/d/e; touch src/d/e/f
        $ setfattr -n user.k -v v src/d/g; chmod -R a-w src/d
        $ revfs checkout 1 src --overwrite --delete
        0 created, 1 replaced, 1 given other metadata, 2 deleted; 4 B written
        $ revfs snapshot --from src
        1 …
        ",
    );
}

#[test]
fn a_killed_checkout_leaves_no_cut_file_and_is_carried_on() {
    let sandbox = sandbox_with("echo first > a; head -c 48M /dev/urandom > big; sleep 0.1");
    sandbox.transcript(
        r#"
        $ export HOME=$PWD; revfs snapshot --from src > /dev/null
        $ exits 153 prlimit --core=0 --fsize=10000000 revfs checkout 1 out 2> /dev/null
        $ ls -A out | cut -c-15 | xargs
        .revfs-partial- a
        $ revfs checkout 1 out --overwrite
        1 created, 0 replaced, 1 given other metadata, 0 deleted; 48.00 MiB written
        $ read_by() { shell=$BASHPID; "$@" > /dev/null; echo $(($(sed -n 's/rchar: //p' /proc/$shell/io) >> 24)); }
        $ for dir in out src; do (read_by revfs checkout 1 $dir --overwrite); done | xargs
        0 0
        $ printf x | dd of=out/big conv=notrunc status=none; touch -r src/big out/big
        $ revfs checkout 1 out --overwrite | cut -d, -f2
         1 replaced
        "#,
    );
    assert_same_as_source(&sandbox, "out");
}

#[test]
fn the_top_of_a_new_filesystem_counts_as_empty() {
    let sandbox = sandbox_with("echo a > a");
    sandbox.sh("revfs snapshot --from src; revfs sync remote; truncate -s 64M image; mkdir disk");
    for command in [
        "revfs checkout 1 disk; cmp src/a disk/a",
        "revfs init disk; revfs -R disk sync remote; revfs -R disk verify",
        "revfs clone remote disk; revfs -R disk cat 1:a",
        "revfs export --git disk; git -C disk fsck",
        "revfs mount repo disk; revfs unmount disk",
    ] {
        sandbox.sh(&format!("mkfs.ext4 -qF image; mount -o loop image disk; {command}; test -d disk/lost+found; umount disk"));
    }
}

#[test]
fn delete_spares_all_that_the_backup_left_out() {
    let sandbox = sandbox_with(
        "mkdir -p big/{keep,other} cache disk; touch big/{keep,other}/f cache/{.skip,f} secret x.tmp disk/under
        truncate -s 2k large; chmod 0 secret; printf '.*ignore\nbig/\n' > .revfsignore",
    );
    let user = as_ordinary_user(&sandbox);
    user.sh("exits 3 revfs snapshot --from src --from src/big/keep -e '*.tmp' --exclude-if-present .skip --exclude-larger-than 1k");
    sandbox.transcript(
        "
        $ mkdir -p top$PWD; cp -a src top$PWD/; mount -t tmpfs none top$PWD/src/disk
        $ touch top$PWD/src/{,big/keep/,disk/}new
        $ revfs checkout 1 top --overwrite --delete -n | sed -n 's|^delete.*/src/||p' | xargs
        new big/keep/new
        ",
    );
    sandbox.refuses(
        "revfs snapshot --branch one --from src/big; revfs checkout one src --overwrite --delete",
        1,
        "all beside it",
    );
}
