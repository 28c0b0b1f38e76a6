//! The per-path index: which revisions changed a path, without looking at the others.
//!
//! A revision records the entry of each path that differs from all of its parents. A directory
//! that appears or vanishes is one event, however much it holds, so moving a tree costs two. A
//! query therefore reads the events of the path itself and those of the directories above it.

use std::collections::{BTreeMap, BTreeSet};

use super::{Ancestry, History, RevNo, diff_trees};
use crate::error::Result;
use crate::object::{Decoder, Encode, Encoder, Entry, Name, Source, TreePath, malformed};
use crate::store::{Batch, Table};

/// What one revision did to one path.
#[derive(Clone, Debug)]
enum Event {
    /// The path now holds this, or nothing. What lies below it has no events of its own.
    Replaced(Option<Entry>),
    /// A directory's mode, owner or xattrs changed. What lies below it has its own events.
    Retouched(Entry),
}

/// The events of one revision.
pub(crate) struct PathEvents(Vec<(TreePath, Event)>);

/// What a path held from one revision on.
#[derive(Clone, Debug)]
pub(crate) struct PathVersion {
    pub revision: RevNo,
    /// `None` if the revision removed it.
    pub entry: Option<Entry>,
}

impl PathEvents {
    /// The events of a revision with the root `root`, whose parents have the roots `parents`.
    pub fn new(source: &dyn Source, parents: &[Entry], root: &Entry) -> Result<Self> {
        let mut events = Vec::new();
        let (first, others) = (parents.first().cloned(), parents.get(1..).unwrap_or_default());
        diff_trees(source, &TreePath::root(), first, Some(root.clone()), &mut |change| {
            for other in others {
                if other.find(source, &change.path)? == change.new {
                    return Ok(false);
                }
            }
            match (&change.old, &change.new) {
                (Some(old), Some(new)) if old.as_dir().is_some() && new.as_dir().is_some() => {
                    let (a, b) = (&old.attrs, &new.attrs);
                    if (a.mode, a.owner, &a.xattrs) != (b.mode, b.owner, &b.xattrs) {
                        events.push((change.path.clone(), Event::Retouched(new.clone())));
                    }
                    Ok(true)
                }
                _ => {
                    events.push((change.path.clone(), Event::Replaced(change.new.clone())));
                    Ok(false)
                }
            }
        })?;
        Ok(Self(events))
    }

    pub(super) fn write(&self, number: RevNo, batch: &mut Batch) {
        self.rows(number).for_each(|(key, event)| batch.put(Table::Paths, &key, &event));
    }

    /// The keys and values that record these events for the revision `number`.
    pub(super) fn rows(&self, number: RevNo) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
        self.0.iter().map(move |(path, event)| (key(path, number), event.to_bytes()))
    }
}

/// Keys are the directory, NUL, the name, NUL, the number. So the names in one directory are
/// adjacent, and the root, with no directory or name, sorts first.
fn key(path: &TreePath, number: RevNo) -> Vec<u8> {
    [&prefix(path)[..], &number.key()].concat()
}

fn prefix(path: &TreePath) -> Vec<u8> {
    match path.split_last() {
        Some((dir, name)) => [dir.as_bytes(), b"\0", name.as_bytes(), b"\0"].concat(),
        None => vec![0, 0],
    }
}

impl History {
    /// Each revision of `within` that changed the entry at `path`, oldest first. For a directory,
    /// changes to what it holds do not count.
    pub fn versions(&self, path: &TreePath, within: Option<&Ancestry>) -> Result<Vec<PathVersion>> {
        let mut versions = BTreeMap::new();
        for (revision, event) in self.events(path, within)? {
            let entry = match event {
                Event::Replaced(entry) => entry,
                Event::Retouched(entry) => Some(entry),
            };
            versions.insert(revision, entry);
        }
        let mut above = path.clone();
        while !above.is_root() {
            above.pop();
            let rest = path.strip_prefix(&above).unwrap_or_default();
            for (revision, event) in self.events(&above, within)? {
                let Event::Replaced(top) = event else { continue };
                let entry = top.map_or(Ok(None), |top| top.find(&*self.store, &rest))?;
                if self.differs_from_parents(revision, path, entry.as_ref())? {
                    versions.insert(revision, entry);
                }
            }
        }
        Ok(versions.into_iter().map(|(revision, entry)| PathVersion { revision, entry }).collect())
    }

