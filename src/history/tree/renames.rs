//! Pairing removed files with the added ones that they became.
//!
//! There are three passes, each over what the last has left: the same content under the same
//! name, the same content, and similar content. Only the last reads files.

use std::cmp::{Ordering, Reverse};
use std::collections::VecDeque;
use std::hash::BuildHasher;

use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::changes::{FileChange, PathEntry};
use crate::error::Result;
use crate::object::{Content, FileRef, Name, Source};
use crate::progress::Progress;

const MIN_SIMILARITY_PERCENT: u8 = 50;
/// A larger file is paired only if its content is unchanged.
const MAX_FILE_BYTES: u64 = 1 << 20;
/// Past either of these limits, that holds for all files.
const MAX_TOTAL_BYTES: u64 = 64 << 20;
const MAX_COMPARISONS: usize = 250_000;

/// A removed or added file that is not paired yet.
#[derive(Clone, Copy)]
struct Unpaired<'a> {
    /// Its position in the list of changes.
    index: usize,
    file: &'a PathEntry,
}

/// Two positions in the list of changes that are one file.
struct RenamePair {
    removed: usize,
    added: usize,
    /// In percent.
    similarity: u8,
}

/// Replaces each removal and addition that are one file with a rename, in the addition's place.
pub(crate) fn find_renames(
    source: &dyn Source,
    changes: Vec<FileChange>,
    progress: &dyn Progress,
) -> Result<Vec<FileChange>> {
    let mut removed = Vec::new();
    let mut added = Vec::new();
    for (index, change) in changes.iter().enumerate() {
        // Empty files have nothing to be known by.
        if change.subject().entry.content.size() == 0 {
            continue;
        }
        match change {
            FileChange::Removed(file) => removed.push(Unpaired { index, file }),
            FileChange::Added(file) => added.push(Unpaired { index, file }),
            FileChange::Modified(..) | FileChange::Renamed(..) => {}
        }
    }
    if removed.is_empty() || added.is_empty() {
        return Ok(changes);
    }
    let mut pairs = take_equal(&mut removed, &mut added, |file| file.path.names().next_back());
    pairs.extend(take_equal(&mut removed, &mut added, |_| None));
    pairs.extend(pair_similar(source, &removed, &added, progress)?);
    Ok(with_renames(changes, pairs))
}

fn with_renames(changes: Vec<FileChange>, pairs: Vec<RenamePair>) -> Vec<FileChange> {
    let mut changes: Vec<_> = changes.into_iter().map(Some).collect();
    for pair in pairs {
        let removal = changes[pair.removed].take();
        let addition = changes[pair.added].take();
        if let (Some(FileChange::Removed(old)), Some(FileChange::Added(new))) = (removal, addition)
        {
            changes[pair.added] = Some(FileChange::Renamed(old, new, pair.similarity));
        }
    }
    changes.into_iter().flatten().collect()
}

/// Pairs the files that have the same content and the same `name_of`, in order, and takes them out
/// of both lists.
fn take_equal<'a>(
    removed: &mut Vec<Unpaired<'a>>,
    added: &mut Vec<Unpaired<'a>>,
    name_of: fn(&PathEntry) -> Option<Name>,
) -> Vec<RenamePair> {
    let key = |file: &'a PathEntry| (&file.entry.content, name_of(file));
    let mut waiting = FxHashMap::<(&Content, Option<Name>), VecDeque<Unpaired>>::default();
    for old in removed.drain(..) {
        waiting.entry(key(old.file)).or_default().push_back(old);
    }
    let mut pairs = Vec::new();
    added.retain(|new| {
        let Some(old) = waiting.get_mut(&key(new.file)).and_then(VecDeque::pop_front) else {
            return true;
        };
        pairs.push(RenamePair { removed: old.index, added: new.index, similarity: 100 });
        false
    });
    removed.extend(waiting.into_values().flatten());
    removed.sort_unstable_by_key(|old| old.index);
    pairs
}

/// Pairs the files that share at least half of their bytes, the most alike first.
fn pair_similar(
    source: &dyn Source,
    removed: &[Unpaired],
    added: &[Unpaired],
    progress: &dyn Progress,
) -> Result<Vec<RenamePair>> {
    let removed = small_files(removed);
    let added = small_files(added);
    let comparisons = removed.len() * added.len();
    let total_bytes: u64 = removed.iter().chain(&added).map(|(_, file)| file.size).sum();
    if comparisons == 0 || comparisons > MAX_COMPARISONS || total_bytes > MAX_TOTAL_BYTES {
        return Ok(Vec::new());
    }

    let mut old_files = Vec::new();
    for (index, file) in removed {
        old_files.push((index, LineHashes::of(source, file)?));
    }
    let mut pairs = Vec::new();
    for (new_index, file) in added {
        let new = LineHashes::of(source, file)?;
        progress.advance(1)?;
        for (old_index, old) in &old_files {
            if let Some(similarity) = old.similarity(&new) {
                pairs.push(RenamePair { removed: *old_index, added: new_index, similarity });
            }
        }
    }
    Ok(best_pairs(pairs))
}

/// The regular files that are small enough to compare, each with its position in the changes.
fn small_files(files: &[Unpaired]) -> Vec<(usize, FileRef)> {
    files
        .iter()
        .filter_map(|unpaired| Some((unpaired.index, unpaired.file.entry.as_file()?)))
        .filter(|(_, file)| file.size <= MAX_FILE_BYTES)
        .collect()
}

/// Chooses the most similar pairs first, with no file in two of them.
fn best_pairs(mut candidates: Vec<RenamePair>) -> Vec<RenamePair> {
    candidates.sort_by_key(|pair| Reverse(pair.similarity));
    let mut taken = FxHashSet::default();
    let mut chosen = Vec::new();
    for pair in candidates {
        if !taken.contains(&pair.removed) && !taken.contains(&pair.added) {
            taken.insert(pair.removed);
            taken.insert(pair.added);
            chosen.push(pair);
        }
    }
    chosen
}

/// A file's lines in no order.
struct LineHashes {
    size: u64,
    /// The hash of each distinct line and the bytes that its copies take, sorted by hash.
    lines: Vec<(u64, u64)>,
}

impl LineHashes {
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

    /// The percentage of the larger file that both have, if it is enough. Neither may be empty.
    fn similarity(&self, other: &Self) -> Option<u8> {
        // 100 is kept for equal files, and these may have the same lines in another order.
        let percent = |bytes: u64| (100 * bytes / self.size.max(other.size)).min(99) as u8;
        // They cannot share more than the smaller one holds.
        if percent(self.size.min(other.size)) < MIN_SIMILARITY_PERCENT {
            return None;
        }
        let similarity = percent(self.shared_bytes(other));
        (similarity >= MIN_SIMILARITY_PERCENT).then_some(similarity)
    }

    fn shared_bytes(&self, other: &Self) -> u64 {
        let mut shared = 0;
        let mut ours = 0;
        let mut theirs = 0;
        while let Some((our_hash, our_bytes)) = self.lines.get(ours)
            && let Some((their_hash, their_bytes)) = other.lines.get(theirs)
        {
            let order = our_hash.cmp(their_hash);
            if order == Ordering::Equal {
                shared += our_bytes.min(their_bytes);
            }
            ours += usize::from(order.is_le());
            theirs += usize::from(order.is_ge());
        }
        shared
    }
}
