//! What an export had to leave out because Git has no place for it.

use std::collections::BTreeMap;

use crate::git::format::lfs::LFS_XATTR;
use crate::git::format::mode::GitMode;
use crate::git::format::tree::is_dot_git;
use crate::object::{Entry, Name, TreePath};
use crate::progress::Progress;

/// Each kind of loss, with the first path at which it was met.
#[derive(Default)]
pub(in crate::git) struct Losses(BTreeMap<&'static str, TreePath>);

impl Losses {
    /// Notes why an entry is not in its Git tree at all.
    pub fn note_left_out(&mut self, path: &TreePath, name: &Name, entry: &Entry) {
        if GitMode::of(entry).is_none() {
            self.note("FIFOs, sockets and devices", path);
        } else if is_dot_git(name) {
            self.note("entries named .git", path);
        } else {
            self.note("empty directories", path);
        }
    }

    /// Notes the metadata that an entry loses by being written with `mode`.
    pub fn note_written(&mut self, path: &TreePath, entry: &Entry, mode: GitMode) {
        if entry.attrs.mode != mode.permissions() {
            self.note("permissions other than 644 and 755", path);
        }
        if entry.attrs.owner.is_some() {
            self.note("owners and file times", path);
        }
        if entry.attrs.xattrs.iter().any(|(name, _)| name != LFS_XATTR) {
            self.note("xattrs and ACLs", path);
        }
        if entry.link.is_some() {
            self.note("hard links (each name becomes a copy)", path);
        }
    }

    /// Gives one warning for each kind.
    pub fn warn(&self, progress: &dyn Progress) {
        for (what, path) in &self.0 {
            progress.warn(&format!("Git cannot hold {what}, as at {path}"));
        }
    }

    fn note(&mut self, what: &'static str, path: &TreePath) {
        self.0.entry(what).or_insert_with(|| path.clone());
    }
}
