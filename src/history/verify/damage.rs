//! Finding out what damaged objects affect: which revisions, and which paths in them.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::error::{Error, Result};
use crate::history::refs::RefName;
use crate::history::revision::{RevNo, Revision};
use crate::object::{Id, Role, Source, TreePath, with_stack};
use crate::progress::{Progress, Unit};
use crate::store::{Audit, Store};

/// An object that is damaged or missing.
pub(crate) struct Damage {
    pub reason: String,
    /// Empty if nothing needs the object.
    pub paths: BTreeMap<TreePath, Affected>,
}

impl Damage {
    fn new(error: &Error) -> Self {
        Self { reason: error.to_string(), paths: BTreeMap::new() }
    }
}

/// Where one path cannot be read.
#[derive(Clone, Default)]
pub(crate) struct Affected {
    /// Ranges of numbers, first and last, in order.
    pub revisions: Vec<(RevNo, RevNo)>,
    /// The branches whose `work/` is affected.
    pub work: BTreeSet<RefName>,
}

impl Affected {
    /// Adds the places of `other`.
    pub fn merge(&mut self, other: &Self) {
        self.work.extend(other.work.iter().cloned());
        let mut runs = [std::mem::take(&mut self.revisions), other.revisions.clone()].concat();
        runs.sort_unstable();
        for (first, last) in runs {
            match self.revisions.last_mut() {
                Some((_, end)) if end.0 + 1 >= first.0 => *end = last.max(*end),
                _ => self.revisions.push((first, last)),
            }
        }
    }

    /// `number` must be higher than those added before.
    fn add_revision(&mut self, number: RevNo) {
        match self.revisions.last_mut() {
            Some((_, last)) if last.0 + 1 == number.0 => *last = number,
            _ => self.revisions.push((number, number)),
        }
    }
}

/// The damaged objects at or below an object, with their paths from there.
type DamageBelow = BTreeMap<Id, BTreeSet<TreePath>>;

/// Walks trees for damage, reading each page once however many trees share it.
pub(crate) struct DamageSurvey<'a> {
    store: &'a Store,
    audit: &'a Audit,
    progress: &'a dyn Progress,
    /// One object can be at any number of paths. This many in each tree are named.
    max_paths: usize,
    /// By position in the inventory: the pages that are known to have no damage below them.
    sound: Vec<bool>,
    /// The objects that are known to have some.
    unsound: FxHashMap<Id, Rc<DamageBelow>>,
    /// What the audit found damaged, and what the walks have found missing or malformed.
    pub damaged: BTreeMap<Id, Damage>,
}

impl<'a> DamageSurvey<'a> {
    pub fn new(
        store: &'a Store,
        audit: &'a Audit,
        max_paths: usize,
        progress: &'a dyn Progress,
    ) -> Self {
        let damaged = audit.damaged.iter().map(|(id, error)| (*id, Damage::new(error))).collect();
        let sound = vec![false; audit.inventory.count()];
        Self { store, audit, progress, max_paths, sound, unsound: FxHashMap::default(), damaged }
    }

    /// Checks all that these revisions hold. They must be in order.
    pub fn revisions(&mut self, revisions: &[Revision]) -> Result<()> {
        self.progress.stage("Checking revisions", Unit::Items, Some(revisions.len() as u64));
        for revision in revisions {
            self.check(revision.id.0, &TreePath::root(), |affected| {
                affected.add_revision(revision.number);
            })?;
            self.progress.advance(1)?;
        }
        Ok(())
    }

    /// Checks an object that the `work/` of `branch` uses at `path`.
    pub fn work(&mut self, branch: &RefName, path: &TreePath, id: Id) -> Result<()> {
        self.check(id, path, |affected| {
            affected.work.insert(branch.clone());
        })
    }

    /// Calls `record` for each path at which there is damage below `top`, whose own is `top_path`.
    fn check(
        &mut self,
        top: Id,
        top_path: &TreePath,
        record: impl Fn(&mut Affected),
    ) -> Result<()> {
        let Some(below) = self.damage_below(top)? else { return Ok(()) };
        for (id, paths) in below.iter() {
            let Some(damage) = self.damaged.get_mut(id) else { continue };
            for path in paths {
                record(damage.paths.entry(joined(top_path, path)).or_default());
            }
        }
        Ok(())
    }

    /// `None` if the object and all below it are sound. It fails only when it is told to stop.
    fn damage_below(&mut self, id: Id) -> Result<Option<Rc<DamageBelow>>> {
        if let Some(known) = self.unsound.get(&id) {
            return Ok(Some(known.clone()));
        }
        let position = self.audit.inventory.position(id);
        let children = match self.audit.damaged.get(&id) {
            Some(error) => Err(error.clone()),
            None if self.needs_no_reading(id, position) => return Ok(None),
            None => self.store.local().object(id).and_then(|object| object.children()),
        };
        self.progress.advance(0)?;
        let below = match children {
            Ok(children) => with_stack(|| self.damage_below_children(children))?,
            Err(error) => {
                self.damaged.entry(id).or_insert_with(|| Damage::new(&error));
                DamageBelow::from([(id, BTreeSet::from([TreePath::root()]))])
            }
        };
        if below.is_empty() {
            if let Some(position) = position {
                self.sound[position] = true;
            }
            return Ok(None);
        }
        let below = Rc::new(below);
        self.unsound.insert(id, below.clone());
        Ok(Some(below))
    }

    /// Whether an object in which the audit found no damage is known to have none below it either.
    fn needs_no_reading(&self, id: Id, position: Option<usize>) -> bool {
        match position {
            Some(position) => self.sound[position] || self.audit.inventory.is_chunk(position),
            None => self.store.may_lack(id),
        }
    }

    fn damage_below_children(&mut self, children: Vec<(Role, Id)>) -> Result<DamageBelow> {
        let mut all = DamageBelow::new();
        for (role, child) in children {
            let Some(below) = self.damage_below(child)? else { continue };
            // The pages of one directory or file all have the same path.
            let mut child_path = TreePath::root();
            if let Role::Entry(name) = &role {
                child_path.push(name);
            }
            for (id, paths) in below.iter() {
                let known = all.entry(*id).or_default();
                let room = self.max_paths.saturating_sub(known.len());
                known.extend(paths.iter().take(room).map(|path| joined(&child_path, path)));
            }
        }
        Ok(all)
    }
}

fn joined(above: &TreePath, below: &TreePath) -> TreePath {
    let mut path = above.clone();
    for name in below.names() {
        path.push(&name);
    }
    path
}
