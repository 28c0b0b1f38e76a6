//! What lets maintenance run beside writers: one job at a time, and a record of what writers use.

use std::collections::BTreeSet;
use std::time::Duration;

use rustc_hash::FxHashSet;

use super::Store;
use crate::error::Result;
use crate::lock::{Mutex, MutexGuard};
use crate::object::Id;
use crate::progress::{Progress, Unit};

pub(super) const POLL_EVERY: Duration = Duration::from_millis(50);

/// The sole right to verify, forget, purge or compact. Readers and writers are not held up.
pub(crate) struct MaintenanceLock<'a> {
    pub(super) store: &'a Store,
    _turn: MutexGuard<'a, ()>,
}

impl Store {
    /// Waits for any other maintenance to end.
    pub fn lock_maintenance(&self, progress: &dyn Progress) -> Result<MaintenanceLock<'_>> {
        let mut turn = self.maintenance.try_lock_for(Duration::ZERO);
        if turn.is_none() {
            progress.stage("Waiting for other maintenance", Unit::Items, None);
        }
        loop {
            if let Some(_turn) = turn {
                return Ok(MaintenanceLock { store: self, _turn });
            }
            progress.advance(0)?;
            turn = self.maintenance.try_lock_for(POLL_EVERY);
        }
    }
}

impl MaintenanceLock<'_> {
    /// Returns once the commands that are now adding revisions have also named them.
    pub fn outlast_writers(&self, progress: &dyn Progress) -> Result<()> {
        self.store.shared.writers.outlast(progress)
    }
}

/// The writers that are alive.
#[derive(Default)]
pub(super) struct Writers {
    serials: Mutex<(u64, BTreeSet<u64>)>,
    /// While garbage is being collected, every id that a writer has put since that began.
    pub spared: Mutex<Option<FxHashSet<Id>>>,
}

/// Counts as a live writer until it is dropped.
pub(super) struct Enrolled<'a> {
    writers: &'a Writers,
    pub serial: u64,
}

impl Writers {
    pub fn enrol(&self) -> Enrolled<'_> {
        let (last, alive) = &mut *self.serials.lock();
        *last += 1;
        alive.insert(*last);
        Enrolled { writers: self, serial: *last }
    }

    /// Keeps an object from being collected. Call it before looking whether the object is there.
    pub fn spare(&self, id: Id) {
        if let Some(spared) = &mut *self.spared.lock() {
            spared.insert(id);
        }
    }

    /// Returns once the writers that are alive now have ended. Later ones are not waited for.
    pub fn outlast(&self, progress: &dyn Progress) -> Result<()> {
        let last = self.serials.lock().0;
        let any_left = || self.serials.lock().1.first().is_some_and(|oldest| *oldest <= last);
        if any_left() {
            progress.stage("Waiting for commands that are writing", Unit::Items, None);
        }
        while any_left() {
            progress.advance(0)?;
            std::thread::sleep(POLL_EVERY);
        }
        Ok(())
    }
}

impl Drop for Enrolled<'_> {
    fn drop(&mut self) {
        self.writers.serials.lock().1.remove(&self.serial);
    }
}
