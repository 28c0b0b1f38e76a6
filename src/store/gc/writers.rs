//! The writers that are alive, and the objects that they rely on.
//!
//! A writer relies on objects that no root leads to yet. A collection waits for the writers that
//! began before it, and is told of each object that the later ones put or ask after.

use std::collections::BTreeSet;
use std::time::Duration;

use rustc_hash::FxHashSet;

use crate::error::Result;
use crate::lock::{Mutex, MutexGuard, Rank};
use crate::object::Id;
use crate::progress::{Progress, Unit};

/// How often a wait asks its `Progress` whether anybody still wants the result.
pub(in crate::store) const POLL_EVERY: Duration = Duration::from_millis(50);

/// Writers are numbered in the order in which they begin.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) struct WriterNo(u64);

pub(in crate::store) struct LiveWriters {
    numbers: Mutex<WriterNumbers>,
    /// During a collection, every id that has been put, or given to `contains`, since it began.
    spared: Mutex<Option<FxHashSet<Id>>>,
}

#[derive(Default)]
struct WriterNumbers {
    last_given: WriterNo,
    alive: BTreeSet<WriterNo>,
}

/// Counts as a live writer until it is dropped.
pub(in crate::store) struct Registration<'a> {
    writers: &'a LiveWriters,
    pub number: WriterNo,
}

/// While it lives, [`LiveWriters::spare`] is recorded. The maintenance lock allows one at a time.
pub(super) struct Sparing<'a>(&'a LiveWriters);

/// The ids that have been spared so far. Until this is dropped, every `spare` waits.
pub(super) struct SparedIds<'a>(MutexGuard<'a, Option<FxHashSet<Id>>>);

impl Default for LiveWriters {
    fn default() -> Self {
        Self { numbers: Mutex::default(), spared: Mutex::new(Rank::Spared, None) }
    }
}

impl LiveWriters {
    pub fn register(&self) -> Registration<'_> {
        let mut numbers = self.numbers.lock();
        let number = WriterNo(numbers.last_given.0 + 1);
        numbers.last_given = number;
        numbers.alive.insert(number);
        Registration { writers: self, number }
    }

    /// Keeps an object from being collected. Call it before looking whether the object is there.
    pub fn spare(&self, id: Id) {
        if let Some(spared) = &mut *self.spared.lock() {
            spared.insert(id);
        }
    }

    pub(super) fn start_sparing(&self) -> Sparing<'_> {
        *self.spared.lock() = Some(FxHashSet::default());
        Sparing(self)
    }

    /// Returns once the writers that are alive now have ended. Later ones are not waited for, so
    /// a stream of snapshots cannot hold the caller up for ever.
    pub fn wait_for_current(&self, progress: &dyn Progress) -> Result<()> {
        let newest = self.numbers.lock().last_given;
        if self.is_any_alive_up_to(newest) {
            progress.stage("Waiting for commands that are writing", Unit::Items, None);
        }
        while self.is_any_alive_up_to(newest) {
            progress.advance(0)?;
            std::thread::sleep(POLL_EVERY);
        }
        Ok(())
    }

    fn is_any_alive_up_to(&self, newest: WriterNo) -> bool {
        self.numbers.lock().alive.first().is_some_and(|oldest| *oldest <= newest)
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.writers.numbers.lock().alive.remove(&self.number);
    }
}

impl Sparing<'_> {
    pub fn lock(&self) -> SparedIds<'_> {
        SparedIds(self.0.spared.lock())
    }
}

impl Drop for Sparing<'_> {
    fn drop(&mut self) {
        *self.0.spared.lock() = None;
    }
}

impl SparedIds<'_> {
    pub fn contains(&self, id: Id) -> bool {
        self.0.as_ref().is_some_and(|spared| spared.contains(&id))
    }
}
