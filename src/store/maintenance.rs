//! The maintenance lock, which lets one job at a time check or remove what is stored.

use std::time::Duration;

use super::gc::writers::POLL_EVERY;
use super::open::Store;
use crate::error::{Error, Result};
use crate::lock::{Mutex, MutexGuard};
use crate::progress::{Progress, Unit};

/// The sole right to verify, forget, purge or compact. Readers and writers are not held up.
pub(crate) struct MaintenanceLock<'a> {
    pub(super) store: &'a Store,
    _guard: MutexGuard<'a, ()>,
}

impl<'a> MaintenanceLock<'a> {
    /// Takes the store's `mutex`. The wait ends with an error if `progress` gives up.
    pub(super) fn wait_for(
        store: &'a Store,
        mutex: &'a Mutex<()>,
        progress: &dyn Progress,
    ) -> Result<Self> {
        if let Some(guard) = mutex.try_lock_for(Duration::ZERO) {
            return Ok(Self { store, _guard: guard });
        }
        progress.stage("Waiting for other maintenance", Unit::Items, None);
        loop {
            progress.advance(0)?;
            if let Some(guard) = mutex.try_lock_for(POLL_EVERY) {
                return Ok(Self { store, _guard: guard });
            }
        }
    }

    /// For a store that no other thread knows of, whatever locks this one holds.
    pub(super) fn of_private(store: &'a Store) -> Result<Self> {
        let guard =
            store.maintenance.try_lock().ok_or_else(|| Error::failed("the store is in use"))?;
        Ok(Self { store, _guard: guard })
    }

    /// Returns once the commands that are now adding revisions have also named them.
    pub fn wait_for_writers(&self, progress: &dyn Progress) -> Result<()> {
        self.store.shared.writers.wait_for_current(progress)
    }
}
