//! Forgetting revisions. The survivors keep their numbers and ids, and bridge the gaps.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::{FxHashMap, FxHashSet};

use super::{History, PathEvents, RevNo, Revision, Transaction};
use crate::error::{Error, Result};
use crate::history::indexes::events_of;
use crate::progress::{Progress, Unit};
use crate::store::{Durability, Table};

/// What the revisions will be once some have been forgotten.
struct Bridging<'a> {
    history: &'a History,
    doomed: &'a BTreeSet<RevNo>,
    /// The next revision to look at.
    next: RevNo,
    /// For a survivor its parents, and for a doomed revision its nearest ancestors that survive.
    parents: FxHashMap<RevNo, Vec<RevNo>>,
    last_survivor: Option<Revision>,
    gone: Vec<Revision>,
    rewritten: Vec<Revision>,
    /// The events of the survivors that have new parents.
    events: BTreeMap<RevNo, PathEvents>,
}

/// Forgets all of `doomed` in one durable step. The caller holds the store's `MaintenanceLock`.
pub(crate) fn forget_revisions(
    history: &History,
    doomed: &BTreeSet<RevNo>,
    progress: &dyn Progress,
) -> Result<()> {
    let mut plan = Bridging::new(history, doomed);
    progress.stage("Bridging the gaps", Unit::Items, None);
    plan.catch_up(progress)?;
    let (mut stale_keys, planned) = (plan.stale_path_keys()?, plan.events.len());

    // The long work is done, so snapshots wait only for what they have added meanwhile.
    let mut transaction = Transaction::begin(history)?;
    plan.catch_up(&crate::progress::NoProgress)?;
    if plan.events.len() > planned {
        stale_keys = plan.stale_path_keys()?;
    }
    if let Some((number, name)) =
        history.referenced()?.into_iter().find(|(n, _)| doomed.contains(n))
    {
        let error = Error::failed(format!("revision {number} has just become the {name}"));
        return Err(error.with_hint("nothing was forgotten; try again"));
    }
    stale_keys.iter().for_each(|key| transaction.batch.delete(Table::Paths, key));
    plan.gone.iter().for_each(|revision| transaction.remove(revision));
    for revision in &plan.rewritten {
        transaction.batch.put(Table::Revisions, &revision.number.key(), &revision.to_record());
    }
    plan.events.iter().for_each(|(number, events)| events.write(*number, &mut transaction.batch));
    transaction.commit(Durability::PowerLoss)
}

/// The keys of the path events of the revisions that `is_stale` accepts.
pub(super) fn path_keys(
    history: &History,
    is_stale: impl Fn(RevNo) -> bool,
) -> Result<Vec<Vec<u8>>> {
    let mut keys = Vec::new();
    for row in history.store.scan(Table::Paths, &[]) {
        let (key, _) = row?;
        keys.extend(is_stale(RevNo::from_key(&key)?).then_some(key));
    }
    Ok(keys)
}

impl<'a> Bridging<'a> {
    fn new(history: &'a History, doomed: &'a BTreeSet<RevNo>) -> Self {
        let (parents, last_survivor, gone, rewritten, events) = Default::default();
        Self { history, doomed, next: RevNo(1), parents, last_survivor, gone, rewritten, events }
    }

    fn catch_up(&mut self, progress: &dyn Progress) -> Result<()> {
        for revision in self.history.revisions_from(self.next) {
            let revision = revision?;
            let parents = self.bridged(&revision.parents);
            self.parents.insert(revision.number, parents.clone());
            self.next = RevNo(revision.number.0 + 1);
            if self.doomed.contains(&revision.number) {
                self.gone.push(revision);
            } else {
                self.keep(revision, parents)?;
            }
            progress.advance(1)?;
        }
        Ok(())
    }

    fn keep(&mut self, old: Revision, parents: Vec<RevNo>) -> Result<()> {
        let history = self.history;
        if parents != old.parents {
            let events = history
                .root(&old)
                .and_then(|root| events_of(history, &*history.store, &root, &parents));
            let events = events
                .map_err(|error| error.during(format!("cannot index revision {}", old.number)))?;
            self.events.insert(old.number, events);
        }
        let run_start = match self.last_survivor.take() {
            Some(last) if parents == [last.number] && old.run_start <= last.number => {
                last.run_start
            }
            _ => old.number,
        };
        let new = Revision { parents, run_start, ..old.clone() };
        self.rewritten.extend((new != old).then(|| new.clone()));
        self.last_survivor = Some(new);
        Ok(())
    }

    /// `parents`, with each that is doomed replaced by its nearest ancestors that survive.
    fn bridged(&self, parents: &[RevNo]) -> Vec<RevNo> {
        let (mut bridged, mut seen) = (Vec::new(), FxHashSet::default());
        for parent in parents {
            let stand_ins = self.parents.get(parent).filter(|_| self.doomed.contains(parent));
            let stand_ins = stand_ins.map_or(std::slice::from_ref(parent), Vec::as_slice);
            bridged.extend(stand_ins.iter().filter(|number| seen.insert(**number)));
        }
        // Without this, each forgotten merge would add parents to all that follows it.
        if let Some(oldest) = bridged.iter().skip(1).min().filter(|_| bridged != parents) {
            let (implied, first) = (self.ancestors(&bridged, *oldest), bridged[0]);
            bridged.retain(|number| {
                *number == first || parents.contains(number) || !implied.contains(number)
            });
        }
        bridged
    }

    /// The ancestors of any of `survivors`, as far back as `oldest`.
    fn ancestors(&self, survivors: &[RevNo], oldest: RevNo) -> FxHashSet<RevNo> {
        let (mut found, mut wanted) = (FxHashSet::default(), survivors.to_vec());
        while let Some(number) = wanted.pop() {
            let parents = self.parents.get(&number).into_iter().flatten();
            wanted.extend(parents.filter(|parent| **parent >= oldest && found.insert(**parent)));
        }
        found
    }

    fn stale_path_keys(&self) -> Result<Vec<Vec<u8>>> {
        path_keys(self.history, |number| {
            self.doomed.contains(&number) || self.events.contains_key(&number)
        })
    }
}
