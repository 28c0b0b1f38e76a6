//! The request that a collection leave no copy of its garbage in any file, as after a purge.
//!
//! It is a row of the tables, so it outlasts a collection that is stopped or cannot fulfil it.

use crate::error::Result;
use crate::lock::{Mutex, Rank};
use crate::progress::Progress;
use crate::store::shared::Shared;
use crate::store::tables::{Batch, Durability, Table};

const KEY: &[u8] = b"scrub";

/// Counts the requests since the store was opened. It is locked while the row changes.
pub(in crate::store) struct ScrubRequests(Mutex<u64>);

/// The request as it stood when a collection began. A later one may be for later garbage.
#[derive(Clone, Copy)]
pub(super) struct ScrubRequest(u64);

impl Default for ScrubRequests {
    fn default() -> Self {
        Self(Mutex::new(Rank::Spared, 0))
    }
}

pub(in crate::store) fn request(shared: &Shared) -> Result<()> {
    let mut count = shared.scrub_requests.0.lock();
    *count += 1;
    let mut batch = Batch::default();
    batch.put(Table::State, KEY, &[]);
    shared.write_rows(batch, Durability::Kill)
}

pub(super) fn current_request(shared: &Shared) -> Result<Option<ScrubRequest>> {
    let count = shared.scrub_requests.0.lock();
    Ok(shared.database.get(Table::State, KEY)?.map(|_| ScrubRequest(*count)))
}

/// Ends the request, once no file holds garbage. It stays if `pinned` objects, which no revision
/// has, had to be kept: they may be the very data that has to go.
pub(super) fn conclude(
    shared: &Shared,
    request: ScrubRequest,
    pinned: u32,
    progress: &dyn Progress,
) -> Result<()> {
    if pinned > 0 {
        progress.warn(
            "some data that is in no revision is still open or in work/, and has been kept; \
             if it has to go, close or delete it and compact again",
        );
        return Ok(());
    }
    let count = shared.scrub_requests.0.lock();
    if *count != request.0 {
        return Ok(());
    }
    let mut batch = Batch::default();
    batch.delete(Table::State, KEY);
    // If a power cut undoes this, the next collection only scrubs once more.
    shared.write_rows(batch, Durability::Kill)
}
