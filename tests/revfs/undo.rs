//! `undo` and `branch -f`.

use crate::sandbox::Sandbox;

#[test]
fn one_revisions_changes_go_and_later_ones_stay() {
    Sandbox::mounted().with("exec 2>&1").transcript(
        "
        $ cd mnt/work; step() { revfs snapshot > /dev/null; }
        $ seq 9 > f; echo old > gone; step; sed -i s/1/one/ f; rm gone; touch new; step; sed -i s/5/five/ f; step
        $ sed -i s/9/nine/ f; revfs undo 2
        Saved the pending edits as revision 4
        Undid revision 2, as pending edits
        `revfs restore 4` brings back what was overwritten
        $ cat * | xargs; readlink ../latest
        1 2 3 4 five 6 7 8 nine old
        revs/3
        $ revfs revert 2
        work/ has none of the changes of revision 2
        $ sed -i s/five/FIVE/ f; step; exits 5 revfs undo 3
        Undid revision 3, with conflicts:
          conflict f: both changed the same lines; see the markers in it
        Remove the markers and copies before the next snapshot
        $ grep -c -e FIVE -e ^5$ f
        2
        ",
    );
}

#[test]
fn a_branch_is_moved_with_its_work_and_never_over_edits() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("for n in 1 2; do echo $n > mnt/work/f; revfs snapshot; done; echo 3 > mnt/work/f");
    sandbox.refuses("revfs branch -f main 1", 1, "has pending edits");
    sandbox.transcript(
        "
        $ revfs snapshot > /dev/null; revfs branch -f main 1; revfs branch -f new 2
        Moved main from revision 3 to 1
        Started new at revision 2
        $ cat mnt/{work,latest,revs/3,branches/new}/f | xargs
        1 1 3 2
        ",
    );
}
