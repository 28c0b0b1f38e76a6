//! Pairing removed files with the added ones that they became.

use std::cmp::{Ordering, Reverse};
use std::collections::VecDeque;
use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::{FileChange, Placed};
use crate::error::Result;
use crate::object::{Content, FileRef, Name, Source};
use crate::progress::Progress;

const MIN_SIMILARITY: u8 = 50;
/// Past any of these limits, only files whose content is unchanged are paired.
const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_TOTAL_BYTES: u64 = 64 << 20;
const MAX_PAIRS: usize = 250_000;

/// Files that are not paired yet, each with its place in the list of changes.
type Unpaired<'a> = Vec<(usize, &'a Placed)>;

/// Two places in the list of changes.
struct Pair {
    removed: usize,
    added: usize,
    similarity: u8,
}

/// Replaces each removal and addition that are one file with a rename, in the addition's place.
pub(crate) fn find_renames(
    source: &dyn Source,
    changes: Vec<FileChange>,
    progress: &dyn Progress,
) -> Result<Vec<FileChange>> {
    let (mut removed, mut added) = (Unpaired::new(), Unpaired::new());
    for (index, change) in changes.iter().enumerate() {
        match change {
            // Empty files have nothing to be known by.
            _ if change.subject().entry.content.size() == 0 => {}
            FileChange::Removed(old) => removed.push((index, old)),
            FileChange::Added(new) => added.push((index, new)),
            _ => {}
        }
    }
    if removed.is_empty() || added.is_empty() {
        return Ok(changes);
    }
    let mut pairs = pair_equal(&mut removed, &mut added, |side| side.path.names().next_back());
    pairs.extend(pair_equal(&mut removed, &mut added, |_| None));
    pairs.extend(pair_similar(source, &removed, &added, progress)?);

    let mut changes: Vec<_> = changes.into_iter().map(Some).collect();
    for Pair { removed, added, similarity } in pairs {
        if let (Some(FileChange::Removed(old)), Some(FileChange::Added(new))) =
            (changes[removed].take(), changes[added].take())
        {
            changes[added] = Some(FileChange::Renamed(old, new, similarity));
        }
    }
    Ok(changes.into_iter().flatten().collect())
}

/// Takes out the files that have the same content and the same `name`.
fn pair_equal<'a>(
    removed: &mut Unpaired<'a>,
    added: &mut Unpaired<'a>,
    name: fn(&Placed) -> Option<Name>,
) -> Vec<Pair> {
    let mut waiting = FxHashMap::<(&Content, Option<Name>), VecDeque<_>>::default();
    for (index, old) in removed.drain(..) {
        waiting.entry((&old.entry.content, name(old))).or_default().push_back((index, old));
    }
    let mut pairs = Vec::new();
    added.retain(|&(added, new)| {
        let old = waiting.get_mut(&(&new.entry.content, name(new))).and_then(VecDeque::pop_front);
        pairs.extend(old.map(|(removed, _)| Pair { removed, added, similarity: 100 }));
        old.is_none()
    });
    removed.extend(waiting.into_values().flatten());
    removed.sort_unstable_by_key(|(index, _)| *index);
    pairs
}

/// Pairs the files that share at least half of their bytes, the most alike first.
fn pair_similar(
    source: &dyn Source,
    removed: &Unpaired,
    added: &Unpaired,
    progress: &dyn Progress,
) -> Result<Vec<Pair>> {
    let small = |files: &Unpaired| -> Vec<(usize, FileRef)> {
        let files = files.iter().filter_map(|(index, side)| Some((*index, side.entry.as_file()?)));
        files.filter(|(_, file)| file.size <= MAX_FILE_BYTES).collect()
    };
    let (removed, added) = (small(removed), small(added));
    let total: u64 = removed.iter().chain(&added).map(|(_, file)| file.size).sum();
    if !(1..=MAX_PAIRS).contains(&(removed.len() * added.len())) || total > MAX_TOTAL_BYTES {
        return Ok(Vec::new());
    }
    let print = |&(index, file): &(usize, FileRef)| Ok((index, Fingerprint::of(source, file)?));
    let olds = removed.iter().map(print).collect::<Result<Vec<_>>>()?;
    let mut pairs = Vec::new();
    for new in added.iter().map(print) {
        let (added, new) = new?;
        progress.advance(1)?;
        let pair = |(removed, old): &(usize, Fingerprint)| {
            Some(Pair { removed: *removed, added, similarity: old.similarity(&new)? })
        };
        pairs.extend(olds.iter().filter_map(pair));
    }
    pairs.sort_by_key(|pair| Reverse(pair.similarity));
    let mut taken = rustc_hash::FxHashSet::default();
    pairs.retain(|pair| {
        let is_free = !taken.contains(&pair.removed) && !taken.contains(&pair.added);
        is_free && taken.insert(pair.removed) && taken.insert(pair.added)
    });
    Ok(pairs)
}

/// A file's lines in no order.
struct Fingerprint {
    size: u64,
    /// The hash of each distinct line and the bytes that its copies take, sorted by hash.
    lines: Vec<(u64, u64)>,
}

impl Fingerprint {
    /// Longer lines count in pieces of this size.
    const PIECE_BYTES: usize = 64;

    fn of(source: &dyn Source, file: FileRef) -> Result<Self> {
        let bytes = file.read(source, 0, file.size as usize)?;
        let mut lines = FxHashMap::<u64, u64>::default();
        for line in bytes.split_inclusive(|byte| *byte == b'\n') {
            for piece in line.chunks(Self::PIECE_BYTES) {
                *lines.entry(FxBuildHasher.hash_one(piece)).or_default() += piece.len() as u64;
            }
        }
        let mut lines = Vec::from_iter(lines);
        lines.sort_unstable();
        Ok(Self { size: file.size, lines })
    }

    /// The share of the larger file that both have, if it is enough. 100 is kept for equal files.
    fn similarity(&self, other: &Self) -> Option<u8> {
        let share = |bytes: u64| {
            let percent = (100 * bytes / self.size.max(other.size)).min(99) as u8;
            (percent >= MIN_SIMILARITY).then_some(percent)
        };
        share(self.size.min(other.size))?;
        let (mut a, mut b, mut shared) = (0, 0, 0);
        while let (Some(ours), Some(theirs)) = (self.lines.get(a), other.lines.get(b)) {
            let order = ours.0.cmp(&theirs.0);
            if order == Ordering::Equal {
                shared += ours.1.min(theirs.1);
            }
            a += usize::from(order.is_le());
            b += usize::from(order.is_ge());
        }
        share(shared)
    }
}
