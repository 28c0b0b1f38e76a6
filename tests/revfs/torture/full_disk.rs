//! Filling the disk under the repository, from inside the mount and from outside it.

use std::time::Duration;

use super::load::Load;
use crate::sandbox::{Sandbox, count};
use crate::support::disk::Disk;

const NO_SPACE: &str = "No space left on device";

#[test]
fn a_full_disk_loses_nothing_and_work_resumes() {
    let rounds = count("FULL", 1);
    let mut rng = super::seeded();
    for _ in 0..rounds {
        for filler in ["mnt/work/filler", "disk/filler"] {
            let sandbox = Sandbox::new();
            let _disk = Disk::new(&sandbox, 64);
            fill_and_free(&Load::new(&sandbox, 3), filler, &mut rng);
        }
    }
    println!("{} full disks", 2 * rounds);
}

fn fill_and_free(load: &Load, filler: &str, rng: &mut fastrand::Rng) {
    let sandbox = load.sandbox;
    let pause = Duration::from_millis(2);
    let work_normally = |seed| {
        let errors = load.write(seed, pause, || {
            load.snapshot().unwrap_or_else(|outcome| panic!("{}", outcome.stderr));
        });
        assert!(errors.is_empty(), "{errors:?}");
    };
    work_normally(rng.u64(..));
    let errors = load.write(rng.u64(..), pause, || {
        sandbox.sh("head -c 100000 /dev/urandom | tee pending > mnt/work/pending");
        sandbox.refuses(&format!("cat /dev/urandom > {filler}"), 1, NO_SPACE);
        let refused = load.snapshot().expect_err("a snapshot found room");
        assert!(refused.stderr.contains(NO_SPACE), "{}", refused.stderr);
    });
    assert!(errors.iter().all(|error| error.raw_os_error() == Some(libc::ENOSPC)), "{errors:?}");

    // The edits and the revisions are all still there after a restart on the full disk.
    if rng.bool() {
        sandbox.daemon().kill_with_keeper();
    } else {
        sandbox.unmount("umount mnt");
    }
    sandbox.sh("revfs mount repo mnt; cmp pending mnt/work/pending");
    load.check(&load.returned());

    sandbox.sh(&format!("rm {filler}"));
    // The log gives back its dead space within a second or so.
    sandbox.sh("
        fill() { exits 0,1 dd if=/dev/zero of=mnt/work/room bs=8K count=1K; }
        fill; until test $status = 0; do sleep 0.1; test $SECONDS -lt 30; fill; done
        ");
    work_normally(rng.u64(..));
    load.check(&load.returned());
    sandbox.sh("cmp pending mnt/latest/pending");
    load.finish();
}
