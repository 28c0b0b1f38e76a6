//! Where a revision came from, as the headers of its commit say: a host's files, or a mount's timer.

use std::ffi::OsStr;
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::Bytes;

use super::refs::RefName;
use crate::object::{Commit, Header, TreePath, quote};

const HOST: &str = "host";
/// One for each source: its place in the tree, a NUL, and its absolute path, which a stream lacks.
const SOURCE: &str = "source";
/// It has no value.
const TIMED: &str = "timed";
/// Its value is the name of the branch whose pending edits the commit holds.
const BEFORE_TRY: &str = "before-try";

/// What a backup took. Both parts are empty for any other revision.
#[derive(Clone, Default)]
pub(crate) struct Origin {
    pub host: Option<Bytes>,
    /// In the order of their places.
    pub sources: Vec<SourceRecord>,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct SourceRecord {
    /// Where it is in the revision.
    pub place: TreePath,
    /// `None` for standard input, or a command's output.
    pub path: Option<PathBuf>,
}

impl Origin {
    /// A header may hold anything. One that makes no sense names no source.
    pub fn of(commit: &Commit) -> Self {
        let values = commit.headers.iter().filter(|header| header.key == SOURCE);
        let sources = values.filter_map(|header| SourceRecord::parse(&header.value)).collect();
        Self { host: commit.header(HOST).cloned(), sources }
    }

    pub fn to_headers(&self) -> Vec<Header> {
        let host = self.host.iter().map(|host| Header { key: HOST.into(), value: host.clone() });
        host.chain(self.sources.iter().map(SourceRecord::to_header)).collect()
    }
}

impl SourceRecord {
    /// Its absolute path, or `stdin:NAME`.
    pub fn name(&self) -> Vec<u8> {
        match &self.path {
            Some(path) => path.as_os_str().as_bytes().to_vec(),
            None => [b"stdin:", self.place.as_bytes()].concat(),
        }
    }

    fn parse(value: &[u8]) -> Option<Self> {
        let end = value.iter().position(|byte| *byte == 0)?;
        let place = TreePath::parse(&value[..end]).ok()?;
        let path = &value[end + 1..];
        Some(Self { place, path: (!path.is_empty()).then(|| OsStr::from_bytes(path).into()) })
    }

    fn to_header(&self) -> Header {
        let path = self.path.as_ref().map(|path| path.as_os_str().as_bytes()).unwrap_or_default();
        Header { key: SOURCE.into(), value: [self.place.as_bytes(), b"\0", path].concat().into() }
    }
}

impl fmt::Display for SourceRecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&quote(&self.name()))
    }
}

/// Marks a commit as one that a mount's timer has made.
pub(crate) fn timed_header() -> Header {
    Header { key: TIMED.into(), value: Bytes::new() }
}

pub(crate) fn is_timed(commit: &Commit) -> bool {
    commit.header(TIMED).is_some()
}

/// Marks a commit as the pending edits of `branch`, on top of which a command was tried.
pub(crate) fn before_try_header(branch: &RefName) -> Header {
    Header { key: BEFORE_TRY.into(), value: branch.key().to_vec().into() }
}

pub(crate) fn is_before_try_of(commit: &Commit, branch: &RefName) -> bool {
    commit.header(BEFORE_TRY).is_some_and(|name| name == branch.key())
}
