//! What all requests share, and looking up the revisions and paths that they name.

use std::sync::Arc;

use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};

use super::access::Secret;
use super::urls::{Urls, decode, decode_text};
use crate::error::{Error, Result};
use crate::history::{History, RefName, Revision, parse_when, resolve_name};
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
        self.resolve_typed(&decode_text(name))
    }

    pub(super) fn resolve_typed(&self, name: &str) -> Result<Revision> {
        let now = ZonedDateTime::new(Timestamp::now(), self.zone.clone());
        resolve_name(&self.history, name, &self.branch, &now)
    }

    pub(super) fn is_moment(&self, text: &str) -> bool {
        parse_when(text, &ZonedDateTime::now()).is_ok()
    }

    /// Whether a percent-encoded name may mean another revision after a snapshot.
    pub(super) fn is_moving_name(&self, name: &str) -> Result<bool> {
        let name = decode_text(name);
        let base = name.split(['~', '^']).next().unwrap_or_default();
        let is_branch =
            RefName::new(base).map_or(Ok(None), |branch| self.history.head(&branch))?.is_some();
        Ok(is_branch || ["latest", "HEAD"].contains(&base) || base.starts_with('@'))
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
