//! What an export had to leave out because Git has no place for it.

use std::collections::BTreeMap;

use super::GitMode;
use super::tree::is_reserved;
use crate::object::{Entry, Name, TreePath};

/// Each kind of loss, with the first path at which it was met.
#[derive(Default)]
pub(in crate::git) struct Losses(BTreeMap<&'static str, TreePath>);

impl Losses {
    pub(super) fn note(&mut self, path: &TreePath, name: &Name, entry: &Entry, is_written: bool) {
        let mut lose = |what| _ = self.0.entry(what).or_insert_with(|| path.clone());
        match GitMode::of(entry) {
            None => lose("FIFOs, sockets and devices"),
            Some(_) if !is_written && is_reserved(name) => lose("entries named .git"),
            Some(_) if !is_written => lose("empty directories"),
            Some(mode) => {
                let traits = [
                    (entry.attrs.mode != mode.permissions(), "permissions other than 644 and 755"),
                    (entry.attrs.owner.is_some(), "owners and file times"),
                    (!entry.attrs.xattrs.is_empty(), "xattrs and ACLs"),
                    (entry.link.is_some(), "hard links (each name becomes a copy)"),
                ];
                traits.into_iter().filter(|(has, _)| *has).for_each(|(_, what)| lose(what));
            }
        }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(what, path)| format!("Git cannot hold {what}, as at {path}"))
    }
}
