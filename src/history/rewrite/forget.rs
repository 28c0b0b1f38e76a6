//! Forgetting revisions. The survivors keep their numbers and ids, and bridge the gaps.
//!
//! Commits do not change, only the records of revisions. A survivor's parents become its nearest
//! ancestors that survive, and its path events and its run are worked out again to match.

use std::collections::{BTreeMap, BTreeSet};
use std::slice;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::error::{Context, Error, Result};
use crate::history::index::paths::{PathEvents, keys_of_revisions};
use crate::history::revision::{RevNo, Revision};
use crate::history::tables::History;
use crate::history::transaction::Transaction;
use crate::history::verify::indexes::path_events_of;
use crate::progress::{NoProgress, Progress, Unit};
use crate::store::{Durability, Table};

/// Forgets the revisions `numbers` in one durable step, or fails if a branch or tag names one.
/// The caller holds the store's `MaintenanceLock`.
pub(crate) fn forget_revisions(
    history: &History,
    numbers: &BTreeSet<RevNo>,
    progress: &dyn Progress,
) -> Result<()> {
    // The long work is done outside the transaction, while snapshots go on. They only add
    // revisions with higher numbers. What alters an existing one needs the maintenance lock, so
    // the plan can become incomplete, but not wrong.
    let mut plan = ForgetPlan::new(history, numbers);
    progress.stage("Bridging the gaps", Unit::Items, None);
    plan.catch_up(progress)?;
    let mut stale_keys = plan.stale_path_keys()?;
    let reindexed = plan.new_events.len();

    // From here on nothing is added, and snapshots wait only for what they added meanwhile. A
    // commit that is added after us, and names a forgotten parent, is bridged by `add_revision`.
    let mut transaction = Transaction::begin(history)?;
    plan.catch_up(&NoProgress)?;
    if plan.new_events.len() > reindexed {
        // A new revision is the child of one that goes, so its events are stale too.
        stale_keys = plan.stale_path_keys()?;
    }
    // References move only in transactions. One that comes after us finds the revision gone.
    require_unreferenced(history, numbers)?;

    // A batch is applied in order, so an event that keeps its key is deleted and then put back.
    for key in &stale_keys {
        transaction.batch.delete(Table::Paths, key);
    }
    for revision in &plan.removed {
        transaction.remove(revision);
    }
    for revision in &plan.new_records {
        transaction.put_record(revision);
    }
    for (number, events) in &plan.new_events {
        events.write(*number, &mut transaction.batch);
    }
    transaction.commit(Durability::PowerLoss)
}

fn require_unreferenced(history: &History, numbers: &BTreeSet<RevNo>) -> Result<()> {
    for (number, name) in history.referenced()? {
        if numbers.contains(&number) {
            let error = Error::failed(format!("revision {number} has just become the {name}"));
            return Err(error.with_hint("nothing was forgotten; try again"));
        }
    }
    Ok(())
}

/// What the revisions will be once some have been forgotten. It is made in order of number, so a
/// revision's parents have been planned before it.
struct ForgetPlan<'a> {
    history: &'a History,
    to_forget: &'a BTreeSet<RevNo>,
    /// The next revision to look at.
    next: RevNo,
    /// For each revision so far, whether it survives or not: its nearest ancestors that survive.
    parents: FxHashMap<RevNo, Vec<RevNo>>,
    /// The newest survivor so far, as it will be.
    last_survivor: Option<Revision>,
    removed: Vec<Revision>,
    /// The survivors whose parents or run change, as they will be.
    new_records: Vec<Revision>,
    /// The events of the survivors whose parents change.
    new_events: BTreeMap<RevNo, PathEvents>,
}

impl<'a> ForgetPlan<'a> {
    fn new(history: &'a History, to_forget: &'a BTreeSet<RevNo>) -> Self {
        Self {
            history,
            to_forget,
            next: RevNo(1),
            parents: FxHashMap::default(),
            last_survivor: None,
            removed: Vec::new(),
            new_records: Vec::new(),
            new_events: BTreeMap::new(),
        }
    }

