//! `checkout`. Its round trips with every kind of metadata are in `backup`.

use crate::backup::as_ordinary_user;
use crate::sandbox::Sandbox;

fn committed(script: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox
        .sh(&format!("revfs init repo; mkdir src; (cd src; {script}); revfs snapshot --from src"));
    sandbox
}

#[test]
fn refuses_what_it_would_spoil_and_changes_nothing() {
    let sandbox = committed("echo new > f");
    sandbox
        .sh("mkdir -m 755 full; echo old > victim; ln -s ../victim full/f; revfs mount repo mnt");
    sandbox.refuses("revfs checkout 1 full", 1, "not empty");
    sandbox.refuses("revfs checkout 9 out", 1, "9");
    sandbox.refuses("revfs checkout 1 out -- g", 1, "revision 1 has no g");
    sandbox.refuses("revfs checkout 1 repo/out", 1, "in the repository itself");
    sandbox.refuses("revfs checkout 1 mnt/work/out", 1, "revfs restore");
    sandbox.sh("[ ! -e out -a ! -e repo/out -a ! -e mnt/work/out ]");
    sandbox.transcript(
        "
        $ cat victim
        old
        $ stat -c %a full
        755
        ",
    );
}

#[test]
fn metadata_never_goes_through_a_symlink() {
    let sandbox = committed(
        "echo safe > ../victim; ln -s ../victim l; ln -P l m; chown -h 5:5 l; touch -h -d 2000-01-01 l
         setfattr -h -n trusted.k -v v l",
    );
    let questions = ["stat -c '%a %u %g %h %y %z' victim", "getfattr -d -m - victim"];
    let before = questions.map(|question| sandbox.sh(question));
    assert_eq!(sandbox.sh("revfs checkout 1 out; stat -c '%u %h %Y' out/m"), "5 2 946684800\n");
    assert_eq!(questions.map(|question| sandbox.sh(question)), before);
}

#[test]
fn inherits_no_acl_and_writes_only_the_paths_asked_for() {
    let sandbox = committed("mkdir -p a/b c; touch a/b/f a/g c/h i");
    sandbox.transcript(
        "
        $ mkdir parent; setfacl -d -m u:42:rwx parent
        $ revfs checkout 1 parent/out -- a/b i; cd parent/out
        $ getfacl -R --skip-base .
        $ find . | sort | xargs
        . ./a ./a/b ./a/b/f ./i
        ",
    );
}

#[test]
fn an_ordinary_user_gets_all_that_such_a_user_may_make() {
    let sandbox = committed(
        "mkdir a z; echo one > a/f; ln a/f z/g; setfattr -n user.k -v v a/f; setfacl -m u:5:r a/f
         chmod 444 a/f; chmod 0 a; chmod 555 z; echo run > setuid; chmod 4755 setuid; mknod null c 1 3",
    );
    let outcome = as_ordinary_user(&sandbox).run("revfs checkout 1 home/out");
    assert_eq!(outcome.status, 3, "{}", outcome.stderr);
    let listed: Vec<_> = outcome.stderr.lines().filter(|line| line.starts_with("  ")).collect();
    assert_eq!(listed, ["  null: cannot make a special file: Operation not permitted"]);
    assert!(outcome.stderr.contains("only root can restore owners"));
    sandbox.transcript(
        "
        $ cd home/out
        $ stat -c '%a %u %h' a z z/g setuid
        0 1000 2
        555 1000 2
        444 1000 2
        755 1000 1
        $ getfattr --only-values -n user.k z/g
        v (no-eol)
        ",
    );
}

#[test]
fn two_thousand_levels_need_few_descriptors() {
    Sandbox::new().transcript(
        r#"
        $ revfs init repo; mkdir src; echo top > src/top; hundred=$(printf 'dir/%.0s' {1..100})
        $ (top=$PWD/src/top; cd src
        >  for n in {1..20}; do mkdir -p $hundred; cd -P $hundred; touch z; done
        >  ln $top bottom)
        $ (ulimit -n 200; revfs snapshot --from src > /dev/null; revfs checkout 1 out)
        $ list() { find $1 -printf '%d %f %y %n %m %T@\n' | sed 1d | sort; }
        $ same "$(list src)" "$(list out)"
        $ find out -name bottom -printf '%d %n\n'
        2001 2
        $ rm -rf src out
        "#,
    );
}

#[test]
fn a_full_disk_stops_it_and_leaves_no_partial_file() {
    let sandbox = committed("head -c 2M /dev/urandom > big");
    sandbox.sh("mkdir small; mount -t tmpfs -o size=1M none small");
    sandbox.refuses("revfs checkout 1 small/out", 1, "big: No space left");
    assert_eq!(sandbox.sh("ls small/out"), "");
}

#[test]
fn a_damaged_file_is_named_and_left_out() {
    let sandbox = committed("head -c 3M /dev/urandom > big; echo fine > small");
    sandbox.sh(
        "printf damaged! | dd of=$(ls -S repo/db/*.blob | head -1) bs=1 seek=1500K conv=notrunc",
    );
    sandbox.refuses("revfs checkout 1 out", 4, "\n  big: ");
    sandbox.transcript(
        "
        $ ls out
        small
        $ cat out/small
        fine
        ",
    );
}
