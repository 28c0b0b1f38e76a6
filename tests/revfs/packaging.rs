//! The packages, and the documentation that is generated.

use crate::first_minute;
use crate::sandbox::{Outcome, Sandbox};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn the_command_reference_is_current() {
    let stored = std::fs::read_to_string(format!("{CHECKOUT}/docs/commands.md")).unwrap();
    assert!(
        Sandbox::new().sh("revfs manual") == stored,
        "docs/commands.md is stale; run: scripts/cargo run -q -- manual > docs/commands.md"
    );
}

/// Makes `root`: a throwaway copy of this machine's root, with the packages in its `/tmp`.
fn package_for_a_spare_machine(sandbox: &Sandbox) {
    sandbox.sh(&format!(
        "
        mkdir root layer && mount -t tmpfs none layer && mkdir layer/{{upper,work}}
        mount -t overlay overlay -o lowerdir=/,upperdir=layer/upper,workdir=layer/work root
        mount --bind /dev root/dev && mount -t proc proc root/proc && mount -t tmpfs none root/tmp
        '{CHECKOUT}/scripts/package' --binary $(command -v revfs) --out root/tmp --level 1
    "
    ));
}

fn on_the_spare_machine(sandbox: &Sandbox, script: &str) -> Outcome {
    std::fs::write(sandbox.path("root/tmp/script"), format!("cd /tmp\n{script}")).unwrap();
    sandbox.run("env -i PATH=/usr/local/bin:/usr/bin:/usr/sbin chroot root bash -e /tmp/script")
}

/// Runs the first minute, mounts from fstab, and tries the manual and the completions.
#[track_caller]
fn assert_installed(sandbox: &Sandbox, prefix: &str) {
    let outcome = on_the_spare_machine(sandbox, first_minute::SCRIPT);
    assert_eq!(outcome.status, 1, "{}", outcome.stderr);
    first_minute::assert_output(&outcome.stdout);

    let script = format!(
        "
        revfs unmount notes
        echo '/tmp/notes.revfs /tmp/notes fuse.revfs defaults,nofail,root=work 0 0' > /etc/fstab
        mount --all; mount --all; findmnt -no FSTYPE notes
        echo three > notes/plan.txt; umount notes; flock notes.revfs/lock true
        mount -t fuse.revfs -o ro notes.revfs notes; cat notes/revs/3/plan.txt
        revfs unmount notes; rm -r notes notes.revfs

        test -f {prefix}/lib/systemd/system/revfs@.service
        man revfs-snapshot | grep -o -e --one-file-system | uniq
        . {prefix}/share/bash-completion/completions/revfs
        COMP_WORDS=(revfs snapshot --fr) COMP_CWORD=2; _revfs revfs --fr snapshot; echo $COMPREPLY
    "
    );
    let outcome = on_the_spare_machine(sandbox, &script);
    assert_eq!(
        outcome.stdout, "fuse.revfs\nthree\n--one-file-system\n--from\n",
        "{}",
        outcome.stderr
    );
}

#[test]
fn both_packages_install_and_run_the_first_minute() {
    let sandbox = Sandbox::new();
    package_for_a_spare_machine(&sandbox);
    let succeeds = |script| {
        let outcome = on_the_spare_machine(&sandbox, script);
        assert_eq!(outcome.status, 0, "{script}\n{}", outcome.stderr);
    };
    // Container images tell dpkg to leave out man pages.
    succeeds("dpkg --no-triggers --path-include='*' -i revfs_*.deb; mount.fuse.revfs -f a b");
    assert_installed(&sandbox, "/usr");

    succeeds("dpkg --no-triggers --purge revfs; ! command -v revfs");
    let page = include_str!("../../docs/install.md");
    succeeds(
        page.split("`sudo ")
            .find(|text| text.starts_with("tar "))
            .unwrap()
            .split('`')
            .next()
            .unwrap(),
    );
    assert_installed(&sandbox, "/usr/local");
}