    /// Plans for the revisions that have been added since the last call.
    fn catch_up(&mut self, progress: &dyn Progress) -> Result<()> {
        for revision in self.history.revisions_from(self.next) {
            let revision = revision?;
            let parents = self.bridge(&revision.parents);
            self.parents.insert(revision.number, parents.clone());
            self.next = RevNo(revision.number.0 + 1);
            if self.to_forget.contains(&revision.number) {
                self.removed.push(revision);
            } else {
                self.keep(revision, parents)?;
            }
            progress.advance(1)?;
        }
        Ok(())
    }

    /// Plans for a survivor, whose parents will be `parents`.
    fn keep(&mut self, old: Revision, parents: Vec<RevNo>) -> Result<()> {
        if parents != old.parents {
            // What the forgotten revisions changed now shows as the work of this one.
            let events = self
                .events_against(&old, &parents)
                .context(|| format!("cannot index revision {}", old.number))?;
            self.new_events.insert(old.number, events);
        }
        let run_start = match self.last_survivor.take() {
            // The two were in one run, so time does not go back from one to the other, and every
            // number between them is forgotten. The run's start moves if that is forgotten too.
            Some(last) if parents == [last.number] && old.run_start <= last.number => {
                last.run_start
            }
            // To start a new run is always right.
            _ => old.number,
        };
        let new = Revision { parents, run_start, ..old };
        if new != old {
            self.new_records.push(new.clone());
        }
        self.last_survivor = Some(new);
        Ok(())
    }

    fn events_against(&self, revision: &Revision, parents: &[RevNo]) -> Result<PathEvents> {
        let root = self.history.root(revision)?;
        path_events_of(self.history, &*self.history.store, &root, parents)
    }

    /// `parents`, with each that will be forgotten replaced by its nearest ancestors that survive.
    fn bridge(&self, parents: &[RevNo]) -> Vec<RevNo> {
        let mut bridged = Vec::new();
        let mut seen = FxHashSet::default();
        for parent in parents {
            let survivors = match self.parents.get(parent) {
                Some(ancestors) if self.to_forget.contains(parent) => ancestors,
                _ => slice::from_ref(parent),
            };
            for survivor in survivors {
                if seen.insert(*survivor) {
                    bridged.push(*survivor);
                }
            }
        }
        if bridged != parents {
            self.drop_redundant(&mut bridged, parents);
        }
        bridged
    }

    /// Takes out of `bridged` the ancestors of its other members, which no ancestry will miss.
    /// Without this, each forgotten merge would add parents to all that follows it.
    ///
    /// The first always stays, since it is the branch's own line, and so do the `original` ones.
    fn drop_redundant(&self, bridged: &mut Vec<RevNo>, original: &[RevNo]) {
        let Some((&first, others)) = bridged.split_first() else { return };
        let Some(&oldest) = others.iter().min() else { return };
        let implied = self.ancestors(bridged, oldest);
        bridged.retain(|number| {
            *number == first || original.contains(number) || !implied.contains(number)
        });
    }

    /// The ancestors that any of `survivors` will have, as far back as `oldest`.
    fn ancestors(&self, survivors: &[RevNo], oldest: RevNo) -> FxHashSet<RevNo> {
        let mut found = FxHashSet::default();
        let mut stack = survivors.to_vec();
        while let Some(number) = stack.pop() {
            let Some(parents) = self.parents.get(&number) else { continue };
            for &parent in parents {
                if parent >= oldest && found.insert(parent) {
                    stack.push(parent);
                }
            }
        }
        found
    }

    /// The keys of the path events that are to be deleted, or written anew.
    fn stale_path_keys(&self) -> Result<Vec<Vec<u8>>> {
        keys_of_revisions(&self.history.store, |number| {
            self.to_forget.contains(&number) || self.new_events.contains_key(&number)
        })
    }
}
