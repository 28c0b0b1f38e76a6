//! Which repository this is. Replicas share one id, and only replicas exchange revisions.

use crate::error::{Error, Result};
use crate::history::{History, RevNo};
use crate::store::{RepoId, Store};

/// A repository's id at one moment, and whether it may still take another.
pub(super) struct RepoIdentity {
    pub id: RepoId,
    /// It has no revision, and so nothing that could get mixed into another's history.
    pub is_empty: bool,
    /// A repair had to make its id up.
    pub is_provisional: bool,
    /// It has no replica, and has been told to share a remote without taking anything from it.
    pub is_joining: bool,
}

impl RepoIdentity {
    pub fn of(history: &History) -> Self {
        let marker = history.store.dir().marker();
        let is_empty = history.revisions_from(RevNo(1)).next().is_none();
        Self {
            id: marker.id,
            is_empty,
            is_provisional: marker.is_id_provisional,
            is_joining: false,
        }
    }

    /// Fails unless the repository is a replica of `other`, or can become one.
    pub fn require_compatible(&self, other: RepoId) -> Result<()> {
        if self.is_empty || self.is_provisional || self.is_joining || self.id == other {
            return Ok(());
        }
        let message = format!("it belongs to another repository ({other}, not {})", self.id);
        Err(Error::failed(message).with_hint(
            "replicas begin with `revfs clone`; a repository that has no remote yet can share this \
             one with `revfs sync --send-only`",
        ))
    }

    /// Durably makes the repository a replica of `other`. `self` goes on showing the old id.
    pub fn adopt(&self, store: &Store, other: RepoId) -> Result<()> {
        self.require_compatible(other)?;
        if self.id == other && !self.is_provisional {
            return Ok(());
        }
        store.set_id(other)
    }
}
