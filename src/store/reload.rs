//! Reading with no lock: catching up once another process has moved what a reader was after.
//!
//! A reader goes by the tables as they were when it started, so that it can wait for its pager and
//! hold nobody up. Only a collection, an upgrade or a repair can make those tables lead nowhere.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use super::disk::dir::RepoDir;
use super::journal::JOURNAL_FILES;
use super::shared::Shared;
use crate::error::{ErrorKind, Result};
use crate::lock::{Mutex, Rank};

/// The other process may be replacing files just as they are opened.
const ATTEMPTS: u32 = 50;
const RETRY_DELAY: Duration = Duration::from_millis(20);

/// The inode and the size of each journal file. Every change of the tables alters them.
type Stamp = [Option<(u64, u64)>; 2];

pub(super) struct Reloader(Mutex<Stamp>);

impl Reloader {
    /// To be made before the tables are read.
    pub fn new(dir: &RepoDir) -> Self {
        Self(Mutex::new(Rank::Reload, stamp(dir)))
    }

    /// Reads the tables again if they have changed. Says whether a read that failed is worth
    /// another try.
    pub fn catch_up(&self, shared: &Shared) -> Result<bool> {
        let Some(mut loaded) = self.0.try_lock() else {
            // Another thread is at it.
            drop(self.0.lock());
            return Ok(true);
        };
        let mut attempt = 1;
        loop {
            let current = stamp(&shared.dir);
            if current == *loaded {
                return Ok(false);
            }
            match shared.database.reload() {
                Ok(()) => {
                    *loaded = current;
                    shared.empty_caches();
                    return Ok(true);
                }
                Err(error) if error.kind() == ErrorKind::Damage && attempt < ATTEMPTS => {}
                Err(error) => return Err(error),
            }
            attempt += 1;
            std::thread::sleep(RETRY_DELAY);
        }
    }
}

fn stamp(dir: &RepoDir) -> Stamp {
    // Format 1 has no journal.
    JOURNAL_FILES.map(|name| fs::metadata(dir.file(name)).ok().map(|it| (it.ino(), it.len())))
}
