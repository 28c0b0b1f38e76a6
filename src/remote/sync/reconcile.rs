//! Bringing branches and tags in line with those of other devices. Ancestry decides, never a clock.
//!
//! No local work is lost: a branch only moves to a descendant of its head, a tag never moves, and
//! nothing is deleted. A value that cannot be taken goes under the name `DEVICE/NAME`, and only
//! there may it replace one that an earlier sync took.
//!
//! Each value of a reference is acted on once, and is then among the *seen refs*. So a branch or
//! tag that the user has deleted or moved back stays so, although other devices still tell of it.

use std::cmp::Reverse;

use serde::Serialize;

use crate::error::{Error, ErrorKind, Result};
use crate::history::{History, KnownPeers, RefKind, RefName, Revision, SeenRefs, Tag, Transaction};
use crate::object::CommitId;
use crate::progress::Progress;
use crate::remote::device::DeviceName;
use crate::remote::refs::{DeviceRefs, SharedRef, SharedRefs};
use crate::store::Durability;
use crate::work::{Branches, has_checkpoint};

/// A ref update: a branch or tag that was set.
pub(crate) struct RefUpdate {
    pub kind: RefKind,
    pub name: RefName,
    pub revision: Revision,
    pub outcome: RefUpdateOutcome,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum RefUpdateOutcome {
    Created,
    FastForwarded,
    /// The local one says something else, so this one is under the device's name.
    Diverged,
    /// Pending edits kept the branch from moving, so this one is under the device's name.
    PendingEdits,
}

/// Acts on what `devices` tell of, and returns the updates by kind and name. They are durable.
pub(in crate::remote) fn reconcile(
    branches: &Branches,
    devices: &[DeviceRefs],
    progress: &dyn Progress,
) -> Result<Vec<RefUpdate>> {
    // Before any name is made that starts with one of theirs.
    KnownPeers(&branches.store).add_devices(devices.iter().map(|it| it.device.as_str()))?;
    let reconciler = Reconciler { branches, history: &branches.history, progress };
    let mut offers = reconciler.offers_of(devices)?;
    // The newest goes first, so that a head which it includes is not taken for a rival.
    offers.sort_by_key(|offer| (offer.shared.kind, Reverse(offer.revision.number)));
    let mut updates = Vec::new();
    for offer in offers {
        // This counts nothing, but fails if the user has left.
        progress.advance(0)?;
        if let Some(update) = reconciler.consider(&offer)? {
            updates.push(update);
        }
    }
    // Tags and seen refs survive only a kill so far. One sync of the disk serves them all.
    if !updates.is_empty() {
        branches.store.sync()?;
    }
    updates.sort_by(|a, b| (a.kind, &a.name).cmp(&(b.kind, &b.name)));
    Ok(updates)
}

/// Durably adds the repository's own values to the seen refs, so that they are not acted on when
/// they come back from a remote.
pub(super) fn mark_own_refs_seen(history: &History, refs: &SharedRefs) -> Result<()> {
    let values = refs.all.iter().map(|shared| (shared.kind, &shared.name, shared.target));
    SeenRefs(&history.store).insert_all(values)
}

/// If the current branch of a new replica is unused, makes another device's the current one.
pub(in crate::remote) fn adopt_current_branch(
    history: &History,
    devices: &[DeviceRefs],
) -> Result<()> {
    // Begun first, so that no snapshot can give the branch a head after it has been looked at.
    let mut transaction = Transaction::begin(history)?;
    let own = history.current_branch()?;
    let may_have_edits = has_checkpoint(&history.store, &own)?;
    if may_have_edits || history.head(&own)?.is_some() {
        return Ok(());
    }
    for branch in devices.iter().filter_map(|device| device.refs.current_branch.as_ref()) {
        if history.head(branch)?.is_some() {
            transaction.set_current_branch(branch);
            break;
        }
    }
    transaction.commit_if_any(Durability::PowerLoss)
}

/// A device's value for a branch or tag, whose revision is here.
struct RefOffer<'a> {
    device: &'a DeviceName,
    shared: &'a SharedRef,
    revision: Revision,
}

