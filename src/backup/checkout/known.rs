//! Knowing that a file in the target is the revision's, without reading it.
//!
//! A size and an mtime do not prove that. A digest of the stat cache does, since it covers the ctime
//! and the entry. Those of snapshots serve a checkout over their source. A large checkout leaves its own
//! in the user's cache directory, since it does not write to the repository. Losing them costs only time.

use std::cmp::Reverse;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use twox_hash::XxHash3_64;

use crate::backup::stat::FileStat;
use crate::backup::stat_cache::StatDigest;
use crate::backup::user_files::{UserFiles, real_path};
use crate::object::Entry;
use crate::paths::descriptor_path;
use crate::store::{StatRows, Store};

/// Less than this is read again in about the time that starting takes. A file counts as 32 KiB more.
const MIN_BYTES: u64 = 32 << 20;
const BYTES_PER_FILE: u64 = 32 << 10;
/// How many targets are remembered.
const MAX_TARGETS: usize = 32;

#[derive(Default)]
pub(super) struct KnownFiles {
    /// Sorted.
    earlier: Vec<StatDigest>,
    /// Of the files that this checkout has written or found the same.
    confirmed: Vec<StatDigest>,
    confirmed_bytes: u64,
}

impl KnownFiles {
    /// What cannot be read is not known.
    pub fn load(store: &Store, target: &File, user: &dyn UserFiles) -> Self {
        let mut earlier = Vec::new();
        for row in StatRows::load(store, &[]).unwrap_or_default().values() {
            earlier.extend(StatDigest::all_in(row));
        }
        if let Some((dir, name)) = user.cache_dir(false).zip(file_name(target)) {
            let saved = fs::read(descriptor_path(&dir).join(name)).unwrap_or_default();
            earlier.extend(StatDigest::all_in(&saved));
        }
        earlier.sort_unstable();
        Self { earlier, ..Self::default() }
    }

    pub fn vouches_for(&self, stat: &FileStat, entry: &Entry) -> bool {
        self.earlier.binary_search(&StatDigest::of_file(stat.fingerprint(), entry)).is_ok()
    }

    pub fn confirm(&mut self, stat: &FileStat, entry: &Entry) {
        self.confirmed.push(StatDigest::of_file(stat.fingerprint(), entry));
        self.confirmed_bytes = self.confirmed_bytes.saturating_add(stat.size() + BYTES_PER_FILE);
    }

    pub fn save(self, target: &File, user: &dyn UserFiles) {
        if self.confirmed_bytes >= MIN_BYTES
            && let Some((dir, name)) = user.cache_dir(true).zip(file_name(target))
        {
            // The next checkout then reads the files.
            _ = self.write(&descriptor_path(&dir), &name);
        }
    }

    fn write(&self, dir: &Path, name: &str) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(dir)?;
        file.write_all(&Vec::from_iter(self.confirmed.iter().flat_map(|digest| digest.0)))?;
        file.persist(dir.join(name))?;

        let mut all = Vec::new();
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            all.push((Reverse(entry.metadata()?.modified()?), entry.path()));
        }
        all.sort();
        for (_, old) in all.iter().skip(MAX_TARGETS) {
            fs::remove_file(old)?;
        }
        Ok(())
    }
}

fn file_name(target: &File) -> Option<String> {
    Some(format!("{:016x}", XxHash3_64::oneshot(real_path(target)?.as_os_str().as_bytes())))
}
