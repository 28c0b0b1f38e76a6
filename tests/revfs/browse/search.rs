//! `find` and `grep`.

use crate::sandbox::Sandbox;

#[test]
fn options_narrow_a_search() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(
        r"cd mnt/work; mkdir -p src/deep; printf 'a.c\nAbc\n-x' > src/deep/f.rs; echo abc > top.RS
        revfs snapshot; mv src lib; echo $'caf\xe9 abc' > $'\xfe'; revfs snapshot",
    );
    for (command, expected) in [
        ("find '*.rs'", "2:lib/deep/f.rs\n1:src/deep/f.rs\n"),
        ("find -i '*.rs' --rev 1", "1:src/deep/f.rs\n1:top.RS\n"),
        ("find 'src/*'", "1:src/deep\n"),
        ("find 'src/**/*.rs'", "1:src/deep/f.rs\n"),
        ("find '*' -- lib/deep", "2:lib/deep\n2:lib/deep/f.rs\n"),
        ("find '?' --json | jq -r .path_hex", "fe\n"),
        ("grep -F a.c -- src", "1:src/deep/f.rs:1:a.c\n"),
        ("grep -i '^abc' --rev 1", "1:src/deep/f.rs:2:Abc\n1:top.RS:1:abc\n"),
        ("grep -e -x -e Abc -- lib", "2:lib/deep/f.rs:2:Abc\n2:lib/deep/f.rs:3:-x\n"),
        ("grep -l c", "2:lib/deep/f.rs\n1:src/deep/f.rs\n1:top.RS\n2:\"\\376\"\n"),
        ("grep caf --json | jq -r .text_hex", "636166e920616263\n"),
        ("grep -n '[^#]*x' -- src", "1:src/deep/f.rs:3:-x\n"),
        ("grep '' -- top.RS", "1:top.RS:1:abc\n"),
    ] {
        assert_eq!(sandbox.sh(&format!("revfs {command}")), expected, "{command}");
    }
    assert_eq!(sandbox.sh(r"exits 1 revfs grep 'c\sA|^$'"), "");
}

#[test]
fn lines_are_numbered_across_blocks() {
    Sandbox::mounted().sh("seq 400000 > mnt/work/f; revfs snapshot
        revfs grep '^1656|99$' | cut -d: -f3- | diff - <(grep -nE '^1656|99$' mnt/work/f)");
}
