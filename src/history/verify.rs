//! Finding out what damage affects: which revisions, and which paths in them.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{History, RefName, RevNo, Revision};
use crate::error::{Error, Result};
use crate::object::{Id, Role, Source, TreePath, with_stack};
use crate::progress::{Progress, Unit};
use crate::store::{Audit, Store};

/// One object can be at any number of paths. This many in each tree are named.
const MAX_PATHS: usize = 100;

/// An object that is damaged or missing.
pub(crate) struct Damage {
    pub reason: String,
    /// Empty if nothing needs the object.
    pub paths: BTreeMap<TreePath, Affected>,
}

/// Where one path cannot be read.
#[derive(Default)]
pub(crate) struct Affected {
    /// Runs of numbers, first and last, in order.
    pub revisions: Vec<(RevNo, RevNo)>,
    /// The branches whose `work/` is affected.
    pub work: BTreeSet<RefName>,
}

/// The damaged objects at or below an object, with their paths from there.
type Below = BTreeMap<Id, BTreeSet<TreePath>>;

/// Walks trees, reading each page once however many trees share it.
pub(crate) struct Survey<'a> {
    store: &'a Store,
    audit: &'a Audit,
    progress: &'a dyn Progress,
    /// By position in the inventory: the pages with no damage below them.
    sound: Vec<bool>,
    unsound: FxHashMap<Id, Rc<Below>>,
    pub damaged: BTreeMap<Id, Damage>,
}

impl<'a> Survey<'a> {
    pub fn new(store: &'a Store, audit: &'a Audit, progress: &'a dyn Progress) -> Self {
        let damaged = audit.damaged.iter().map(|(id, error)| (*id, Damage::new(error))).collect();
        let sound = vec![false; audit.inventory.count()];
        Self { store, audit, progress, sound, unsound: FxHashMap::default(), damaged }
    }

    /// The revisions must be in order.
    pub fn revisions(&mut self, revisions: &[Revision]) -> Result<()> {
        self.progress.stage("Checking revisions", Unit::Items, Some(revisions.len() as u64));
        for &Revision { number, id, .. } in revisions {
            self.blame(id.0, &TreePath::root(), |affected| match affected.revisions.last_mut() {
                Some((_, last)) if last.0 + 1 == number.0 => *last = number,
                _ => affected.revisions.push((number, number)),
            })?;
            self.progress.advance(1)?;
        }
        Ok(())
    }

    /// Checks an object that the `work/` of `branch` uses at `path`.
    pub fn work(&mut self, branch: &RefName, path: &TreePath, id: Id) -> Result<()> {
        self.blame(id, path, |affected| _ = affected.work.insert(branch.clone()))
    }

    fn blame(&mut self, id: Id, at: &TreePath, note: impl Fn(&mut Affected)) -> Result<()> {
        for (id, paths) in self.below(id)?.iter().flat_map(|below| below.iter()) {
            let Some(damage) = self.damaged.get_mut(id) else { continue };
            paths.iter().for_each(|path| note(damage.paths.entry(joined(at, path)).or_default()));
        }
        Ok(())
    }

    fn below(&mut self, id: Id) -> Result<Option<Rc<Below>>> {
        if let Some(known) = self.unsound.get(&id) {
            return Ok(Some(known.clone()));
        }
        let position = self.audit.inventory.position(id);
        let is_sound = |at| self.sound[at] || self.audit.inventory.is_chunk(at);
        let children = match self.audit.damaged.get(&id) {
            Some(error) => Err(error.clone()),
            None if position.map_or_else(|| self.store.may_lack(id), is_sound) => return Ok(None),
            None => self.store.local().object(id).and_then(|object| object.children()),
        };
        self.progress.advance(0)?;
        let below = match children {
            Ok(children) => with_stack(|| self.below_all(children))?,
            Err(error) => {
                self.damaged.entry(id).or_insert_with(|| Damage::new(&error));
                Below::from([(id, [TreePath::root()].into())])
            }
        };
        if below.is_empty() {
            position.inspect(|at| self.sound[*at] = true);
            return Ok(None);
        }
        Ok(Some(self.unsound.entry(id).or_insert(Rc::new(below)).clone()))
    }

    fn below_all(&mut self, children: Vec<(Role, Id)>) -> Result<Below> {
        let mut all = Below::new();
        for (role, child) in children {
            let Some(below) = self.below(child)? else { continue };
            let mut step = TreePath::root();
            if let Role::Entry(name) = &role {
                step.push(name);
            }
            for (id, paths) in below.iter() {
                let known = all.entry(*id).or_default();
                let room = MAX_PATHS.saturating_sub(known.len());
                known.extend(paths.iter().take(room).map(|path| joined(&step, path)));
            }
        }
        Ok(all)
    }
}

impl Damage {
    fn new(error: &Error) -> Self {
        Self { reason: error.to_string(), paths: BTreeMap::new() }
    }
}

/// Every revision whose row can be read, in order, and what is wrong with the others.
pub(crate) fn readable_revisions(history: &History, flaws: &mut Vec<String>) -> Vec<Revision> {
    let mut revisions: Vec<Revision> = Vec::new();
    if history.revisions_from(RevNo(1)).try_for_each(|row| row.map(|r| revisions.push(r))).is_ok() {
        return revisions;
    }
    // A scan ends at damage, and lookups can go on past it.
    let first = revisions.last().map_or(1, |last| last.number.0 + 1);
    let newest = || history.revisions_back_from(RevNo::MAX).flatten().next().map(|r| r.number);
    let last = history.last_number().ok().or_else(newest).map_or(first, |last| last.0);
    let mut lost = Vec::new();
    for number in (first..=last).map(RevNo) {
        match history.find(number) {
            Ok(found) => revisions.extend(found),
            Err(error) => lost.push((number, error)),
        }
    }
    if let (Some((first, error)), Some((last, _))) = (lost.first(), lost.last()) {
        flaws.push(format!(
            "the records of revisions {first} to {last} cannot all be read: {error}"
        ));
    }
    revisions
}

fn joined(above: &TreePath, below: &TreePath) -> TreePath {
    let mut path = above.clone();
    below.names().for_each(|name| path.push(&name));
    path
}
