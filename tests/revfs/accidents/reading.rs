//! Reading commands change nothing, and hold nobody up.

use super::{CRASH, three_backups};
use crate::sandbox::Sandbox;

#[test]
fn reading_changes_no_file_even_after_a_crash() {
    three_backups().sh(&format!(
        "revfs mount repo mnt; echo edit > mnt/work/a; {CRASH}
        state() {{ find repo -printf '%p %i %s %T@ %C@\\n' | sort; }}
        before=$(state)
        revfs log; revfs show 2; revfs diff 1 3; revfs diff; revfs status; revfs stats; revfs verify
        revfs branch; revfs tag; revfs find f1; exits 0,1 revfs grep absent; revfs checkout 3 out
        revfs export --stream > stream; revfs bundle create all.bundle
        revfs repair -n; revfs compact -n; revfs forget -n 1
        same \"$before\" \"$(state)\""
    ));
}

#[test]
fn a_command_that_waits_for_its_reader_holds_up_no_other() {
    for mount in ["", "revfs mount repo mnt"] {
        for command in ["diff 1 2", "export --stream"] {
            Sandbox::new().sh(&format!(
                "revfs init repo; mkdir src; mkfifo pipe
                for i in 1 2; do seq $i 2 200000 > src/text; revfs snapshot --from src; done
                {mount}
                revfs {command} > expected
                stalled() {{ revfs {command} > pipe; }}
                background stalled; exec 3< pipe; dd bs=1 count=1 <&3 > output
                echo new > src/new; revfs log; revfs snapshot --from src; revfs compact; revfs verify
                cat <&3 >> output; finish $!; cmp expected output"
            ));
        }
    }
}
