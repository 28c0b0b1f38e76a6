//! `remount`, bind mounts and overlays.

use crate::sandbox::Sandbox;

#[test]
fn remount_goes_between_read_only_and_writable() {
    let sandbox = Sandbox::new();
    sandbox.transcript(
        "
        $ revfs mount --init repo mnt -o noexec,root=work; exec 3< mnt; echo one > mnt/file
        $ revfs mount repo mnt -o remount,ro; findmnt -no VFS-OPTIONS mnt
        ro,nosuid,nodev,noexec,noatime
        $ exits 1 touch mnt/other; revfs status | grep Mounted | sed s,$PWD/,,
        Mounted at mnt (main, read-only)
        $ revfs mount repo mnt -o rw,remount,user_id=0,group_id=0,default_permissions; echo two >> /dev/fd/3/file
        $ exec 3<&-; revfs unmount mnt
        $ revfs mount repo mnt -o ro,root=work; revfs mount repo mnt -o remount,exec; exits 1 touch mnt/other
        $ revfs mount repo mnt -o remount,rw; echo three >> mnt/file; cat mnt/file
        one
        two
        three
        $ revfs status --json | jq -c '[.mounts[].read_only]'
        [false]
        ",
    );
    sandbox.refuses("exec 3> mnt/open; revfs mount repo mnt -o remount,ro", 1, "open for writing");
    sandbox.refuses("revfs mount repo mnt -o remount,root=latest", 2, "changes only ro, rw");
    sandbox.refuses("revfs mount repo other -o remount", 1, "not the top of a revfs mount");
    sandbox.refuses(
        "revfs mount --read-only repo ro; revfs mount repo ro -o remount,rw",
        1,
        "already mounted for writing",
    );
    sandbox.sh("ls ro/work/file");
}

#[test]
fn what_still_holds_an_unmounted_mount_is_named() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("mkdir bound over lower; mount --bind mnt/work bound
        mount -t overlay overlay -o lowerdir=$PWD/mnt/work:$PWD/lower over");
    sandbox.warns("revfs unmount mnt", "stays in use by the mount at ");
    sandbox.refuses("revfs mount repo mnt", 1, "/bound, and at ");
    sandbox.transcript(
        "
        $ revfs status | grep -A1 mnt | sed s,$PWD/,,g
        Unmounted from mnt (main)
          Still in use by the mount at bound, and at over
        $ revfs status --json | jq -c '.mounts[] | [.attached, (.held_by | length)]'
        [false,2]
        $ echo late > bound/file; umount bound over; revfs mount repo mnt; cat mnt/latest/file
        late
        ",
    );
}

#[test]
fn work_can_be_the_upper_layer_of_an_overlay() {
    Sandbox::mounted().transcript(
        "
        $ mkdir -p lower/dir over mnt/work/{upper,scratch}; touch lower/{renamed,removed,dir/hidden}
        $ overlay() { mount -t overlay overlay -o lowerdir=lower,upperdir=mnt/work/upper,workdir=mnt/work/scratch over; }
        $ overlay; mv over/renamed over/new; rm -r over/removed over/dir; mkdir over/dir; echo edit > over/new
        $ revfs restart > /dev/null; echo more >> over/new
        $ umount over; revfs unmount mnt; revfs mount repo mnt; overlay
        $ find over | sort; cat over/new; umount over
        over
        over/dir
        over/new
        edit
        more
        $ stat -c '%F %t:%T' mnt/latest/upper/renamed
        character special file 0:0
        ",
    );
}

#[test]
fn a_remount_drops_no_mount_below_and_no_option() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("revfs mount --init repo mnt -o ro; mount -t tmpfs none mnt/tags; touch mnt/tags/kept");
    sandbox.refuses("revfs mount repo mnt -o remount,rw", 1, "which would unmount");
    sandbox.sh("test -e mnt/tags/kept; umount mnt/tags");
    for option in ["snapshot-every=1s", "norestart", "uid=7"] {
        sandbox.refuses(&format!("revfs mount repo mnt -o remount,{option}"), 2, "changes only");
    }
    sandbox.sh(
        "background revfs mount -f repo other -o ro; stays=$!; eventually test -d other/work
        revfs mount repo other -o remount,rw; sleep 0.3; kill $stays; finish $stays 143
        eventually rmdir other",
    );
}
