//! `fork`.

use crate::sandbox::{Sandbox, count};

#[test]
fn a_fork_has_all_that_work_has_and_then_goes_its_own_way() {
    let sandbox = Sandbox::mounted();
    sandbox.transcript(
        r#"
        $ cd mnt/work; printf 'out/f: source\n\t@mkdir -p out; cp source out/f; echo built\n' > Makefile
        $ echo out/ > .revfsignore; echo 1 > source; revfs snapshot > /dev/null; echo 2 > source; make; cd ../..
        built
        $ revfs -R mnt fork copy copy; list() { find $1/work -printf '%P %m %s %T@\n' | sort; }
        $ same "$(list mnt)" "$(list copy)"; make -qC copy/work --no-print-directory
        $ echo 3 | tee copy/work/source > copy/work/out/f; cat mnt/work/{source,out/f} | xargs
        2 2
        $ revfs -R mnt status | tail -2
        Pending edits:
          modified source
        $ revfs unmount copy; revfs snapshot > /dev/null; revfs compact > /dev/null; revfs ls copy | xargs; revfs ls main | xargs
        .revfsignore Makefile source
        .revfsignore Makefile source
        $ revfs mount --branch copy repo copy; cat {mnt,copy}/work/out/f | xargs; revfs unmount copy
        2 3
        "#,
    );
    sandbox.refuses("revfs branch -d copy", 1, "it has ignored files");
    sandbox.refuses("revfs fork main other", 1, "a branch has that name");
    sandbox.refuses("revfs fork new mnt/work/inside", 1, "inside the mount");
    assert_eq!(
        sandbox.sh("revfs branch -f -d copy > /dev/null; revfs branch; test ! -e other"),
        "* main\n"
    );
}

#[test]
fn many_forks_work_side_by_side_through_a_crash_and_a_compact() {
    Sandbox::new().sh(&format!(
        r#"revfs mount --init --root work repo mnt; echo '*.o' > mnt/.revfsignore; head -c 1M /dev/urandom | tee data > mnt/a.o
        one() {{ revfs -R mnt fork f$n f$n; echo $n > f$n/own; revfs -R f$n snapshot; }}
        all=$(seq {})
        for n in $all; do background one; jobs+=($!); done
        revfs compact; for job in ${{jobs[@]}}; do finish $job; done
        rm mnt/a.o; revfs compact; kill -9 $(revfs status --json | jq .daemon_pid)
        for n in $all; do cmp data f$n/a.o; same $n $(cat f$n/.revfs/latest/own); revfs unmount f$n; done
        revfs verify"#,
        count("FORKS", 50)
    ));
}

#[test]
fn a_switch_to_a_fork_keeps_the_ignored_directory_that_both_have() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(
        "cd mnt/work; echo build > .revfsignore; mkdir build; echo built > build/x; revfs snapshot",
    );
    sandbox.sh(
        "revfs -R mnt fork side other; revfs unmount other; revfs switch side; revfs switch main",
    );
    assert_eq!(
        sandbox.sh("revfs snapshot > /dev/null; cat mnt/work/build/x; ls -A mnt/latest/"),
        "built\n.revfsignore\n"
    );
}