/// How an offer stands to the local reference of its name.
enum RefRelation {
    /// The local one has all that it offers.
    Included,
    /// There is no local one, and the name is free.
    New,
    /// It descends from the local one.
    Ahead,
    Conflicting,
}

struct Reconciler<'a> {
    branches: &'a Branches,
    history: &'a History,
    progress: &'a dyn Progress,
}

impl Reconciler<'_> {
    fn offers_of<'d>(&self, devices: &'d [DeviceRefs]) -> Result<Vec<RefOffer<'d>>> {
        let mut offers = Vec::new();
        for DeviceRefs { device, refs } in devices {
            for shared in &refs.all {
                // Its packs have not arrived. It stays unseen, and a later sync takes it.
                let Some(number) = self.history.number_of(shared.target)? else { continue };
                match self.history.find(number)? {
                    Some(revision) => offers.push(RefOffer { device, shared, revision }),
                    None => self.warn_of_forgotten(device, shared)?,
                }
            }
        }
        Ok(offers)
    }

    /// Says so if a branch or tag that was never here cannot arrive, since its revision is gone.
    fn warn_of_forgotten(&self, device: &DeviceName, shared: &SharedRef) -> Result<()> {
        let SharedRef { kind, name, target, .. } = shared;
        if !self.was_seen(*kind, name, *target)? && self.local_target(*kind, name)?.is_none() {
            self.progress.warn(&format!(
                "{name} of {device} is left out, since its revision has been forgotten here"
            ));
        }
        Ok(())
    }

    /// Acts on one offer, unless it has been seen.
    fn consider(&self, offer: &RefOffer) -> Result<Option<RefUpdate>> {
        let SharedRef { kind, name, target, .. } = offer.shared;
        if self.was_seen(*kind, name, *target)? {
            return Ok(None);
        }
        // No lock is held, so this may go out of date. `set_ref` then changes nothing.
        let local = self.local_target(*kind, name)?;
        let outcome = match self.relation(offer, local.as_ref())? {
            RefRelation::New => RefUpdateOutcome::Created,
            RefRelation::Ahead => RefUpdateOutcome::FastForwarded,
            RefRelation::Included => {
                self.mark_seen(offer, name)?;
                return Ok(None);
            }
            RefRelation::Conflicting => {
                let update = self.set_aside(offer, RefUpdateOutcome::Diverged)?;
                // If it could not be set aside it stays unseen, and the next sync tries again.
                if update.is_some() {
                    self.mark_seen(offer, name)?;
                }
                return Ok(update);
            }
        };
        match self.set_ref(offer, name, local.as_ref(), outcome) {
            Ok(update) => Ok(Some(update)),
            // It stays unseen under its own name, so the next sync tries again.
            Err(error) if error.kind() == ErrorKind::PendingEdits => {
                self.set_aside(offer, RefUpdateOutcome::PendingEdits)
            }
            Err(error) => Err(error),
        }
    }

    fn relation(&self, offer: &RefOffer, local: Option<&Revision>) -> Result<RefRelation> {
        let SharedRef { kind, name, .. } = offer.shared;
        let Some(local) = local else {
            // A mount could not show both `a` and `a/b`.
            return Ok(match self.history.nested_with(*kind, name)? {
                Some(_) => RefRelation::Conflicting,
                None => RefRelation::New,
            });
        };
        if self.includes(*kind, local, &offer.revision)? {
            Ok(RefRelation::Included)
        } else if self.includes(*kind, &offer.revision, local)? {
            Ok(RefRelation::Ahead)
        } else {
            Ok(RefRelation::Conflicting)
        }
    }

    /// Sets `DEVICE/NAME`. If that cannot be done, it warns and returns `None`, so that one name
    /// does not stop the sync.
    fn set_aside(&self, offer: &RefOffer, outcome: RefUpdateOutcome) -> Result<Option<RefUpdate>> {
        match self.set_under_device(offer, outcome) {
            Ok(update) => Ok(Some(update)),
            Err(error) if matches!(error.kind(), ErrorKind::Failed | ErrorKind::PendingEdits) => {
                self.progress.warn(&format!(
                    "{} of {} is revision {}, but {error}",
                    offer.shared.name, offer.device, offer.revision.number
                ));
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn set_under_device(&self, offer: &RefOffer, outcome: RefUpdateOutcome) -> Result<RefUpdate> {
        let kind = offer.shared.kind;
        let name = RefName::new(&format!("{}/{}", offer.device, offer.shared.name))?;
        let old = self.local_target(kind, &name)?;
        if let Some(old) = &old {
            if self.includes(kind, old, &offer.revision)? {
                return Ok(RefUpdate { kind, name, revision: old.clone(), outcome });
            }
            // A value that a sync put here has been seen, and may be replaced by any other. One
            // that has not been seen is the user's own work, and may only be fast-forwarded.
            let is_users_own = !self.was_seen(kind, &name, old.id)?;
            if is_users_own && !self.includes(kind, &offer.revision, old)? {
                return Err(Error::failed(format!("{name} has been changed here")));
            }
        }
        self.set_ref(offer, &name, old.as_ref(), outcome)
    }

    /// Moves `name` from `old` to the offer's revision.
    ///
    /// It is a compare-and-swap. If the reference is no longer at `old`, as after a snapshot on
    /// another thread, or if the branch has edits, this fails with [`ErrorKind::PendingEdits`].
    fn set_ref(
        &self,
        offer: &RefOffer,
        name: &RefName,
        old: Option<&Revision>,
        outcome: RefUpdateOutcome,
    ) -> Result<RefUpdate> {
        let kind = offer.shared.kind;
        match kind {
            RefKind::Branch => {
                let old_head = old.map(|old| old.number);
                self.branches.advance(name, old_head, &offer.revision, self.progress)?;
            }
            RefKind::Tag => self.set_tag(offer, name, old)?,
        }
        // Only now is it seen, so no crash can make a sync skip a value that it never took. After a
        // crash just before this, the next sync finds that the reference includes the offer.
        self.mark_seen(offer, name)?;
        Ok(RefUpdate { kind, name: name.clone(), revision: offer.revision.clone(), outcome })
    }

    fn set_tag(&self, offer: &RefOffer, name: &RefName, old: Option<&Revision>) -> Result<()> {
        // No tag can change while the transaction is open.
        let mut transaction = Transaction::begin(self.history)?;
        if self.local_target(RefKind::Tag, name)?.as_ref() != old {
            let message = format!("the tag {name} has just moved");
            return Err(Error::new(ErrorKind::PendingEdits, message));
        }
        let annotations = offer.shared.annotations.clone();
        transaction.set_tag(name, &Tag { target: offer.revision.number, annotations })?;
        transaction.commit(Durability::Kill)
    }

    fn local_target(&self, kind: RefKind, name: &RefName) -> Result<Option<Revision>> {
        match kind {
            RefKind::Branch => self.history.head(name),
            RefKind::Tag => match self.history.tag(name)? {
                Some(tag) => self.history.revision(tag.target).map(Some),
                None => Ok(None),
            },
        }
    }

    /// Whether a reference at `newer` makes one at `older` needless. Tags never move by themselves.
    fn includes(&self, kind: RefKind, newer: &Revision, older: &Revision) -> Result<bool> {
        match kind {
            RefKind::Branch => self.history.is_ancestor(older.number, newer.number),
            RefKind::Tag => Ok(older.id == newer.id),
        }
    }

    fn was_seen(&self, kind: RefKind, name: &RefName, target: CommitId) -> Result<bool> {
        SeenRefs(&self.history.store).contains(kind, name, target)
    }

    /// Adds the offer's value under `name`, which is its own or that with the device's in front.
    fn mark_seen(&self, offer: &RefOffer, name: &RefName) -> Result<()> {
        SeenRefs(&self.history.store).insert(offer.shared.kind, name, offer.shared.target)
    }
}
