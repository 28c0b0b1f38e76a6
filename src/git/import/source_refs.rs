//! Choosing which refs of a Git repository are imported.

use super::left_behind::warn_of_unwanted_refs;
use super::ref_updates::{DETACHED_BRANCH, ImportOptions};
use crate::error::Result;
use crate::git::format::refs::{BRANCH_PREFIX, DirectRef, PeeledRef, REMOTE_PREFIX};
use crate::git::repository::{GitHead, GitRepository};
use crate::object::{Id, quote};
use crate::progress::Progress;

pub(super) struct SourceRefs {
    pub refs: Vec<PeeledRef>,
    /// The full name of the branch that is checked out.
    pub head: Vec<u8>,
}

/// The refs to import. Warns of those that the user might miss.
pub(super) fn select_refs(
    git: &GitRepository,
    options: ImportOptions,
    progress: &dyn Progress,
) -> Result<SourceRefs> {
    let (mut wanted, others): (Vec<_>, Vec<_>) = git
        .direct_refs(progress)?
        .into_iter()
        .partition(|direct| options.classify(&direct.name).is_some());
    warn_of_remote_branches(&wanted, &others, progress);
    warn_of_unwanted_refs(&Vec::from_iter(others.iter().map(|it| &it.name[..])), progress);
    let head = match git.head()? {
        GitHead::Branch(name) => name,
        GitHead::Detached(id) => branch_for_detached_head(&mut wanted, id),
    };
    let mut refs = Vec::new();
    for direct in wanted {
        match git.peel(&direct)? {
            Some(peeled) => refs.push(peeled),
            None => {
                progress.warn(&format!("{} is left out: it names no commit", quote(&direct.name)));
            }
        }
    }
    Ok(SourceRefs { refs, head })
}

/// Warns once, if a remote-tracking branch that is left out is at the id of no wanted ref.
fn warn_of_remote_branches(wanted: &[DirectRef], others: &[DirectRef], progress: &dyn Progress) {
    let missed = others.iter().find(|other| {
        other.name.starts_with(REMOTE_PREFIX.as_bytes())
            && wanted.iter().all(|direct| direct.id != other.id)
    });
    if let Some(missed) = missed {
        let name = quote(&missed.name);
        progress.warn(&format!(
            "remote-tracking branches such as {name} are left out without --remotes"
        ));
    }
}

/// The full name of a branch at `head`. If there is none, one is added to `wanted`.
fn branch_for_detached_head(wanted: &mut Vec<DirectRef>, head: Id) -> Vec<u8> {
    for direct in wanted.iter() {
        if direct.id == head && direct.name.starts_with(BRANCH_PREFIX.as_bytes()) {
            return direct.name.clone();
        }
    }
    wanted.push(DirectRef { name: DETACHED_BRANCH.into(), id: head });
    DETACHED_BRANCH.into()
}