    /// Each revision of `within` that changed `path` or anything below it.
    pub fn revisions_touching(
        &self,
        path: &TreePath,
        within: Option<&Ancestry>,
    ) -> Result<BTreeSet<RevNo>> {
        let mut numbers: BTreeSet<_> =
            self.versions(path, within)?.iter().map(|v| v.revision).collect();
        let separators: &[&[u8]] = if path.is_root() { &[b""] } else { &[b"\0", b"/"] };
        for separator in separators {
            for row in self.store.scan(Table::Paths, &[path.as_bytes(), separator].concat()) {
                let number = RevNo::from_key(&row?.0)?;
                if within.is_none_or(|within| within.contains(number)) {
                    numbers.insert(number);
                }
            }
        }
        Ok(numbers)
    }

    /// Every name that the directory `dir` held in any revision of `within`.
    pub fn names_ever_in(
        &self,
        dir: &TreePath,
        within: Option<&Ancestry>,
    ) -> Result<BTreeSet<Name>> {
        let mut names = BTreeSet::new();
        let arrivals = self.versions(dir, within)?.into_iter().filter_map(|v| v.entry?.as_dir());
        let mut previous = crate::object::DirRef::empty();
        for arrived in arrivals {
            for step in previous.compare(arrived, &*self.store) {
                names.insert(step?.0.detached());
            }
            previous = arrived;
        }
        let prefix = [dir.as_bytes(), b"\0"].concat();
        let mut scan = self.store.scan(Table::Paths, &prefix);
        while let Some((key, _)) = scan.next().transpose()? {
            let name = key.get(prefix.len()..key.len().saturating_sub(5)).unwrap_or_default();
            let number = RevNo::from_key(&key)?;
            if !name.is_empty() && within.is_none_or(|within| within.contains(number)) {
                names.insert(Name::new(name).map_err(|_| malformed("a name in the path index"))?);
                scan.seek(&[&prefix, name, b"\x01"].concat());
            }
        }
        Ok(names)
    }

    fn events(&self, path: &TreePath, within: Option<&Ancestry>) -> Result<Vec<(RevNo, Event)>> {
        let mut events = Vec::new();
        for row in self.store.scan(Table::Paths, &prefix(path)) {
            let (key, event) = row?;
            let number = RevNo::from_key(&key)?;
            if within.is_none_or(|within| within.contains(number)) {
                events.push((number, Event::from_bytes(event)?));
            }
        }
        Ok(events)
    }

    fn differs_from_parents(
        &self,
        number: RevNo,
        path: &TreePath,
        entry: Option<&Entry>,
    ) -> Result<bool> {
        let parents = self.revision(number)?.parents;
        for parent in &parents {
            if self.root(&self.revision(*parent)?)?.find(&*self.store, path)?.as_ref() == entry {
                return Ok(false);
            }
        }
        Ok(entry.is_some() || !parents.is_empty())
    }
}

impl Encode for Event {
    fn encode(&self, out: &mut Encoder) {
        match self {
            Self::Replaced(None) => out.byte(0),
            Self::Replaced(Some(entry)) => out.byte(1).put(entry),
            Self::Retouched(entry) => out.byte(2).put(entry),
        };
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        match input.byte()? {
            0 => Ok(Self::Replaced(None)),
            1 => Ok(Self::Replaced(Some(input.get()?))),
            2 => Ok(Self::Retouched(input.get()?)),
            _ => Err(malformed("an event in the path index")),
        }
    }
}
