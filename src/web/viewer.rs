//! What all requests share, and looking up the revisions and paths that they name.

use std::sync::Arc;

use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use super::access::Secret;
use super::urls::{Urls, decode, decode_text};
use crate::error::{Error, Result};
use crate::history::{History, RefName, Revision, resolve_name};
use crate::object::{Entry, TreePath};
use crate::publish::ModuleName;

/// It never changes, and every connection's thread reads it.
pub(crate) struct Viewer {
    pub(super) history: Arc<History>,
    /// What the repository is called in titles and downloads.
    pub(super) name: ModuleName,
    /// The branch that `latest` refers to.
    branch: RefName,
    pub(super) zone: TimeZone,
    pub(super) token: Secret,
}

/// A path in a revision, which need not exist there.
pub(super) struct RevisionPath {
    pub revision: Revision,
    pub path: TreePath,
}

impl Viewer {
    pub fn new(history: Arc<History>, branch: RefName, zone: TimeZone) -> Result<Self> {
        let name = ModuleName::of(history.store.dir());
        Ok(Self { history, name, branch, zone, token: Secret::random()? })
    }

    pub(super) fn urls(&self) -> Urls<'_> {
        Urls { token: &self.token }
    }

    /// The revision that a percent-encoded name means.
    pub(super) fn resolve(&self, name: &str) -> Result<Revision> {
        let now = ZonedDateTime::new(Timestamp::now(), self.zone.clone());
        resolve_name(&self.history, &decode_text(name), &self.branch, &now)
    }

    /// Both are percent-encoded.
    pub(super) fn resolve_path(&self, revision: &str, path: &str) -> Result<RevisionPath> {
        let path = TreePath::parse(decode(path)).map_err(Error::not_found)?;
        Ok(RevisionPath { revision: self.resolve(revision)?, path })
    }

    pub(super) fn entry(&self, RevisionPath { revision, path }: &RevisionPath) -> Result<Entry> {
        let entry = self.history.root(revision)?.find(&*self.history.store, path)?;
        entry.ok_or_else(|| Error::not_found(format!("revision {} has no {path}", revision.number)))
    }
}
