//! The one lock order, and mutexes that check it in debug builds.
//!
//! A thread takes locks only in the order of [`Rank`], so no two threads can wait for each other.
//! Two waits are not mutexes, and have their rules here:
//!
//! - Garbage collection and `forget` wait for live store writers while they hold
//!   [`Rank::Maintenance`]. So whoever has a writer must not ask for that lock.
//! - Flushing or invalidating the kernel's caches waits for requests. So it is done with no lock
//!   after [`Rank::Branch`] held, and no request waits for that lock, or for an earlier one but
//!   [`Rank::Cleaning`].

#![allow(clippy::disallowed_types, reason = "this is the mutex that all others must use")]

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

pub(crate) use parking_lot::Condvar;

/// A lock's place in the order. A thread may take one only if all that it holds come before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank {
    /// While a mount is replaced by a writable one.
    Remount,
    /// For a whole session with a remote, since a device is the only writer of its files.
    Remote,
    /// For a whole `verify`, `forget`, `purge`, `compact` or `merge`.
    Maintenance,
    /// While a mount is made, and while a branch that could be mounted is switched or deleted.
    Mounts,
    /// While a layer's log is cleaned. Its holder only tries [`Branch`](Self::Branch), and never
    /// waits for the kernel, so a request that has met a full disk may wait for this.
    Cleaning,
    /// One for each branch, while it moves or its layer gets another base.
    ///
    /// Only the holder of [`Mounts`](Self::Mounts) may hold several. It alone then waits for one
    /// while it has another, so their order does not matter.
    Branch,
    /// While a lazy clone's backup hands a chunk to its remote.
    Overflow,
    /// While a generated file of a mount is rendered.
    Document,
    /// While a mount's `catalog/` is worked out.
    Catalog,
    /// While an `open` finds out whether it is the file's first, and prefills its pages.
    Prefill,
    /// The map of the layers that are open.
    OpenLayers,
    /// A layer's pending nodes and log. Every request in `work/` holds it briefly.
    Layer,
    /// For the length of a transaction of history.
    Transaction,
    /// While a file of a layer's log is synced.
    Segment,
    /// While a lazy clone sets up its connection. It is not held while the remote is waited for.
    LazyRemote,
    /// One for a share of the ids, while an object is checked and added.
    Put,
    /// While a reader decides which groups to have loaded ahead of it.
    ReadAhead,
    /// One for a share of the groups, while a group is loaded.
    Load,
    /// While a reader that has no lock on the repository catches up with another process.
    Reload,
    /// While a collection deletes the rows of what no writer has spared.
    Spared,
    /// While a group is appended to a blob file, and while those are synced.
    Blobs,
    /// While a change of the tables is written.
    Journal,
    /// While the files of the reserve grow or go.
    Reserve,
    /// While a command's output or progress is sent to the user.
    Output,
    /// Every other lock. Nothing is taken while it is held.
    Leaf,
}

/// A mutex with a [`Rank`]. It is not poisoned by a panic. The default is a leaf.
#[derive(Debug)]
pub(crate) struct Mutex<T> {
    rank: Rank,
    inner: parking_lot::Mutex<T>,
}

pub(crate) struct MutexGuard<'a, T> {
    inner: parking_lot::MutexGuard<'a, T>,
    _held: HeldRank,
}

impl<T> Mutex<T> {
    pub const fn new(rank: Rank, value: T) -> Self {
        Self { rank, inner: parking_lot::Mutex::new(value) }
    }

    pub const fn leaf(value: T) -> Self {
        Self::new(Rank::Leaf, value)
    }

    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        check_order(self.rank);
        self.guard(self.inner.lock())
    }

    /// It never waits, so it may be called in any order.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.inner.try_lock().map(|inner| self.guard(inner))
    }

    /// Callers wait in a loop, so the order is checked as for `lock`.
    #[track_caller]
    pub fn try_lock_for(&self, timeout: Duration) -> Option<MutexGuard<'_, T>> {
        check_order(self.rank);
        self.inner.try_lock_for(timeout).map(|inner| self.guard(inner))
    }

    pub fn get_mut(&mut self) -> &mut T {
        self.inner.get_mut()
    }

    pub fn into_inner(self) -> T {
        self.inner.into_inner()
    }

    fn guard<'a>(&self, inner: parking_lot::MutexGuard<'a, T>) -> MutexGuard<'a, T> {
        MutexGuard { inner, _held: HeldRank::new(self.rank) }
    }
}

