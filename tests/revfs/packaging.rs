//! The packages, and the documentation that is generated.

use crate::first_minute;
use crate::sandbox::Sandbox;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn the_command_reference_is_current() {
    let stored = std::fs::read_to_string(format!("{CHECKOUT}/docs/commands.md")).unwrap();
    assert!(
        Sandbox::new().sh("revfs manual") == stored,
        "docs/commands.md is stale; run: scripts/cargo run -q -- manual > docs/commands.md"
    );
}

/// Runs scripts in a throwaway copy of this machine's root, beside the packages in its `/tmp`.
fn spare_machine() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh(&format!(
        "
        mkdir root layer; mount -t tmpfs none layer; mkdir layer/{{upper,work}}
        mount -t overlay overlay -o lowerdir=/,upperdir=layer/upper,workdir=layer/work root
        mount --bind /dev root/dev; mount -t proc proc root/proc; mount -t tmpfs none root/tmp
        '{CHECKOUT}/scripts/package' --binary $(command -v revfs) --out root/tmp --level 1
    "
    ));
    let path = "PATH=/usr/local/bin:/usr/bin:/usr/sbin";
    sandbox.through(&["env", "-i", path, "chroot", "root"]).with("cd /tmp")
}

/// Runs the first minute, mounts from fstab, and tries the manual and the completions.
#[track_caller]
fn assert_installed(machine: &Sandbox, prefix: &str) {
    first_minute::assert_runs(machine);
    machine.transcript(&format!(
        "
        $ revfs unmount notes
        $ echo '/tmp/notes.revfs /tmp/notes fuse.revfs defaults,nofail,root=work 0 0' > /etc/fstab
        $ mount --all; mount --all
        $ findmnt -no FSTYPE notes
        fuse.revfs
        $ echo three > notes/plan.txt; umount notes; flock notes.revfs/lock true
        $ mount -t fuse.revfs -o ro notes.revfs notes
        $ cat notes/revs/3/plan.txt
        three
        $ revfs unmount notes; rm -r notes notes.revfs
        $ test -f {prefix}/lib/systemd/system/revfs@.service
        $ man revfs-snapshot | grep -o -e --one-file-system | uniq
        --one-file-system
        $ . {prefix}/share/bash-completion/completions/revfs
        $ compopt() {{ :; }}; COMP_LINE='revfs snapshot --fr' COMP_POINT=19; _revfs revfs --fr snapshot; echo $COMPREPLY
        --from
        "
    ));
}

#[test]
fn both_packages_install_and_run_the_first_minute() {
    let machine = spare_machine();
    // Container images tell dpkg to leave out man pages.
    machine.sh("dpkg --no-triggers --path-include='*' -i revfs_*.deb; mount.fuse.revfs -f a b");
    assert_installed(&machine, "/usr");

    machine.sh("mkdir up; echo '/tmp/up.revfs /tmp/up fuse.revfs init 0 0' > /etc/fstab; mount up; exec 3> up/work/open
        dpkg --no-triggers -i revfs_*.deb 3>&- | grep 'revfs -R MOUNT restart'
        revfs -R up restart; echo still >&3; exec 3>&-
        same $(readlink /proc/$(revfs -R up status --json | jq .daemon_pid)/exe) /usr/bin/revfs
        mount -o remount,ro up; exits 1 touch up/work/new; mount -o remount,rw up; grep still up/work/open; umount up");

    let located = "updatedb -U /tmp --prunepaths '' -o /tmp/db; plocate -d /tmp/db -c";
    machine.sh(&format!("mount up; touch indexed; {located} /tmp/indexed; exits 1 plocate -d /tmp/db /tmp/up/revs; umount up"));

    machine.sh("dpkg --no-triggers --purge revfs; exits 1 command -v revfs; exits 1 grep revfs /etc/updatedb.conf");
    let page = include_str!("../../docs/install.md");
    let from_tar_on = page.split("`sudo ").find(|text| text.starts_with("tar ")).unwrap();
    machine.sh(from_tar_on.split('`').next().unwrap());
    assert_installed(&machine, "/usr/local");
}
