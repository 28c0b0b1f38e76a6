//! `mount --root`.

use crate::sandbox::Sandbox;

/// A repository with two revisions, which is not mounted.
fn unmounted() -> Sandbox {
    let sandbox = Sandbox::mounted();
    sandbox.sh("mkdir -p mnt/work/d/e; echo 1 > mnt/work/d/e/f; revfs snapshot --tag v1
        echo 2 > mnt/work/d/e/f; revfs unmount mnt");
    sandbox
}

#[test]
fn work_at_the_top_is_an_ordinary_directory() {
    let sandbox = unmounted();
    sandbox.transcript(
        "
        $ revfs mount --root work repo mnt; cd mnt; unset REVFS_REPO
        $ ls -A
        d
        $ ls .revfs/revs | xargs
        1 2
        $ cat .revfs/{work,tags/v1}/d/e/f | xargs
        2 1
        $ echo new > g; chmod 750 .; revfs snapshot
        3 …
        $ ls .revfs/revs | xargs
        1 2 3
        $ cat .revfs/latest/g
        new
        $ stat -c %a .revfs/revs/3
        750
        $ revfs restore 1 > /dev/null; test ! -e g
        $ ls -A
        d
        $ cat d/e/f
        1
        $ stat -c %a .
        755
        $ revfs restore 3 > /dev/null
        $ ls | xargs
        d g
        $ cat g
        new
        $ log_in() { (cd $1; revfs log --oneline 3 -- e/f | cut -d' ' -f1 | xargs); }
        $ log_in d
        2 1
        $ log_in .revfs/revs/1/d
        2 1
        $ log_in .revfs/history/d
        2 1
        $ mkdir spare
        ",
    );
    for change in ["rmdir .revfs", "mv .revfs x", "mv -T spare .revfs", "touch .revfs/x"] {
        sandbox.refuses(&format!("cd mnt; {change}"), 1, "Read-only file system");
    }
}

#[test]
fn a_snapshot_catches_a_mapping_under_any_root() {
    for (root, file) in [("work", "d/e/f"), ("work/d", "e/f"), ("revs/1", ".revfs/work/d/e/f")] {
        let sandbox = unmounted();
        sandbox.sh(&format!("revfs mount --root {root} repo mnt"));
        let file =
            std::fs::File::options().read(true).write(true).open(sandbox.path("mnt").join(file));
        let file = file.unwrap();
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let fd = std::os::fd::AsRawFd::as_raw_fd(&file);
        // SAFETY: this makes a new mapping of an open file, and touches no memory that is in use.
        let page = unsafe { libc::mmap(std::ptr::null_mut(), 1, access, libc::MAP_SHARED, fd, 0) };
        assert_ne!(page, libc::MAP_FAILED);
        // SAFETY: the page is mapped for writing, and the file is longer than one byte.
        unsafe { page.cast::<u8>().write_volatile(b'7') };
        assert_eq!(sandbox.sh("revfs snapshot > /dev/null; cat mnt/.revfs/revs/3/d/e/f"), "7\n");
        // SAFETY: the page is not used again.
        unsafe { libc::munmap(page, 1) };
    }
}

#[test]
fn any_directory_can_be_the_top() {
    let sandbox = unmounted();
    for (root, file, content) in [
        ("latest", "d/e/f", "2"),
        ("tags/v1/d/", "e/f", "1"),
        ("/revs", "v1/d/e/f", "1"),
        ("tags", "v1/d/e/f", "1"),
        ("dates", "*/*_r2/d/e/f", "2"),
        ("history/d", "e/f/*_r1", "1"),
        ("changes/2", "modified/d/e/f", "2"),
        ("work/d", "e/f", "2"),
        (".", "revs/1/d/e/f", "1"),
    ] {
        // The usual top needs no `.revfs`.
        let tops = if root == "." { "mnt/" } else { "mnt/ mnt/.revfs" };
        // Walking both, twice, would show up a directory that had two names.
        println!("--root {root}");
        sandbox.transcript(&format!(
            "
            $ revfs mount --root {root} repo mnt
            $ for _ in 1 2; do find {tops} -ls > /dev/null; done
            $ ls -A mnt | exits 1 grep revfs
            $ cat mnt/{file}
            {content}
            $ revfs unmount mnt
            "
        ));
    }
    sandbox.transcript(
        "
        $ revfs mount --root revs repo mnt
        $ ls mnt
        1
        2
        $ echo 3 > mnt/.revfs/work/g; revfs snapshot
        3 …
        $ ls mnt
        1
        2
        3
        $ cat mnt/.revfs/latest/g
        3
        ",
    );
}

#[test]
fn a_bad_root_mounts_nothing() {
    let sandbox = unmounted();
    for (root, complaint) in [
        ("revs/9", "No such file"),
        ("work/d/e/f", "Not a directory"),
        ("work/../..", "leads out of the mount"),
    ] {
        sandbox.refuses(&format!("revfs mount --root {root} repo other"), 1, complaint);
        assert!(!sandbox.path("other").exists());
    }
}
