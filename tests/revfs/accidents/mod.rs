//! The ordinary accidents of a repository's life. `torture` goes through some of them exhaustively.

mod copying;
mod damage;
mod disks;
mod lasting_names;
mod moving;
mod reading;
mod room;

use crate::sandbox::Sandbox;

/// Three revisions of `src`, each with one more file of 1 MiB in a blob file of its own.
fn three_backups() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir src; revfs init repo
        for i in 1 2 3; do
            head -c 1M /dev/urandom > src/f$i; touch -d 2020-01-01 src/f$i
            revfs snapshot --from src
        done");
    sandbox
}

/// Ends the daemon of the mount at `mnt` as a crash would, and clears the mount away.
const CRASH: &str =
    "kill -9 $(revfs -R mnt status --json | jq .keeper_pid,.daemon_pid); umount -l mnt";
