//! A tree 2,000 levels deep, with names at the bottom that are not UTF-8, through every command.

use crate::sandbox::Sandbox;

/// `holds TOP TEXT` checks the two files at the bottom of a tree, and `both` that output names each.
const FUNCTIONS: &str = r#"
    deep=$(printf 'd/%.0s' {1..2000}); fe=$deep$'\xfe'; ff=$deep$'\xff'
    holds() { same "$(cd "$1"; cat $fe $ff | xargs)" "$2"; }
    both() { same "$(grep -aoiE '2f642ff[ef]"' | sort -u | wc -l)" 2; }
"#;

#[test]
fn every_command_takes_a_deep_tree_and_keeps_raw_names_apart() {
    let sandbox = Sandbox::mounted().with(FUNCTIONS);
    for step in [
        "cd mnt/work; mkdir -p $deep; echo one > $fe; echo two > $ff; revfs status",
        "revfs unmount --no-snapshot mnt; revfs mount repo mnt; revfs snapshot --tag v1",
        "holds mnt/revs/1 'one two'; revfs branch side",
        "cd mnt/work; echo 1 >> $fe; echo 2 >> $ff; revfs status --json | both",
        "revfs diff --json | both; revfs diff; revfs snapshot",
        "revfs show 2; revfs log -- $fe; revfs diff --json 1 2 | both; revfs stats",
        "revfs find --json '*' | both; revfs grep --json o | both",
        "holds mnt/changes/2/modified 'one 1 two 2'; cat mnt/changes/2/patch mnt/info/2/*",
        "revfs checkout 2 out; holds out 'one 1 two 2'",
        "revfs init copy; revfs -R copy snapshot --from out; revfs -R copy checkout 1 again",
        "holds again 'one 1 two 2'",
        "revfs -R mnt switch side; cd mnt/work; holds . 'one two'; touch ${deep}new; revfs snapshot",
        "revfs -R mnt merge main; holds mnt/work 'one 1 two 2'",
        "revfs -R mnt restore 1 -- $fe; holds mnt/work 'one two 2'",
        "revfs -R mnt track ${deep}new --target $ff; revfs -R mnt snapshot",
        "revfs catalog export catalog; revfs catalog lint catalog",
        "revfs export --git exported; revfs init from-git; revfs -R from-git import exported",
        "revfs init streamed; revfs export --stream | revfs -R streamed import -",
        "for r in from-git streamed; do revfs -R $r checkout v1 $r-out; holds $r-out 'one two'; done",
        "revfs sync remote; revfs clone remote cloned; revfs -R cloned verify; revfs prune remote",
        "revfs bundle create bundle; revfs init applied; revfs -R applied bundle apply bundle",
        "revfs forget 3; revfs purge $fe; revfs compact; revfs verify",
        "cd mnt/tags/v1; test ! -e $fe; grep two $ff",
        "cd mnt/work; rm -r d; revfs -R . snapshot",
    ] {
        sandbox.sh(&format!("{{ {step}; }} > /dev/null"));
    }
    // Removing the sandbox would hold a descriptor for each level.
    sandbox.sh("rm -r out again ./*-out");
}