impl<T: Default> Default for Mutex<T> {
    fn default() -> Self {
        Self::leaf(T::default())
    }
}

impl<T> MutexGuard<'_, T> {
    /// Lets go of the lock for as long as `condition` holds. `changed` has it looked at again.
    pub fn wait_while(&mut self, changed: &Condvar, condition: impl FnMut(&mut T) -> bool) {
        changed.wait_while(&mut self.inner, condition);
    }

    /// As `wait_while`, for no longer than `timeout`.
    pub fn wait_while_for(
        &mut self,
        changed: &Condvar,
        condition: impl FnMut(&mut T) -> bool,
        timeout: Duration,
    ) {
        changed.wait_while_for(&mut self.inner, condition, timeout);
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

thread_local! {
    /// The ranks of the locks that this thread holds. It stays empty in a release build.
    static HELD: RefCell<Vec<Rank>> = const { RefCell::new(Vec::new()) };
}

/// Whether the order is checked.
const IS_CHECKED: bool = cfg!(any(debug_assertions, test));

/// One entry of [`HELD`]. A guard cannot leave its thread, so it is removed where it was added.
struct HeldRank(Rank);

impl HeldRank {
    fn new(rank: Rank) -> Self {
        if IS_CHECKED {
            HELD.with_borrow_mut(|held| held.push(rank));
        }
        Self(rank)
    }
}

impl Drop for HeldRank {
    fn drop(&mut self) {
        if IS_CHECKED {
            HELD.with_borrow_mut(|held| {
                if let Some(position) = held.iter().rposition(|rank| *rank == self.0) {
                    held.remove(position);
                }
            });
        }
    }
}

#[track_caller]
fn check_order(wanted: Rank) {
    if !IS_CHECKED || HELD.with_borrow(|held| may_take(held, wanted)) {
        return;
    }
    let held = HELD.with_borrow(Vec::clone);
    let place = std::panic::Location::caller();
    let complaint = format!("lock order: {place} takes {wanted:?} while it holds {held:?}");
    if cfg!(test) {
        panic!("{complaint}");
    }
    // A panic would end one thread of the daemon, which a test of a mount might never notice.
    eprintln!("{complaint}");
    std::process::abort();
}

fn may_take(held: &[Rank], wanted: Rank) -> bool {
    let may_repeat = wanted == Rank::Branch && held.contains(&Rank::Mounts);
    held.iter().all(|rank| *rank < wanted || (*rank == wanted && may_repeat))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locks_may_be_taken_in_order_and_released_in_any() {
        let branch = Mutex::new(Rank::Branch, 1);
        let layer = Mutex::new(Rank::Layer, 2);
        let first = branch.lock();
        let second = layer.lock();
        drop(first);
        assert_eq!(HELD.with_borrow(Vec::clone), [Rank::Layer]);
        drop(second);
        assert_eq!(*branch.lock(), 1);
    }

    #[test]
    #[should_panic(expected = "takes Branch while it holds [Layer]")]
    fn the_wrong_order_is_caught_with_no_second_thread() {
        let branch = Mutex::new(Rank::Branch, ());
        let layer = Mutex::new(Rank::Layer, ());
        let _layer = layer.lock();
        let _branch = branch.lock();
    }

    #[test]
    #[should_panic(expected = "takes Leaf while it holds [Leaf]")]
    fn a_lock_that_was_only_tried_counts_as_held() {
        let tried = Mutex::leaf(());
        let other = Mutex::leaf(());
        let _tried = tried.try_lock();
        let _other = other.lock();
    }

    #[test]
    fn a_second_branch_needs_the_lock_of_the_mounts() {
        assert!(!may_take(&[Rank::Branch], Rank::Branch));
        assert!(may_take(&[Rank::Mounts, Rank::Branch], Rank::Branch));
        assert!(!may_take(&[Rank::Mounts, Rank::Branch, Rank::Layer], Rank::Branch));
        assert!(!may_take(&[Rank::Mounts, Rank::Layer], Rank::Layer));
    }
}
