//! Bringing branches and tags in line with those of other devices. Ancestry decides, never a clock.
//!
//! Each value of a reference is acted on once. So a branch or tag that the user has deleted or
//! moved back stays so, although other devices still tell of it.

use std::cmp::Reverse;

use super::identity::Device;
use super::refs::{Refs, SharedRef};
use crate::error::{Error, ErrorKind, Result};
use crate::history::{History, RefKind, RefName, Revision, SeenRefs, Tag, Transaction};
use crate::object::CommitId;
use crate::progress::Progress;
use crate::store::Durability;
use crate::work::Branches;

/// A branch or tag that was set.
pub(crate) struct Update {
    pub kind: RefKind,
    pub name: RefName,
    pub revision: Revision,
    pub outcome: Outcome,
}

#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Outcome {
    Created,
    FastForwarded,
    /// The local one says something else, so this one is under the device's name.
    Diverged,
    /// The branch could be fast-forwarded but for its pending edits. This is under the device's name.
    PendingEdits,
}

pub(super) fn reconcile(
    branches: &Branches,
    devices: &[(Device, Refs)],
    progress: &dyn Progress,
) -> Result<Vec<Update>> {
    let (history, mut offers) = (&*branches.history, Vec::new());
    let (reconciler, mut updates) = (Reconciler { branches, history, progress }, Vec::new());
    for (device, refs) in devices {
        for shared in &refs.all {
            let Some(number) = history.number_of(shared.target)? else { continue };
            match history.find(number)? {
                Some(revision) => offers.push(Offer { device, shared, revision }),
                None => reconciler.warn_of_forgotten(device, shared)?,
            }
        }
    }
    // The newest goes first, so that a head which it includes is not taken for a rival.
    offers.sort_by_key(|offer| (offer.shared.kind, Reverse(offer.revision.number)));
    for offer in offers {
        progress.advance(0)?;
        updates.extend(reconciler.consider(&offer)?);
    }
    if !updates.is_empty() {
        branches.store.sync()?;
    }
    updates.sort_by(|a, b| (a.kind, &a.name).cmp(&(b.kind, &b.name)));
    Ok(updates)
}

/// Notes that these values are the repository's own, so that they are not acted on if they come back.
pub(super) fn note_shared(history: &History, refs: &Refs) -> Result<()> {
    let values = refs.all.iter().map(|shared| (shared.kind, &shared.name, shared.target));
    SeenRefs(&history.store).insert_all(values)
}

struct Offer<'a> {
    device: &'a Device,
    shared: &'a SharedRef,
    revision: Revision,
}

struct Reconciler<'a> {
    branches: &'a Branches,
    history: &'a History,
    progress: &'a dyn Progress,
}

