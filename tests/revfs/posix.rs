//! What programs expect of a filesystem, in `work/` and in revisions.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::unistd::{Whence, lseek};

use crate::sandbox::{Sandbox, count};
use crate::support::picture::Picture;

const REMOUNT: &str = "revfs unmount mnt; revfs mount repo mnt";

#[test]
fn every_change_outside_work_fails_with_erofs_even_for_root() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; mkdir dir empty; echo text > file; ln -s file link
         setfattr -n user.key -v value file; revfs snapshot");
    let before = Picture::take(&sandbox.path("mnt/revs/1"), |_| false).unwrap();
    let in_any_directory = [
        "touch new",
        "mkdir new",
        "ln -s target new",
        "mkfifo new",
        "mknod new c 1 3",
        "ln $top/mnt/work/file new",
        "mv $top/mnt/work/file new",
        "touch .",
        "chmod 777 .",
        "chown 1 .",
        "setfattr -n user.new .",
        "setfacl -m u:1:r .",
    ];
    let of_files = [
        ": >> file",
        ": > file",
        ": <> file",
        "truncate -s 1 file",
        "fallocate -l 9999 file",
        "touch file",
        "touch -h link",
        "chmod 600 file",
        "chown 1 file",
        "setfattr -x user.key file",
        "rm file",
        "rmdir empty",
        "mv file new",
        "mv dir new",
        "mv file $top/mnt/work/new",
        "ln file $top/mnt/work/new",
    ];
    let mut changes = vec![("mnt", "rm latest"), ("mnt", "mv work new"), ("mnt/revs", "mv 1 2")];
    changes.extend([("mnt", "rmdir revs"), ("mnt", "rmdir work"), ("mnt/revs", "rmdir 1")]);
    changes.extend(of_files.map(|change| ("mnt/latest", change)));
    let dirs = sandbox.sh("find mnt mnt/revs/1 -maxdepth 1 -type d ! -name work");
    changes.extend(dirs.lines().flat_map(|dir| in_any_directory.map(|change| (dir, change))));
    for (dir, change) in changes {
        sandbox.refuses(&format!("top=$PWD; cd {dir}; {change}"), 1, "Read-only file system");
    }
    let work = sandbox.path("mnt/work/file");
    let stored = sandbox.path("mnt/revs/1/file");
    let exchanged = renameat2(AT_FDCWD, &work, AT_FDCWD, &stored, RenameFlags::RENAME_EXCHANGE);
    assert_eq!(exchanged, Err(nix::errno::Errno::EROFS));
    let after = Picture::take(&sandbox.path("mnt/revs/1"), |_| false).unwrap();
    assert_eq!(after.difference(&before), None);

    sandbox.sh("revfs mount --read-only repo other");
    sandbox.refuses(": >> other/work/file", 1, "Read-only file system");
}

/// A file that is mapped for writing, and whose descriptor has been closed.
struct Mapping(*mut u8);

impl Mapping {
    const LEN: usize = 1 << 20;

    fn new(path: &std::path::Path) -> Self {
        let file = File::options().read(true).write(true).create_new(true).open(path).unwrap();
        file.set_len(Self::LEN as u64).unwrap();
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let fd = file.as_raw_fd();
        // SAFETY: the kernel chooses the address, so nothing else is mapped over.
        let at =
            unsafe { libc::mmap(std::ptr::null_mut(), Self::LEN, access, libc::MAP_SHARED, fd, 0) };
        assert_ne!(at, libc::MAP_FAILED);
        // A child that closed its copy of the mapping would write it back.
        // SAFETY: that is the range that has just been mapped.
        assert_eq!(unsafe { libc::madvise(at, Self::LEN, libc::MADV_DONTFORK) }, 0);
        Self(at.cast())
    }

