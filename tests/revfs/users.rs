//! Ordinary users: mounting through `fusermount3`, and what other users and root can do.

use crate::first_minute;
use crate::sandbox::Sandbox;

/// Two users that every system has.
pub const OWNER: &str = "daemon";
const OTHER: &str = "bin";

/// A sandbox that belongs to `OWNER`, on a machine where anybody may use FUSE.
pub fn owned_sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh(&format!(
        "mkdir tools; mount -t tmpfs -o mode=755 none tools
         mknod -m 666 tools/fuse c 10 229; mount --bind tools/fuse /dev/fuse
         touch tools/revfs; mount --bind $(command -v revfs) tools/revfs
         echo user_allow_other > tools/fuse.conf; mount --bind tools/fuse.conf /etc/fuse.conf
         chown {OWNER}: ."
    ));
    sandbox
}

pub fn by(sandbox: &Sandbox, user: &str) -> Sandbox {
    sandbox.as_user(user, user).with("PATH=$PWD/tools:/usr/bin:/bin")
}

#[test]
fn the_first_minute_runs_for_an_ordinary_user() {
    let sandbox = owned_sandbox();
    first_minute::assert_runs(&by(&sandbox, OWNER));
    sandbox.sh("findmnt -no OPTIONS notes | grep 'nosuid,nodev.*user_id=1,.*default_permissions'");
    by(&sandbox, OWNER).refuses("cd notes/work; revfs unmount ..", 1, "in use by");

    by(&sandbox, OWNER)
        .sh("exec 3< notes/work/plan.txt; kill -9 $(revfs -R notes status --json | jq .daemon_pid)
        touch notes/work; revfs -R notes restart; grep . <&3");
    sandbox.sh("revfs -R notes restart; same $(ps -o uid= -p $(revfs -R notes status --json | jq .daemon_pid)) 1");

    // A dead mount is cleared, and a path may hold what `fusermount3` takes for syntax.
    by(&sandbox, OWNER).sh("kill_with_keeper notes
         mv notes.revfs 'a,b\\ c'
         revfs mount 'a,b\\ c' notes
         revfs -R notes status | grep 'revision 2'
         revfs unmount notes");
}

#[test]
fn another_user_can_neither_enter_the_mount_nor_command_the_daemon() {
    let sandbox = owned_sandbox();
    by(&sandbox, OWNER).sh("revfs mount --init repo mnt; touch mnt/work/file");
    by(&sandbox, OTHER).refuses("ls mnt/work", 2, "Permission denied");
    by(&sandbox, OTHER).refuses("revfs snapshot", 1, "only its owner and root");
    sandbox.sh("chmod 755 repo");
    by(&sandbox, OTHER).refuses("revfs snapshot", 1, "another user");
    sandbox.sh("chmod 666 repo/control.sock");
    by(&sandbox, OTHER).refuses("revfs snapshot", 1, "takes commands only from user 1 and root");
    by(&sandbox, OTHER).refuses("revfs unmount mnt", 1, "takes commands only from");
    assert_eq!(sandbox.sh("revfs status --json | jq .head"), "null\n");
    sandbox.sh("revfs unmount mnt");
}

#[test]
fn other_users_get_what_modes_and_acls_allow() {
    let sandbox = owned_sandbox();
    by(&sandbox, OWNER).sh(&format!(
        "revfs mount --init --allow-other repo mnt; cd mnt/work
             mkdir -m 700 closed; mkdir -m 1777 shared; mkdir inheriting
             setfacl -d -m u:{OTHER}:r,o::- inheriting
             for name in open secret granted denied closed/file shared/file inheriting/file; do
                 echo $name > $name
             done
             chmod 600 secret granted
             setfacl -m u:{OTHER}:r granted; setfacl -m u:{OTHER}:- denied
             revfs snapshot"
    ));
    for _ in 0..2 {
        for top in ["mnt/work", "mnt/revs/1"] {
            by(&sandbox, OTHER).sh(&format!("cd {top}; cat open granted inheriting/file"));
            for name in ["secret", "denied", "closed/file"] {
                by(&sandbox, OTHER).refuses(&format!("cat {top}/{name}"), 1, "Permission denied");
            }
        }
        for change in ["echo >> open", "touch new", "rm -f granted"] {
            by(&sandbox, OTHER).refuses(&format!("cd mnt/work; {change}"), 1, "Permission denied");
        }
        by(&sandbox, OTHER).refuses("rm -f mnt/work/shared/file", 1, "not permitted");
        let own = "cd mnt/work/shared; touch own; stat -c %U own";
        assert_eq!(by(&sandbox, OTHER).sh(own), format!("{OTHER}\n"));
        by(&sandbox, OWNER).sh("revfs unmount mnt; revfs mount --allow-other repo mnt");
    }
}

#[test]
fn any_change_of_contents_by_another_user_drops_setuid_and_setgid() {
    let sandbox = owned_sandbox();
    sandbox.sh("revfs mount --init --allow-other repo mnt; echo source > mnt/work/source");
    for change in [
        "echo more >> file",
        "truncate -s 1 file",
        ": > file",
        "fallocate -l 9000 file",
        "fallocate --punch-hole -l 2 file",
        "cat source 1<> file",
    ] {
        sandbox.sh("echo text > mnt/work/file; chmod 6777 mnt/work/file");
        let script = format!("cd mnt/work; {change}; stat --cached=never -c %a file");
        assert_eq!(by(&sandbox, OTHER).sh(&script), "777\n", "{change}");
    }
}

#[test]
fn root_leaves_a_repository_usable_for_its_owner() {
    let sandbox = owned_sandbox();
    by(&sandbox, OWNER).sh("revfs init repo; mkdir mnt");
    let by_root =
        "umask 077; revfs mount repo mnt; echo root >> mnt/work/log; chmod 666 mnt/work/log";
    let by_owner =
        "revfs mount repo mnt; echo owner >> mnt/work/log; revfs unmount mnt; revfs verify";

    sandbox.sh(by_root);
    by(&sandbox, OWNER).refuses("revfs status", 1, "another user");
    sandbox.daemon().kill_with_keeper();
    sandbox.sh("umount -l mnt");
    by(&sandbox, OWNER).sh(by_owner);

    sandbox
        .sh(&format!("{by_root}; revfs snapshot; revfs unmount mnt; revfs snapshot --allow-empty"));
    assert_eq!(sandbox.sh(&format!("find repo ! -user {OWNER}")), "");
    by(&sandbox, OWNER).sh(by_owner);
    let log = sandbox.sh("revfs mount repo mnt; cat mnt/latest/log");
    assert_eq!(log, "root\nowner\n".repeat(2));
}
