//! Bringing branches and tags in line with those of other devices. Ancestry decides, never a clock.
//!
//! Each value of a reference is acted on once. So a branch or tag that the user has deleted or
//! moved back stays so, although other devices still tell of it.

use std::cmp::Reverse;

use super::identity::Device;
use super::refs::{RefKind, Refs, SharedRef};
use crate::error::{Error, Fault, Result};
use crate::history::{History, RefName, Revision, Tag};
use crate::object::CommitId;
use crate::progress::Progress;
use crate::store::{Batch, Durability, Table};
use crate::work::Repo;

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
    repo: &Repo,
    devices: &[(Device, Refs)],
    progress: &dyn Progress,
) -> Result<Vec<Update>> {
    let (history, mut offers) = (&*repo.history, Vec::new());
    let (reconciler, mut updates) = (Reconciler { repo, history, progress }, Vec::new());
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
        repo.store.write(Batch::default(), Durability::PowerLoss)?;
    }
    updates.sort_by(|a, b| (a.kind, &a.name).cmp(&(b.kind, &b.name)));
    Ok(updates)
}

/// Notes that these values are the repository's own, so that they are not acted on if they come back.
pub(super) fn note_shared(history: &History, refs: &Refs) -> Result<()> {
    let mut batch = Batch::default();
    for SharedRef { kind, name, target, .. } in &refs.all {
        let key = key(*kind, name, *target);
        if history.store.get_raw(Table::Heard, &key)?.is_none() {
            batch.put(Table::Heard, &key, &[]);
        }
    }
    if batch.is_empty() { Ok(()) } else { history.store.write(batch, Durability::PowerLoss) }
}

fn key(kind: RefKind, name: &RefName, target: CommitId) -> Vec<u8> {
    let kind = if kind == RefKind::Branch { b"b" } else { b"t" };
    [kind, name.key(), b"\0", &target.0.0].concat()
}

struct Offer<'a> {
    device: &'a Device,
    shared: &'a SharedRef,
    revision: Revision,
}

struct Reconciler<'a> {
    repo: &'a Repo,
    history: &'a History,
    progress: &'a dyn Progress,
}

impl Reconciler<'_> {
    fn consider(&self, offer: &Offer) -> Result<Option<Update>> {
        let SharedRef { kind, name, target, .. } = offer.shared;
        if self.was_heard(*kind, name, *target)? {
            return Ok(None);
        }
        let local = self.target(*kind, name)?;
        let outcome = match &local {
            Some(local) if self.includes(*kind, local, &offer.revision)? => {
                return self.hear(offer, name).map(|()| None);
            }
            Some(local) if self.includes(*kind, &offer.revision, local)? => Outcome::FastForwarded,
            None if !self.clashes(*kind, name)? => Outcome::Created,
            _ => {
                let update = self.set_aside(offer, Outcome::Diverged)?;
                if update.is_some() {
                    self.hear(offer, name)?;
                }
                return Ok(update);
            }
        };
        match self.set(offer, name, local.as_ref(), outcome) {
            // It is not marked as heard, so the next sync tries again.
            Err(error) if error.fault() == Fault::PendingEdits => {
                self.set_aside(offer, Outcome::PendingEdits)
            }
            update => update.map(Some),
        }
    }

    /// Says so if a branch or tag that was never here cannot arrive, since its revision is gone.
    fn warn_of_forgotten(&self, device: &Device, shared: &SharedRef) -> Result<()> {
        let SharedRef { kind, name, target, .. } = shared;
        if !self.was_heard(*kind, name, *target)? && self.target(*kind, name)?.is_none() {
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
                    if !self.was_heard(*kind, &name, old.id)?
                        && !self.includes(*kind, &offer.revision, old)? =>
                {
                    Err(Error::failed(format!("{name} has been changed here")))
                }
                _ => self.set(offer, &name, old.as_ref(), outcome),
            }
        };
        match place() {
            Err(error) if matches!(error.fault(), Fault::Failed | Fault::PendingEdits) => {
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
            self.repo.advance(name, old.map(|old| old.number), &revision, self.progress)?;
        } else {
            let mut transaction = self.history.begin()?;
            if self.target(kind, name)?.as_ref() != old {
                return Err(Error::new(
                    Fault::PendingEdits,
                    format!("the tag {name} has just moved"),
                ));
            }
            let annotations = offer.shared.annotations.clone();
            transaction.set_tag(name, &Tag { target: revision.number, annotations })?;
            transaction.commit(Durability::Kill)?;
        }
        self.hear(offer, name)?;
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
        let table = if kind == RefKind::Branch { Table::Branches } else { Table::Tags };
        Ok(self.history.nested_with(table, name)?.is_some())
    }

    fn was_heard(&self, kind: RefKind, name: &RefName, target: CommitId) -> Result<bool> {
        Ok(self.repo.store.get_raw(Table::Heard, &key(kind, name, target))?.is_some())
    }

    fn hear(&self, offer: &Offer, name: &RefName) -> Result<()> {
        let mut batch = Batch::default();
        batch.put(Table::Heard, &key(offer.shared.kind, name, offer.shared.target), &[]);
        self.repo.store.write(batch, Durability::Kill)
    }
}