    fn store(&self, offset: usize, byte: u8) {
        assert!(offset < Self::LEN);
        // SAFETY: the offset is inside the mapping, which the file is long enough for.
        unsafe { self.0.add(offset).write_volatile(byte) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the range that `new` mapped, and nothing refers into it.
        unsafe { libc::munmap(self.0.cast(), Self::LEN) };
    }
}

#[test]
fn a_snapshot_holds_what_was_written_to_open_and_mapped_files() {
    let sandbox = Sandbox::mounted();
    let open = File::create(sandbox.path("mnt/work/open")).unwrap();
    let mapping = Mapping::new(&sandbox.path("mnt/work/mapped"));
    // Once the mount has left the tree, the daemon cannot reach the file by its path.
    for (number, command) in [(1, "snapshot"), (2, "snapshot"), (3, "unmount --lazy mnt")] {
        open.write_all_at(&[number], 0).unwrap();
        mapping.store(5000, number);
        sandbox.sh(&format!("revfs {command}; revfs checkout {number} out{number}"));
        let read = |name| fs::read(sandbox.path(format!("out{number}/{name}"))).unwrap();
        assert_eq!((read("open")[0], read("mapped")[5000]), (number, number));
    }
}

#[test]
fn a_copy_that_skips_holes_sees_what_was_stored_through_a_mapping() {
    let sandbox = Sandbox::mounted();
    let mapping = Mapping::new(&sandbox.path("mnt/work/mapped"));
    mapping.store(500_000, 7);
    sandbox.sh("cp --sparse=always mnt/work/mapped copy");
    assert_eq!(fs::read(sandbox.path("copy")).unwrap()[500_000], 7);
}

#[test]
fn holes_take_no_room_and_can_be_found() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; head -c 1M /dev/urandom > data; truncate -s 1T empty
         dd if=data of=sparse bs=1M seek=1024 status=none; truncate -s 1T sparse");
    for (top, before) in [("work", ":"), ("work", "revfs snapshot"), ("revs/1", REMOUNT)] {
        sandbox.sh(before);
        let sizes = sandbox.sh(&format!("cd mnt/{top}; du -k data empty sparse | cut -f1"));
        assert_eq!(sizes, "1024\n0\n1024\n", "{top}");
        let file = File::open(sandbox.path(format!("mnt/{top}/sparse"))).unwrap();
        assert_eq!(lseek(&file, 0, Whence::SeekData), Ok(1 << 30));
        assert_eq!(lseek(&file, 1 << 30, Whence::SeekHole), Ok((1 << 30) + (1 << 20)));
        assert_eq!(lseek(&file, 2 << 30, Whence::SeekData), Err(nix::errno::Errno::ENXIO));
    }
}

#[test]
fn a_copy_from_a_revision_and_a_small_write_store_no_more_than_they_must() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(&format!("head -c 16M /dev/urandom > mnt/work/big; {REMOUNT}"));
    let stored =
        || sandbox.sh("du -sb --exclude reserve repo | cut -f1").trim().parse::<u64>().unwrap();
    let before = stored();
    sandbox.sh("cd mnt; cp revs/1/big work/copy; cmp revs/1/big work/copy
         dd if=/dev/urandom of=work/big bs=4k seek=999 count=1 conv=notrunc status=none");
    assert!(stored() < before + (64 << 10));
    sandbox.sh(&format!("{REMOUNT}; cmp mnt/revs/1/big mnt/revs/2/copy"));
    assert!(stored() < before + (512 << 10));
}

#[test]
fn metadata_is_the_same_in_work_in_a_revision_after_a_remount_and_in_a_checkout() {
    let sandbox = Sandbox::mounted();
    sandbox.sh("cd mnt/work; mkdir -p a/b; mkdir -m 3775 group; chgrp 2 group; touch group/new
         echo text > a/b/file; ln a/b/file second; chown 1:2 second; chmod 6755 second
         setfattr -n user.key -v value second; setfattr -n trusted.key -v 0x00ff a
         setfacl -m u:2:r second; setfacl -d -m g:1:rx a
         ln -s nowhere link; mkfifo fifo; mknod char c 300 70000; mknod block b 7 1
         touch -h -d '1960-01-02 03:04:05.123456789' link second; touch -d 2200-01-01 a
         printf FE > $'\\xfe'; printf FF > $'\\xff'; touch \"$(printf %0255d 0)\" $'new\\nline'");
    let describe = |top: &str| {
        let sandbox = sandbox.with(&format!("cd {top}"));
        sandbox.sh("find . -mindepth 1 -print0 | sort -z > ~/names; test second -ef a/b/file");
        assert_eq!(sandbox.sh("cat $'\\xfe' $'\\xff'"), "FEFF", "{top}");
        let stats = sandbox.sh("xargs -0 stat -c '%N %f %u:%g %h %t,%T %y' < ~/names");
        let xattrs = sandbox.sh("xargs -0 getfattr -hd -m- -e hex < ~/names");
        (stats, xattrs)
    };
    let expected = describe("mnt/work");
    assert!(expected.0.contains("8ded 1:2 2 0,0 1960-01-02"));
    sandbox.sh(&format!("{REMOUNT}; revfs checkout 1 out"));
    for top in ["mnt/revs/1", "out", "mnt/work"] {
        assert_eq!(describe(top), expected, "{top}");
    }
    // The directory of the other name has not been looked at since the mount.
    let script =
        format!("{REMOUNT}; echo more >> mnt/work/second; {REMOUNT}; cat mnt/latest/a/b/file");
    assert_eq!(sandbox.sh(&script), "text\nmore\n");
}

