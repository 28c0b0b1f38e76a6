//! The path index as it is written: the events of a revision, and their keys and values.
//!
//! A revision records the entry of each path that differs from all of its parents. A directory
//! that appears or vanishes is one event, however much it holds, so moving a tree costs two. A
//! directory that stays has an event only if its mode, owner or xattrs change.
//!
//! A key is the directory, NUL, the name, NUL, the revision's number. So the rows of one path are
//! adjacent and oldest first, the names in one directory are adjacent, and the root, with no
//! directory or name, sorts first. `query/paths.rs` reads them.

use crate::error::Result;
use crate::history::revision::RevNo;
use crate::history::tree::changes::Impact;
use crate::history::tree::diff::{diff_trees, is_dir};
use crate::object::{Decoder, Encode, Encoder, Entry, Source, TreePath, malformed};
use crate::store::{Batch, Store, Table};

/// The NUL and the number with which every key ends.
const KEY_SUFFIX_BYTES: usize = 5;

/// In the first byte of a value: the [`Impact`], and whether the event covers a subtree.
const IMPACT_BITS: u8 = 0b011;
const SUBTREE_BIT: u8 = 0b100;

/// What one revision did to one path.
#[derive(Clone, Debug)]
pub(crate) struct PathEvent {
    /// The least of its impacts on the parents.
    pub impact: Impact,
    /// What the path now holds, if anything.
    pub entry: Option<Entry>,
    /// A directory came or went, and what lies below it has no events in this revision.
    pub covers_subtree: bool,
}

/// The events of one revision.
#[derive(Default)]
pub(crate) struct PathEvents(Vec<(TreePath, PathEvent)>);

impl PathEvents {
    /// The events of a revision with the root `root`, whose parents have the roots `parents`.
    pub fn new(source: &dyn Source, parents: &[Entry], root: &Entry) -> Result<Self> {
        let first_parent = parents.first().cloned();
        let mut events = Vec::new();
        diff_trees(source, &TreePath::root(), first_parent, Some(root.clone()), &mut |change| {
            let new = change.new.as_ref();
            let mut impact = Impact::between(change.old.as_ref(), new);
            let stays_dir = is_dir(&change.old) && is_dir(&change.new);
            let is_event = !stays_dir || impact > Impact::Trivial;
            for other_parent in parents.iter().skip(1) {
                let theirs = other_parent.find(source, &change.path)?;
                if theirs.as_ref() == new {
                    // The merge took it, and all below it, from that parent, whose events tell.
                    return Ok(false);
                }
                impact = impact.min(Impact::between(theirs.as_ref(), new));
            }
            if is_event {
                let covers_subtree = is_dir(&change.old) != is_dir(&change.new);
                let event = PathEvent { impact, entry: new.cloned(), covers_subtree };
                events.push((change.path.clone(), event));
            }
            Ok(stays_dir)
        })?;
        Ok(Self(events))
    }

    /// Records these as the events of the revision `number`.
    pub(in crate::history) fn write(&self, number: RevNo, batch: &mut Batch) {
        for (key, value) in self.rows(number) {
            batch.put(Table::Paths, &key, &value);
        }
    }

    /// The keys and values that `write` would put.
    pub(in crate::history) fn rows(
        &self,
        number: RevNo,
    ) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
        self.0.iter().map(move |(path, event)| (key(path, number), event.to_bytes()))
    }
}

impl Encode for PathEvent {
    fn encode(&self, out: &mut Encoder) {
        let subtree = if self.covers_subtree { SUBTREE_BIT } else { 0 };
        out.byte(self.impact as u8 | subtree).put(&self.entry);
    }

    fn decode(input: &mut Decoder) -> Result<Self> {
        const IMPACTS: [Impact; 4] =
            [Impact::Trivial, Impact::Metadata, Impact::Content, Impact::Presence];
        let flags: u8 = input.bounded((IMPACT_BITS | SUBTREE_BIT).into())?;
        Ok(Self {
            impact: IMPACTS[usize::from(flags & IMPACT_BITS)],
            covers_subtree: flags & SUBTREE_BIT != 0,
            entry: input.get()?,
        })
    }
}

fn key(path: &TreePath, number: RevNo) -> Vec<u8> {
    [&prefix_of(path)[..], &number.key()].concat()
}

/// How the keys of `path` start.
pub(crate) fn prefix_of(path: &TreePath) -> Vec<u8> {
    match path.split_last() {
        Some((dir, name)) => [dir.as_bytes(), b"\0", name.as_bytes(), b"\0"].concat(),
        None => vec![0, 0],
    }
}

/// How the keys of the names directly in `dir` start. The root's own keys start so too.
pub(crate) fn prefix_of_children(dir: &TreePath) -> Vec<u8> {
    [dir.as_bytes(), b"\0"].concat()
}

/// The name in a key that starts with `prefix`, from `prefix_of_children`. The root's is empty.
pub(crate) fn name_in<'a>(key: &'a [u8], prefix: &[u8]) -> &'a [u8] {
    key.get(prefix.len()..key.len().saturating_sub(KEY_SUFFIX_BYTES)).unwrap_or_default()
}

/// A key that sorts after all those of `name`, and no later than those of the next name.
pub(crate) fn key_after_name(prefix: &[u8], name: &[u8]) -> Vec<u8> {
    [prefix, name, b"\x01"].concat()
}

/// The path that a key is for.
pub(crate) fn path_of(key: &[u8]) -> Result<TreePath> {
    let dir_and_name = &key[..key.len().saturating_sub(KEY_SUFFIX_BYTES)];
    let path: Vec<u8> =
        dir_and_name.iter().map(|byte| if *byte == 0 { b'/' } else { *byte }).collect();
    TreePath::parse(path).map_err(|_| malformed("a key of the path index"))
}

/// The keys and values of all the paths below `dir`. For the root, its own are among them.
pub(crate) fn rows_below(
    store: &Store,
    dir: &TreePath,
) -> impl Iterator<Item = Result<(Vec<u8>, Vec<u8>)>> {
    // In a key, NUL follows `dir` for what is directly in it, and a slash for what lies deeper.
    let separators: &[&[u8]] = if dir.is_root() { &[b""] } else { &[b"\0", b"/"] };
    separators
        .iter()
        .flat_map(|separator| store.scan(Table::Paths, &[dir.as_bytes(), separator].concat()))
}

/// The keys of the events of the revisions that `is_wanted` accepts. It reads the whole index.
pub(crate) fn keys_of_revisions(
    store: &Store,
    is_wanted: impl Fn(RevNo) -> bool,
) -> Result<Vec<Vec<u8>>> {
    let mut keys = Vec::new();
    for row in store.scan(Table::Paths, &[]) {
        let (key, _) = row?;
        if is_wanted(RevNo::from_key(&key)?) {
            keys.push(key);
        }
    }
    Ok(keys)
}
