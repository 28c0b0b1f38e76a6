//! Telling the user what an import does not bring along.

use std::cell::RefCell;
use std::collections::BTreeMap;

use crate::object::{TreePath, quote};
use crate::progress::Progress;

/// How the names of the refs of each kind start, and what to say of them.
const UNWANTED_REFS: [(&str, &str); 3] = [
    ("refs/notes/", "Git's notes are left out"),
    ("refs/stash", "Git's stashes are left out; `git stash branch NAME` makes a branch of one"),
    ("refs/replace/", "Git's replacements are not applied"),
];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::git) enum Omission {
    Submodule,
    LfsMissing,
    LfsInStream,
}

/// Each kind of omission, with the first path at which it was met.
#[derive(Default)]
pub(in crate::git) struct LeftBehind(RefCell<BTreeMap<Omission, TreePath>>);

impl LeftBehind {
    pub fn note(&self, omission: Omission, path: &TreePath) {
        self.0.borrow_mut().entry(omission).or_insert_with(|| path.clone());
    }

    /// Gives one warning for each kind.
    pub fn warn(&self, progress: &dyn Progress) {
        for (omission, path) in &*self.0.borrow() {
            progress.warn(&match omission {
                Omission::Submodule => format!(
                    "submodules, such as {path}, arrive as empty directories; import each into a \
                     repository of its own"
                ),
                Omission::LfsMissing => format!(
                    "Git LFS files whose contents are missing or damaged, such as {path}, arrive as \
                     pointers; to have them, run `git lfs fetch --all` and import into a new repository"
                ),
                Omission::LfsInStream => format!(
                    "Git LFS files, such as {path}, arrive as pointers, since a stream lacks their contents"
                ),
            });
        }
    }
}

/// Gives one warning for each kind of ref that holds something of the user's and is not imported.
pub(in crate::git) fn warn_of_unwanted_refs(names: &[&[u8]], progress: &dyn Progress) {
    for (prefix, warning) in UNWANTED_REFS {
        if let Some(name) = names.iter().find(|name| name.starts_with(prefix.as_bytes())) {
            progress.warn(&format!("{}: {warning}", quote(name)));
        }
    }
}
