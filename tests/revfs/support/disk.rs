//! A small ext4 image, mounted at `disk` in a sandbox, that can fill up and lose power.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::sandbox::Sandbox;

/// Nothing reaches the image for ten minutes unless somebody syncs it.
const OPTIONS: &str = "loop,commit=600,noinit_itable";

pub struct Disk<'a> {
    sandbox: &'a Sandbox,
    /// Each image has a name of its own, so that `mount` never reuses a loop device.
    image: u32,
}

impl<'a> Disk<'a> {
    /// The sandbox's `repo` becomes a link to an empty directory on the disk.
    pub fn new(sandbox: &'a Sandbox, mebibytes: u32) -> Self {
        sandbox.sh(&format!(
            "truncate -s {mebibytes}M image0
             mkfs.ext4 -q -b 4096 -I 256 -m 0 -E lazy_itable_init=1,lazy_journal_init=1 image0
             mkdir disk
             mount -o {OPTIONS} image0 disk
             mkdir disk/repo
             ln -s disk/repo repo"
        ));
        Self { sandbox, image: 0 }
    }

    /// Keeps what is on the image at one instant. Whatever writes to it should be stopped.
    pub fn cut_power(&self) {
        let device = fs::metadata(self.sandbox.path("disk")).unwrap().dev();
        let major = libc::major(device);
        let minor = libc::minor(device);
        // The sectors written and the requests in flight; see the kernel's `block/stat.rst`.
        let activity = || {
            let stat = fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat")).unwrap();
            let fields: Vec<u64> = stat.split_whitespace().map(|n| n.parse().unwrap()).collect();
            (fields[6], fields[8])
        };
        loop {
            let before = activity();
            self.sandbox.sh(&format!("cp image{} image{}", self.image, self.image + 1));
            if before.1 == 0 && activity() == before {
                return;
            }
        }
    }

    /// Mounts what `cut_power` kept in place of the disk.
    pub fn restore_power(&mut self) {
        let old = self.image;
        let new = self.image + 1;
        self.sandbox
            .sh(&format!("umount -l disk; rm image{old}; mount -o {OPTIONS} image{new} disk"));
        self.image = new;
    }
}
