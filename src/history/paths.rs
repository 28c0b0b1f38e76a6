//! The per-path index: which revisions changed a path, without looking at the others.
//!
//! A revision records the entry of each path that differs from all of its parents. A directory
//! that appears or vanishes is one event, however much it holds, so moving a tree costs two. A
//! query therefore reads the events of the path itself and those of the directories above it.

use std::collections::BTreeSet;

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
    reach: Reach,
}

/// What an event says of the paths below its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reach {
    /// Nothing: there were and are none, or they have events of their own.
    Entry = 0,
    /// A directory came or went, and what lies below it has no events.
    Tree = 1,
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
            let (was_dir, is_dir) =
                (old.and_then(Entry::as_dir).is_some(), new.and_then(Entry::as_dir).is_some());
            let reach = if was_dir == is_dir { Reach::Entry } else { Reach::Tree };
            let is_event = !(was_dir && is_dir) || impact > Impact::Trivial;
            for other in others {
                let theirs = other.find(source, &change.path)?;
                if theirs.as_ref() == new {
                    return Ok(false);
                }
                impact = impact.min(Impact::between(theirs.as_ref(), new));
            }
            if is_event {
                events.push((change.path.clone(), Event { impact, entry: new.cloned(), reach }));
            }
            Ok(was_dir && is_dir)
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

/// Each revision of `within` that changed the entry at `path`, oldest first. For a directory,
/// changes to what it holds do not count.
///
/// Objects are read only for the revisions in which a directory above came or went.
pub(crate) fn path_versions(
    history: &History,
    path: &TreePath,
    within: Option<&Ancestry>,
) -> Result<Vec<PathVersion>> {
    let mut versions = carried(history, path, within)?;
    for (revision, Event { impact, entry, .. }) in events(history, path, within)? {
        versions.push(PathVersion { revision, entry, impact });
    }
    versions.sort_by_key(|version| version.revision);
    Ok(versions)
}

/// The versions of `path` that came or went with a directory above it, in no order.
fn carried(
    history: &History,
    path: &TreePath,
    within: Option<&Ancestry>,
) -> Result<Vec<PathVersion>> {
    let (mut versions, mut above) = (Vec::new(), path.clone());
    while !above.is_root() {
        above.pop();
        let rest = path.strip_prefix(&above).unwrap_or_default();
        for (revision, event) in events(history, &above, within)? {
            if event.reach == Reach::Tree {
                let entry = event.entry.map_or(Ok(None), |top| top.find(&*history.store, &rest))?;
                let impact = impact_at(history, revision, path, entry.as_ref())?;
                versions.extend(impact.map(|impact| PathVersion { revision, entry, impact }));
            }
        }
    }
    Ok(versions)
}

/// Each revision of `within` that changed `path` or anything below it, other than trivially.
pub(crate) fn revisions_touching(
    history: &History,
    path: &TreePath,
    within: Option<&Ancestry>,
) -> Result<BTreeSet<RevNo>> {
    let mut numbers = BTreeSet::new();
    for version in path_versions(history, path, within)? {
        numbers.extend(is_news(history, path, &version)?.then_some(version.revision));
    }
    for row in rows_below(history, path) {
        let (key, event) = row?;
        let revision = RevNo::from_key(&key)?;
        if within.is_none_or(|within| within.contains(revision)) && !numbers.contains(&revision) {
            let Event { impact, entry, .. } = Event::from_bytes(event)?;
            let version = PathVersion { revision, entry, impact };
            numbers.extend(is_news(history, &path_of(&key)?, &version)?.then_some(revision));
        }
    }
    Ok(numbers)
}

/// Whether a version, or anything in it, differs from every parent by more than a trifle.
fn is_news(history: &History, path: &TreePath, version: &PathVersion) -> Result<bool> {
    let mut is_news = version.impact > Impact::Trivial;
    // A directory that a merge brings in has one event, and may have been edited on the way.
    if let Some(dir) = version.entry.as_ref().filter(|entry| !is_news && entry.as_dir().is_some()) {
        walk_tree(&*history.store, path, dir.clone(), &mut |path, entry| {
            let impact = impact_at(history, version.revision, path, Some(entry))?;
            is_news |= impact > Some(Impact::Trivial);
            Ok(!is_news && impact.is_some())
        })?;
    }
    Ok(is_news)
}

/// Whether any revision of `within` has `path`.
pub(crate) fn ever_had(history: &History, path: &TreePath, within: &Ancestry) -> Result<bool> {
    for row in history.store.scan(Table::Paths, &prefix(path)) {
        // Even its removal shows that a parent had it.
        if within.contains(RevNo::from_key(&row?.0)?) {
            return Ok(true);
        }
    }
    Ok(!carried(history, path, Some(within))?.is_empty())
}

