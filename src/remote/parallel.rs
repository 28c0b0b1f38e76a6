//! Keeping several requests to a remote under way, since each is mostly waiting.

use std::collections::VecDeque;
use std::thread::{self, ScopedJoinHandle};

use crate::error::{Error, Result};

/// How many reads are under way at once.
pub(super) const PARALLEL_READS: usize = 8;

/// Runs `work` on up to `width` items at a time, and gives `take` the results in the items' order.
/// After a failure no further item is begun.
///
/// The threads are its own, so it may be called from a pool and with a lock held.
pub(super) fn map_ahead<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    width: usize,
    work: impl Fn(I) -> Result<T> + Sync,
    mut take: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    let join = |job: ScopedJoinHandle<Result<T>>| job.join().map_err(|_| has_panicked())?;
    thread::scope(|scope| {
        let work = &work;
        let mut jobs = VecDeque::new();
        for item in items {
            if jobs.len() >= width
                && let Some(oldest) = jobs.pop_front()
            {
                take(join(oldest)?)?;
            }
            jobs.push_back(thread::Builder::new().spawn_scoped(scope, move || work(item))?);
        }
        for job in jobs {
            take(join(job)?)?;
        }
        Ok(())
    })
}

pub(super) fn has_panicked() -> Error {
    Error::failed("a transfer stopped unexpectedly")
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn items_run_side_by_side_come_in_order_and_stop_at_a_failure() {
        let all_three = Barrier::new(3);
        let work = |item| {
            all_three.wait();
            Ok(item)
        };
        let mut taken = Vec::new();
        let take = |item| {
            taken.push(item);
            Ok(())
        };
        map_ahead(0..6, 3, work, take).unwrap();
        assert_eq!(taken, [0, 1, 2, 3, 4, 5]);
        assert!(map_ahead(0.., 3, |_: u32| Err::<(), _>(Error::failed("no")), Ok).is_err());
    }
}