#[test]
fn an_inode_number_outlasts_edits_and_snapshots() {
    let sandbox = Sandbox::mounted();
    sandbox.sh(&format!("mkdir mnt/work/dir; echo text > mnt/work/dir/file; {REMOUNT}"));
    sandbox.sh("
        cd mnt/work; inode() { mount -i -o remount ..; stat -c %i $1; }
        first=$(inode dir/file)
        echo more >> dir/file;   same $first $(inode dir/file)
        chmod 600 dir/file;      same $first $(inode dir/file)
        revfs snapshot;          same $first $(inode dir/file)
        ln dir/file link;        same $first $(inode link)
        mv dir moved;            same $first $(inode moved/file)
        revfs snapshot; rm link; same $first $(inode moved/file)
        ");
}

#[test]
fn renames_survive_and_leave_old_revisions_alone() {
    Sandbox::mounted().transcript(
        "
        $ cd mnt/work; mkdir old; echo 1 | tee old/sed old/vim > old/mv; revfs snapshot
        1 …
        $ mv old committed; mkdir new; mv committed new/; mv new top; cd top/committed
        $ sed -i s/1/2/ sed; vim -u NONE -i NONE -es -c 'set backup bkc=no' -c s/1/2/ -c wq vim
        $ echo 2 > tmp; mv tmp mv; revfs snapshot
        2 …
        $ readlink ~/mnt/latest
        revs/2
        $ cd; revfs unmount mnt; revfs mount repo mnt
        $ cat mnt/revs/1/old/*
        1
        1
        1
        $ cat mnt/revs/2/top/committed/{mv,sed,vim}
        2
        2
        2
        $ ls mnt/revs/1
        old
        ",
    );
}

#[test]
fn a_large_directory_lists_each_name_once_while_it_changes() {
    let sandbox = Sandbox::mounted();
    let entries = count("ENTRIES", 3000);
    sandbox.sh("mkdir mnt/work/dir; echo text > mnt/work/elsewhere");
    let name = |top: &str, number: u64| sandbox.path(format!("mnt/{top}/dir/{number}"));
    for number in 0..entries {
        fs::write(name("work", number), "").unwrap();
    }
    sandbox.unmount("revfs unmount mnt");
    sandbox.sh("revfs mount repo mnt");
    for top in ["revs/1", "work"] {
        let mut seen = BTreeSet::new();
        for entry in fs::read_dir(sandbox.path(format!("mnt/{top}/dir"))).unwrap() {
            let number: u64 = entry.unwrap().file_name().to_str().unwrap().parse().unwrap();
            assert!(seen.insert(number), "{number} is listed twice in {top}");
            if top == "work" && number < entries && number.is_multiple_of(7) {
                fs::rename(name(top, number), name(top, entries + number)).unwrap();
            }
            if (seen.len() as u64).is_multiple_of(entries / 4) {
                sandbox.sh("revfs snapshot; cat mnt/work/elsewhere");
            }
        }
        assert_eq!(seen.range(..entries).count() as u64, entries, "{top}");
    }
}

#[test]
fn locks_exclude_and_statfs_reports_the_disk() {
    let sandbox = Sandbox::mounted();
    sandbox.refuses(
        "cd mnt/work; flock file flock --verbose -n file true",
        1,
        "failed to get lock",
    );
    let [ours, disk] =
        ["mnt/work", "repo"].map(|path| sandbox.sh(&format!("stat -fc '%b %S %l' {path}")));
    assert_eq!(ours, disk);
}

#[test]
fn a_refused_truncation_leaves_a_running_program_whole() {
    use nix::fcntl::{OFlag, open};

    let sandbox = Sandbox::mounted();
    sandbox.sh("cp /bin/sleep mnt/work/sleep");
    let path = sandbox.path("mnt/work/sleep");
    let mut program = std::process::Command::new(&path).arg("60").spawn().unwrap();
    let opened = open(&path, OFlag::O_RDONLY | OFlag::O_TRUNC, nix::sys::stat::Mode::empty());
    program.kill().unwrap();
    program.wait().unwrap();
    assert_eq!(opened.unwrap_err(), nix::errno::Errno::ETXTBSY);
    sandbox.sh("cmp /bin/sleep mnt/work/sleep");
}
