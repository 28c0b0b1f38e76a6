//! Mount options, the mount helper and systemd.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::sandbox::Sandbox;

const UNIT: &str = include_str!("../../scripts/packaging/revfs@.service");

#[test]
fn options_work_as_in_fstab() {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "revfs mount repo mnt -o defaults,init,ro,noexec,x-systemd.automount -o nofail,allow_other",
    );
    let options = sandbox.sh("findmnt -no OPTIONS mnt");
    assert!(
        options.starts_with("ro,nosuid,nodev,noexec") && options.contains("allow_other"),
        "{options}"
    );
    for (option, complaint) in [
        ("allow-other", "did you mean allow_other?"),
        ("snapshot_every=5m", "did you mean snapshot-every?"),
        ("snapshot-every=5", "like 30s"),
        ("uid", "needs =VALUE"),
        ("ro=1", "takes no value"),
        ("gid=-1", "neither a number nor a name"),
    ] {
        sandbox.refuses(&format!("revfs mount repo other -o {option}"), 2, complaint);
    }
    sandbox.refuses("revfs mount repo other -o branch=nope", 1, "no branch nope");
    sandbox.sh("[ ! -e other ]");
}

#[test]
fn uid_and_gid_change_what_is_shown_and_not_what_is_stored() {
    let sandbox = Sandbox::new();
    sandbox.transcript(
        "
        $ revfs init repo; mkdir -m 700 src; echo secret > src/f; chown -R 501:20 src
        $ revfs snapshot --from src
        1 …
        $ revfs mount repo mnt -o allow_other,uid=1000,gid=root
        $ stat -c %u:%g mnt/{work,revs/1}/f
        1000:0
        1000:0
        ",
    );
    sandbox.as_user("1000", "1000").sh("cat mnt/revs/1/f >> mnt/work/f");
    sandbox.as_user("501", "20").refuses("cat mnt/revs/1/f", 1, "Permission denied");
    sandbox.transcript(
        "
        $ revfs unmount mnt; revfs mount repo mnt
        $ stat -c %u:%g:%s mnt/revs/2/f
        501:20:14
        ",
    );
}

#[test]
fn the_helper_takes_the_flags_of_mount() {
    let sandbox = Sandbox::new();
    sandbox.sh("revfs init repo; ln -s $(command -v revfs) mount.fuse.revfs");
    sandbox.sh("./mount.fuse.revfs repo mnt -f -o rw; [ ! -e mnt ]");
    sandbox.refuses("./mount.fuse.revfs missing mnt", 32, "not a repository");
    sandbox.refuses("./mount.fuse.revfs repo mnt -o rw,strange", 32, "strange");
    sandbox.sh("./mount.fuse.revfs repo mnt -snv -o rw,strange -t fuse.revfs; [ -d mnt/work ]");
}

/// Plays systemd: runs the unit's command, waits to hear that it is ready, and stops it.
#[test]
fn the_unit_says_when_it_is_ready_and_commits_when_stopped() {
    let sandbox = Sandbox::new();
    std::fs::write(
        sandbox.path("revfs@.service"),
        UNIT.replace("=revfs ", &format!("={} ", env!("CARGO_BIN_EXE_revfs"))),
    )
    .unwrap();
    assert_eq!(
        sandbox.sh("revfs init repo; systemd-analyze verify --man=no ./revfs@notes.service 2>&1"),
        ""
    );

    let command = UNIT.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let path = sandbox.path("notify").display().to_string();
    let sockets = [
        (SocketAddr::from_pathname(&path), path.clone()),
        (SocketAddr::from_abstract_name(&path), format!("@{path}")),
    ];
    for (revision, (address, name)) in (1..).zip(sockets) {
        let manager = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        manager.set_read_timeout(Some(Duration::from_secs(100))).unwrap();
        let mut service = sandbox.command("bash");
        service.args(["-c", &format!("exec {command} 2> journal")]).env("NOTIFY_SOCKET", name);
        service.envs([("REPOSITORY", "repo"), ("MOUNT_POINT", "mnt"), ("OPTIONS", "allow_other")]);
        let mut service = service.spawn().unwrap();
        let mut message = [0; 64];
        let length = manager.recv(&mut message).unwrap();
        assert_eq!(&message[..length], b"READY=1\n");
        sandbox.sh(&format!("touch mnt/work/{revision}"));
        kill(Pid::from_raw(service.id() as i32), Signal::SIGTERM).unwrap();
        assert!(service.wait().unwrap().success());
        sandbox.sh(&format!(
            "[ ! -e mnt/work ]; revfs checkout {revision} out{revision} -- {revision}"
        ));
    }
}
