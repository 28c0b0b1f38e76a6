//! The per-path index: which revisions changed a path, without looking at the others.
//!
//! A revision records the entry of each path that differs from all of its parents. A directory
//! that appears or vanishes is one event, however much it holds, so moving a tree costs two. A
//! query therefore reads the events of the path itself and those of the directories above it.

use std::collections::{BTreeMap, BTreeSet};

use super::{Ancestry, History, Impact, PathFilter, RevNo, diff_trees, walk_tree};
use crate::error::Result;
use crate::object::{Decoder, DirRef, Encode, Encoder, Entry, Name, Source, TreePath, malformed};
use crate::store::{Batch, Table};

/// What one revision did to one path.
#[derive(Clone, Debug)]
struct Event {
    /// The least of its impacts on the parents.
    impact: Impact,
    /// What the path now holds, if anything.
    entry: Option<Entry>,
    /// Whether it stands for all that lies below the path, which then has no events of its own.
    /// Only a change to the metadata of a directory does not.
    is_whole: bool,
}

/// The events of one revision.
pub(crate) struct PathEvents(Vec<(TreePath, Event)>);

/// What a path held from one revision on.
#[derive(Clone, Debug)]
pub(crate) struct PathVersion {
    pub revision: RevNo,
    /// `None` if the revision removed it.
    pub entry: Option<Entry>,
    /// How much it differs from the parent that it is most like.
    pub impact: Impact,
}

