//! `compact`: gathering all that must survive garbage collection, and collecting the rest.
//!
//! `docs/design.md` has the protocol that makes this safe beside snapshots and mounts.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::open::Repo;
use crate::error::Result;
use crate::history::RevNo;
use crate::object::Entry;
use crate::progress::Progress;
use crate::store::{Collected, MaintenanceLock, Roots, begin_collection};
use crate::work::{UsedObject, Work, objects_in_use, settle_objects_in_use};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CompactMode {
    /// Only say what would be done.
    DryRun,
    Usual,
    /// Rewrite every file that holds removed data, however little.
    Scrub,
}

/// What `compact` did, or would do.
pub(crate) struct Compacted {
    pub collected: Collected,
    /// The bytes that the repository takes on the disk.
    pub size_before: u64,
    pub size_after: u64,
}

/// Removes what nothing needs, and repacks the rest.
pub(crate) fn compact(
    repo: &Repo,
    mode: CompactMode,
    progress: &dyn Progress,
) -> Result<Compacted> {
    let maintenance = repo.store.lock_maintenance(progress)?;
    if mode != CompactMode::DryRun {
        repo.store.prepare_for_writing(progress)?;
    }
    if mode == CompactMode::Scrub {
        repo.store.request_scrub()?;
    }
    let size_before = repo.store.dir().stored_bytes()?;
    if mode == CompactMode::DryRun {
        let collected =
            forecast(repo, &maintenance, &held_by_mounts(repo), &BTreeSet::new(), progress)?;
        let size_after = size_before.saturating_sub(collected.garbage_bytes);
        return Ok(Compacted { collected, size_before, size_after });
    }
    repo.branches.remove_stray_logs()?;
    // The roots are read only now. From here on, whatever a writer puts is spared, and
    // the earlier writers have named what they relied on.
    let collection = begin_collection(&maintenance, progress)?;
    let roots = roots(repo, &held_by_mounts(repo), settle_objects_in_use, &BTreeSet::new())?;
    let collected = collection.run(&roots, progress)?;
    // If there is still no room for it, the next write of new data says so.
    _ = repo.store.room().fill();
    Ok(Compacted { collected, size_before, size_after: repo.store.dir().stored_bytes()? })
}

/// What `compact` would do once the revisions `without` are forgotten, if mounts still had `held`.
pub(super) fn forecast(
    repo: &Repo,
    maintenance: &MaintenanceLock,
    held: &[Entry],
    without: &BTreeSet<RevNo>,
    progress: &dyn Progress,
) -> Result<Collected> {
    let collection = begin_collection(maintenance, progress)?;
    let roots = roots(repo, held, |work| Ok(objects_in_use(work)), without)?;
    collection.forecast(&roots, progress)
}

fn held_by_mounts(repo: &Repo) -> Vec<Entry> {
    repo.mounts.all().iter().flat_map(|mount| mount.held_entries()).collect()
}

/// A reference can pass from a mount to a layer and from there to a revision. They are read in
/// that order, so that one which moves meanwhile is still seen.
fn roots(
    repo: &Repo,
    held: &[Entry],
    objects_of: fn(&Work) -> Result<Vec<UsedObject>>,
    without: &BTreeSet<RevNo>,
) -> Result<Roots> {
    let mut roots = Roots::default();
    roots.held.extend(held.iter().filter_map(Entry::object));
    // One can pass to a fork that is made meanwhile too, so the layers are listed until none is new.
    let mut read: Vec<Arc<Work>> = Vec::new();
    loop {
        let mut unread = repo.branches.all_work()?;
        unread.retain(|work| !read.iter().any(|other| Arc::ptr_eq(other, work)));
        if unread.is_empty() {
            break;
        }
        for work in &unread {
            roots.in_use.extend(objects_of(work)?.iter().map(|object| object.id));
        }
        read.append(&mut unread);
    }
    for revision in repo.history.revisions_back_from(RevNo::MAX) {
        let revision = revision?;
        if without.contains(&revision.number) {
            roots.forgotten.push(revision.id);
        } else {
            roots.revisions.push(revision.id);
        }
    }
    for revision in repo.history.forgotten() {
        roots.forgotten.push(revision?.id);
    }
    Ok(roots)
}
