//! The lock under which a branch moves, and its layer gets another base.

use std::sync::Arc;

use super::layer::Work;
use super::merging::Merging;
use crate::error::{Error, ErrorKind, Result};
use crate::history::Revision;
use crate::lock::MutexGuard;

/// The sole right to move a branch and to change its layer's base. Writers are not held up.
pub(crate) struct BranchLock<'a> {
    pub(super) work: &'a Work,
    _guard: MutexGuard<'a, ()>,
}

impl<'a> BranchLock<'a> {
    /// Waits for any snapshot that is running.
    pub fn take(work: &'a Work) -> Self {
        Self { work, _guard: work.branch_lock.lock() }
    }

    pub fn head(&self) -> Result<Option<Revision>> {
        self.work.history.head(&self.work.branch())
    }

    /// Fails with `fault` while a merge is waiting for the user.
    pub fn require_no_merge(&self, fault: ErrorKind) -> Result<()> {
        self.work.merging().map_or(Ok(()), |merging| Err(merging.unfinished(fault)))
    }

    pub(super) fn require_merge(&self) -> Result<Arc<Merging>> {
        self.work.merging().ok_or_else(|| {
            Error::failed(format!("no merge is in progress on {}", self.work.branch()))
                .with_hint("start one with `revfs merge REV`")
        })
    }
}
