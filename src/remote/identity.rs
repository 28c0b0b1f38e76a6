//! Which repository this is. Replicas share one id, and only replicas exchange revisions.

use std::fs;

use super::local_file::write_durably;
use crate::error::{Context, Error, Result};
use crate::history::{History, RevNo};
use crate::store::{RepoDir, RepoId};

/// A repository's id at one moment, and whether it may still take another.
pub(super) struct RepoIdentity {
    pub id: RepoId,
    /// It has no revision, and so nothing that could get mixed into another's history.
    pub is_empty: bool,
}

impl RepoIdentity {
    pub fn of(history: &History) -> Result<Self> {
        // Read afresh, since it may have adopted another id after the repository was opened.
        let id = RepoDir::open(history.store.dir().path())?.id();
        Ok(Self { id, is_empty: history.revisions_from(RevNo(1)).next().is_none() })
    }

    /// Fails unless the repository is a replica of `other`, or can become one.
    pub fn require_compatible(&self, other: RepoId) -> Result<()> {
        if self.is_empty || self.id == other {
            return Ok(());
        }
        let message = format!("it belongs to another repository ({other}, not {})", self.id);
        Err(Error::failed(message).with_hint(
            "replicas begin with `revfs clone`; give each repository a remote of its own",
        ))
    }

    /// Durably makes the repository a replica of `other`. `self` goes on showing the old id.
    pub fn adopt(&self, dir: &RepoDir, other: RepoId) -> Result<()> {
        self.require_compatible(other)?;
        if self.id == other {
            return Ok(());
        }
        let path = dir.path().join("format");
        let marker = fs::read_to_string(&path).context(|| path.display())?;
        let marker = marker.replace(&self.id.to_string(), &other.to_string());
        write_durably(&path, marker.as_bytes()).context(|| path.display())
    }
}