impl Reconciler<'_> {
    fn consider(&self, offer: &Offer) -> Result<Option<Update>> {
        let SharedRef { kind, name, target, .. } = offer.shared;
        if self.was_seen(*kind, name, *target)? {
            return Ok(None);
        }
        let local = self.target(*kind, name)?;
        let outcome = match &local {
            Some(local) if self.includes(*kind, local, &offer.revision)? => {
                return self.mark_seen(offer, name).map(|()| None);
            }
            Some(local) if self.includes(*kind, &offer.revision, local)? => Outcome::FastForwarded,
            None if !self.clashes(*kind, name)? => Outcome::Created,
            _ => {
                let update = self.set_aside(offer, Outcome::Diverged)?;
                if update.is_some() {
                    self.mark_seen(offer, name)?;
                }
                return Ok(update);
            }
        };
        match self.set(offer, name, local.as_ref(), outcome) {
            // It is not marked as seen, so the next sync tries again.
            Err(error) if error.kind() == ErrorKind::PendingEdits => {
                self.set_aside(offer, Outcome::PendingEdits)
            }
            update => update.map(Some),
        }
    }

    /// Says so if a branch or tag that was never here cannot arrive, since its revision is gone.
    fn warn_of_forgotten(&self, device: &Device, shared: &SharedRef) -> Result<()> {
        let SharedRef { kind, name, target, .. } = shared;
        if !self.was_seen(*kind, name, *target)? && self.target(*kind, name)?.is_none() {
            self.progress.warn(&format!(
                "{name} of {device} is left out, since its revision has been forgotten here"
            ));
        }
        Ok(())
    }

    /// Sets `DEVICE/NAME`. If the user has made that a branch of their own, it is left alone.
    fn set_aside(&self, offer: &Offer, outcome: Outcome) -> Result<Option<Update>> {
        let SharedRef { kind, name, .. } = offer.shared;
        let place = || {
            let name = RefName::new(&format!("{}/{name}", offer.device))?;
            let old = self.target(*kind, &name)?;
            match &old {
                Some(old) if self.includes(*kind, old, &offer.revision)? => {
                    Ok(Update { kind: *kind, name, revision: old.clone(), outcome })
                }
                Some(old)
                    if !self.was_seen(*kind, &name, old.id)?
                        && !self.includes(*kind, &offer.revision, old)? =>
                {
                    Err(Error::failed(format!("{name} has been changed here")))
                }
                _ => self.set(offer, &name, old.as_ref(), outcome),
            }
        };
        match place() {
            Err(error) if matches!(error.kind(), ErrorKind::Failed | ErrorKind::PendingEdits) => {
                let (device, number) = (offer.device, offer.revision.number);
                self.progress
                    .warn(&format!("{name} of {device} is revision {number}, but {error}"));
                Ok(None)
            }
            update => update.map(Some),
        }
    }

    fn set(
        &self,
        offer: &Offer,
        name: &RefName,
        old: Option<&Revision>,
        outcome: Outcome,
    ) -> Result<Update> {
        let (kind, revision) = (offer.shared.kind, offer.revision.clone());
        if kind == RefKind::Branch {
            self.branches.advance(name, old.map(|old| old.number), &revision, self.progress)?;
        } else {
            let mut transaction = Transaction::begin(self.history)?;
            if self.target(kind, name)?.as_ref() != old {
                return Err(Error::new(
                    ErrorKind::PendingEdits,
                    format!("the tag {name} has just moved"),
                ));
            }
            let annotations = offer.shared.annotations.clone();
            transaction.set_tag(name, &Tag { target: revision.number, annotations })?;
            transaction.commit(Durability::Kill)?;
        }
        self.mark_seen(offer, name)?;
        Ok(Update { kind, name: name.clone(), revision, outcome })
    }

    fn target(&self, kind: RefKind, name: &RefName) -> Result<Option<Revision>> {
        match kind {
            RefKind::Branch => self.history.head(name),
            RefKind::Tag => {
                self.history.tag(name)?.map(|t| self.history.revision(t.target)).transpose()
            }
        }
    }

    /// Whether a reference at `newer` makes one at `older` needless. Tags never move by themselves.
    fn includes(&self, kind: RefKind, newer: &Revision, older: &Revision) -> Result<bool> {
        match kind {
            RefKind::Branch => self.history.is_ancestor(older.number, newer.number),
            RefKind::Tag => Ok(older.id == newer.id),
        }
    }

    /// Whether the mount could not show a new reference beside those that there are.
    fn clashes(&self, kind: RefKind, name: &RefName) -> Result<bool> {
        Ok(self.history.nested_with(kind, name)?.is_some())
    }

    fn was_seen(&self, kind: RefKind, name: &RefName, target: CommitId) -> Result<bool> {
        SeenRefs(&self.history.store).contains(kind, name, target)
    }

    fn mark_seen(&self, offer: &Offer, name: &RefName) -> Result<()> {
        SeenRefs(&self.history.store).insert(offer.shared.kind, name, offer.shared.target)
    }
}
