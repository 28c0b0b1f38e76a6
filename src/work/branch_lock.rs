//! The lock under which a branch moves, and its layer gets another base.

use std::sync::Arc;

use super::layer::Work;
use super::update::merging::Merging;
use crate::error::{Error, ErrorKind, Result};
use crate::history::Revision;
use crate::lock::MutexGuard;

/// The sole right to move a branch and to change its layer's base. Writers are not held up.
///
/// While it is held, the layer's branch, head, staged root and merge change only through it.
pub(crate) struct BranchLock<'a> {
    pub work: &'a Work,
    _guard: MutexGuard<'a, ()>,
}

impl<'a> BranchLock<'a> {
    /// Waits for any snapshot that is running.
    pub fn take(work: &'a Work) -> Self {
        Self { work, _guard: work.branch_lock.lock() }
    }

    /// `None` if somebody holds it.
    pub(super) fn try_take(work: &'a Work) -> Option<Self> {
        work.branch_lock.try_lock().map(|guard| Self { work, _guard: guard })
    }

    /// The branch's newest revision, if it has one.
    pub fn head(&self) -> Result<Option<Revision>> {
        self.work.history.head(&self.work.branch())
    }

    /// Fails with an error of this kind while a merge is waiting for the user.
    pub fn require_no_merge(&self, kind: ErrorKind) -> Result<()> {
        match self.work.merging() {
            Some(merging) => Err(merging.unfinished(kind)),
            None => Ok(()),
        }
    }

    pub(super) fn require_merge(&self) -> Result<Arc<Merging>> {
        self.work.merging().ok_or_else(|| {
            Error::failed(format!("no merge is in progress on {}", self.work.branch()))
                .with_hint("start one with `revfs merge REV`")
        })
    }
}