/// Every name that the directory `dir` held in any revision of `within`.
pub(crate) fn names_ever_in(
    history: &History,
    dir: &TreePath,
    within: Option<&Ancestry>,
) -> Result<BTreeSet<Name>> {
    let mut names = BTreeSet::new();
    let arrivals =
        path_versions(history, dir, within)?.into_iter().filter_map(|v| v.entry?.as_dir());
    let mut previous = DirRef::empty();
    for arrived in arrivals {
        for step in previous.compare(arrived, &*history.store) {
            names.insert(step?.0.detached());
        }
        previous = arrived;
    }
    let prefix = [dir.as_bytes(), b"\0"].concat();
    let mut scan = history.store.scan(Table::Paths, &prefix);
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

fn events(
    history: &History,
    path: &TreePath,
    within: Option<&Ancestry>,
) -> Result<Vec<(RevNo, Event)>> {
    let mut events = Vec::new();
    for row in history.store.scan(Table::Paths, &prefix(path)) {
        let (key, event) = row?;
        let number = RevNo::from_key(&key)?;
        if within.is_none_or(|within| within.contains(number)) {
            events.push((number, Event::from_bytes(event)?));
        }
    }
    Ok(events)
}

/// The rows of all the paths below `dir`. For the root, its own are among them.
fn rows_below(
    history: &History,
    dir: &TreePath,
) -> impl Iterator<Item = Result<(Vec<u8>, Vec<u8>)>> {
    let separators: &[&[u8]] = if dir.is_root() { &[b""] } else { &[b"\0", b"/"] };
    let scan = |end: &&[u8]| history.store.scan(Table::Paths, &[dir.as_bytes(), end].concat());
    separators.iter().flat_map(scan)
}

/// The impact of `entry` being at `path` in a revision, unless a parent has the very same.
fn impact_at(
    history: &History,
    number: RevNo,
    path: &TreePath,
    entry: Option<&Entry>,
) -> Result<Option<Impact>> {
    let parents = history.revision(number)?.parents;
    let mut impact = Impact::Presence;
    for parent in &parents {
        let theirs = history.root(&history.revision(*parent)?)?.find(&*history.store, path)?;
        if theirs.as_ref() == entry {
            return Ok(None);
        }
        impact = impact.min(Impact::between(theirs.as_ref(), entry));
    }
    Ok((entry.is_some() || !parents.is_empty()).then_some(impact))
}

/// Shows `visit` every new content that a revision of `within` gave to any path that `filter`
/// admits, in no order. A directory counts when it appears.
pub(crate) fn visit_contents(
    history: &History,
    filter: &PathFilter,
    within: Option<&Ancestry>,
    visit: &mut dyn FnMut(&TreePath, RevNo, &Entry) -> Result<()>,
) -> Result<()> {
    for row in rows_below(history, &TreePath::root()) {
        let (key, event) = row?;
        let (top, number) = (path_of(&key)?, RevNo::from_key(&key)?);
        if !filter.reaches(&top) || within.is_some_and(|within| !within.contains(number)) {
            continue;
        }
        let Event { impact, entry: Some(entry), reach } = Event::from_bytes(event)? else {
            continue;
        };
        // The first parent has nothing below such a directory, but a merge's others may.
        let is_merge = reach == Reach::Tree && history.revision(number)?.parents.len() > 1;
        walk_tree(&*history.store, &top, entry, &mut |path, entry| {
            let impact = match *path == top {
                true => Some(impact),
                false if is_merge => impact_at(history, number, path, Some(entry))?,
                false => Some(Impact::Presence),
            };
            if impact >= Some(Impact::Content) && filter.admits(path) && !path.is_root() {
                visit(path, number, entry)?;
            }
            Ok(reach == Reach::Tree && impact.is_some() && filter.reaches(path))
        })?;
    }
    Ok(())
}

/// The first byte has the impact in its two low bits, and the reach in the next.
impl Encode for Event {
    fn encode(&self, out: &mut Encoder) {
        out.byte(self.impact as u8 | (self.reach as u8) << 2).put(&self.entry);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        const IMPACTS: [Impact; 4] =
            [Impact::Trivial, Impact::Metadata, Impact::Content, Impact::Presence];
        let flags: usize = input.bounded(0b111)?;
        let reach = if flags & 4 == 0 { Reach::Entry } else { Reach::Tree };
        Ok(Self { impact: IMPACTS[flags & 3], reach, entry: input.get()? })
    }
}