impl PathEvents {
    /// The events of a revision with the root `root`, whose parents have the roots `parents`.
    pub fn new(source: &dyn Source, parents: &[Entry], root: &Entry) -> Result<Self> {
        let mut events = Vec::new();
        let (first, others) = (parents.first().cloned(), parents.get(1..).unwrap_or_default());
        diff_trees(source, &TreePath::root(), first, Some(root.clone()), &mut |change| {
            let (old, new) = (change.old.as_ref(), change.new.as_ref());
            let mut impact = Impact::between(old, new);
            let is_whole = old.and_then(Entry::as_dir).and(new.and_then(Entry::as_dir)).is_none();
            let is_event = is_whole || impact > Impact::Trivial;
            for other in others {
                let theirs = other.find(source, &change.path)?;
                if theirs.as_ref() == new {
                    return Ok(false);
                }
                impact = impact.min(Impact::between(theirs.as_ref(), new));
            }
            if is_event {
                events.push((change.path.clone(), Event { impact, entry: new.cloned(), is_whole }));
            }
            Ok(!is_whole)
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

/// The path that a key is for.
fn path_of(key: &[u8]) -> Result<TreePath> {
    let path = key[..key.len().saturating_sub(5)].iter();
    let path: Vec<u8> = path.map(|byte| if *byte == 0 { b'/' } else { *byte }).collect();
    TreePath::parse(path).map_err(|_| malformed("a key of the path index"))
}

impl History {
    /// Each revision of `within` that changed the entry at `path`, oldest first. For a directory,
    /// changes to what it holds do not count.
    ///
    /// Objects are read only for the revisions in which a directory above came or went.
    pub fn versions(&self, path: &TreePath, within: Option<&Ancestry>) -> Result<Vec<PathVersion>> {
        let mut versions = BTreeMap::new();
        for (revision, Event { impact, entry, .. }) in self.events(path, within)? {
            versions.insert(revision, PathVersion { revision, entry, impact });
        }
        let mut above = path.clone();
        while !above.is_root() {
            above.pop();
            let rest = path.strip_prefix(&above).unwrap_or_default();
            for (revision, event) in self.events(&above, within)? {
                if event.is_whole {
                    let entry =
                        event.entry.map_or(Ok(None), |top| top.find(&*self.store, &rest))?;
                    if let Some(impact) = self.impact_at(revision, path, entry.as_ref())? {
                        versions.insert(revision, PathVersion { revision, entry, impact });
                    }
                }
            }
        }
        Ok(versions.into_values().collect())
    }

    /// Each revision of `within` that changed `path` or anything below it, other than trivially.
    pub fn revisions_touching(
        &self,
        path: &TreePath,
        within: Option<&Ancestry>,
    ) -> Result<BTreeSet<RevNo>> {
        let counts = |impact, entry: &Option<Entry>| {
            // A merge's directory can be like a parent's in all but what it holds.
            impact > Impact::Trivial || entry.as_ref().and_then(Entry::as_dir).is_some()
        };
        let versions = self.versions(path, within)?.into_iter();
        let mut numbers: BTreeSet<_> =
            versions.filter(|v| counts(v.impact, &v.entry)).map(|v| v.revision).collect();
        for row in self.rows_below(path) {
            let (key, event) = row?;
            let number = RevNo::from_key(&key)?;
            if within.is_none_or(|within| within.contains(number)) && !numbers.contains(&number) {
                let event = Event::from_bytes(event)?;
                numbers.extend(counts(event.impact, &event.entry).then_some(number));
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
        let mut previous = DirRef::empty();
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

    /// The rows of all the paths below `dir`. For the root, its own are among them.
    fn rows_below(&self, dir: &TreePath) -> impl Iterator<Item = Result<(Vec<u8>, Vec<u8>)>> {
        let separators: &[&[u8]] = if dir.is_root() { &[b""] } else { &[b"\0", b"/"] };
        let scan = |end: &&[u8]| self.store.scan(Table::Paths, &[dir.as_bytes(), end].concat());
        separators.iter().flat_map(scan)
    }

    /// The impact of `entry` being at `path` in a revision, unless a parent has the very same.
    fn impact_at(
        &self,
        number: RevNo,
        path: &TreePath,
        entry: Option<&Entry>,
    ) -> Result<Option<Impact>> {
        let parents = self.revision(number)?.parents;
        let mut impact = Impact::Presence;
        for parent in &parents {
            let theirs = self.root(&self.revision(*parent)?)?.find(&*self.store, path)?;
            if theirs.as_ref() == entry {
                return Ok(None);
            }
            impact = impact.min(Impact::between(theirs.as_ref(), entry));
        }
        Ok((entry.is_some() || !parents.is_empty()).then_some(impact))
    }

    /// Shows `visit` every new content that a revision of `within` gave to any path that `filter`
    /// admits, in no order. A directory counts when it appears.
    pub fn visit_contents(
        &self,
        filter: &PathFilter,
        within: Option<&Ancestry>,
        visit: &mut dyn FnMut(&TreePath, RevNo, &Entry) -> Result<()>,
    ) -> Result<()> {
        for row in self.rows_below(&TreePath::root()) {
            let (key, event) = row?;
            let (top, number) = (path_of(&key)?, RevNo::from_key(&key)?);
            if !filter.reaches(&top) || within.is_some_and(|within| !within.contains(number)) {
                continue;
            }
            let Event { impact, entry: Some(entry), is_whole: true } = Event::from_bytes(event)?
            else {
                continue;
            };
            // The first parent has nothing below a whole event, but a merge's other parents may.
            let is_merge = entry.as_dir().is_some() && self.revision(number)?.parents.len() > 1;
            walk_tree(&*self.store, &top, entry, &mut |path, entry| {
                let impact = match *path == top {
                    true => Some(impact),
                    false if is_merge => self.impact_at(number, path, Some(entry))?,
                    false => Some(Impact::Presence),
                };
                if impact >= Some(Impact::Content) && filter.admits(path) && !path.is_root() {
                    visit(path, number, entry)?;
                }
                Ok(impact.is_some() && filter.reaches(path))
            })?;
        }
        Ok(())
    }
}

/// The first byte has the impact in its two low bits, then whether it is whole.
impl Encode for Event {
    fn encode(&self, out: &mut Encoder) {
        out.byte(self.impact as u8 | u8::from(self.is_whole) << 2).put(&self.entry);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        const IMPACTS: [Impact; 4] =
            [Impact::Trivial, Impact::Metadata, Impact::Content, Impact::Presence];
        let flags: usize = input.bounded(0b111)?;
        Ok(Self { impact: IMPACTS[flags & 3], is_whole: flags & 4 != 0, entry: input.get()? })
    }
}
