//! `diff`, and the patches that it and `changes/` write.

use crate::sandbox::Sandbox;

#[test]
fn work_is_compared_without_being_committed() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; umask 022
        seq 100 > long; seq 200 230 > moved; echo x > run; echo x > secret; echo t > touched
        printf '\\0a' > bin; echo gone > gone; mkdir dir; echo l > dir/link
        revfs snapshot; revfs diff --exit-code
        sed -i 's/^50$/fifty/' long; mv moved dir/moved; chmod +x run; chmod 600 secret
        touch touched; printf '\\0bc' > bin; rm gone; ln -sf long dir/link; mkdir empty; mkfifo pipe");
    sandbox.transcript(
        r#"
        $ revfs diff --name-status
        M	bin
        T	dir/link
        R100	moved	dir/moved
        A	empty/
        D	gone
        M	long
        A	pipe
        M	run
        M	secret
        $ revfs diff --stat -- bin gone long
         bin  | Bin 2 -> 3 bytes
         gone | 1 -
         long | 2 +-
         3 files changed, 1 insertion(+), 2 deletions(-)
        $ revfs diff 1 -- bin empty pipe run secret
        diff --git a/bin b/bin
        Binary files a/bin and b/bin differ
        # empty: directory added
        # pipe: FIFO added
        diff --git a/run b/run
        old mode 100644
        new mode 100755
        # secret: mode 0644 => 0600
        $ revfs diff --json -- long secret | jq -c '[.path, .change, .lines_added, .new.mode]'
        ["long","modified",1,"0644"]
        ["secret","metadata",0,"0600"]
        $ exits 1 revfs diff --exit-code > /dev/null
        $ ls mnt/revs
        1
        "#,
    );
    sandbox.sh("revfs diff > pending; revfs snapshot; revfs diff 1 2 | cmp - pending
        revfs diff 1..2 | cmp - pending");
}

#[test]
fn git_applies_every_kind_of_change() {
    Sandbox::mounted().sh(r#"cd mnt/work
        names=('a b' ' edge ' $'tab\t' $'new\nline' 'q"uote\' $'\xfe' $'\xff' é -)
        for name in "${names[@]}"; do
            { echo "$name"; seq 9; } > "./$name"; : > "./$name.empty"; printf "\0$name" > "./$name.bin"
        done
        printf 'no newline' > open; printf 'one\n' > closed; printf 'a\r\nb\r\n' > dos
        head -c 1100000 /dev/urandom > random; truncate -s 17M big; printf 'x\0' > to-text
        echo file > to-link; ln -s open to-file; ln -s open link; echo file > to-dir
        mkdir dir; echo in > dir/in; ln -s dir link-to-dir; seq 50 > script; printf '\0%s' {1..99} > blob
        revfs snapshot
        for name in "${names[@]}"; do
            mv "./$name" "./$name 2"; echo more >> "./$name 2"; chmod +x "./$name.empty"; echo >> "./$name.bin"
        done
        echo >> open; printf two >> closed; printf 'a\r\nc\r\n' > dos; echo x > to-text
        echo >> random; echo >> big; ln -sf dos to-link; rm to-file; echo f > to-file; ln -sf dos link
        mv link-to-dir moved-link; rm -r to-dir dir; mkdir to-dir link-to-dir; echo x > to-dir/x; echo y > link-to-dir/y
        echo now a file > dir; mv script tool; chmod +x tool; mv blob blob2; echo >> blob2
        revfs snapshot
        find . -mindepth 1 -delete; revfs snapshot
        cd ../..; mkdir copy; cd copy
        modes() { (cd "$1"; echo executable:; find . -type f -perm -100 | sort); }
        for n in 1 2 3; do
            revfs show --binary $n | git apply --whitespace=nowarn
            diff -r --no-dereference . ../mnt/revs/$n
            same "$(modes .)" "$(modes ../mnt/revs/$n)"
        done"#);
}

#[test]
fn hunks_are_those_of_git() {
    Sandbox::mounted().sh("
        seq 100 > mnt/work/f; revfs snapshot
        sed -i -e 1d -e 20d -e 27d -e 35d -e '60a new' -e 100d mnt/work/f
        revfs diff | tail -n +5 > ours
        exits 1 git diff --no-index mnt/revs/1/f mnt/work/f | tail -n +5 > theirs
        grep -c @@ ours | grep -x 5; diff ours theirs");
}

#[test]
fn a_vast_file_is_not_read() {
    Sandbox::mounted().transcript(
        "
        $ truncate -s 1T mnt/work/f; echo needle >> mnt/work/f
        $ revfs diff --binary
        diff --git a/f b/f
        new file mode 100644
        Binary files /dev/null and b/f differ
        $ revfs snapshot
        1 …
        $ revfs grep needle
        1:f: binary file matches
        ",
    );
}

#[test]
fn control_characters_are_escaped_only_for_a_terminal() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(r"printf 'a\033[2Jb\n' > mnt/work/f; revfs snapshot");
    for command in ["revfs show", "revfs grep 2J"] {
        assert!(sandbox.sh(command).contains("a\x1b[2Jb"));
        let shown = sandbox.sh(&format!("NO_COLOR=1 script -qec '{command}' /dev/null"));
        assert!(shown.contains(r"a\u{1b}[2Jb") && !shown.contains("\x1b[2J"), "{shown:?}");
    }
}
