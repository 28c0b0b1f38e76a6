//! A revision as a Fossil check-in manifest, and the account of what that leaves out.
//!
//! A manifest is lines, called cards, in the order of their first letters: `C` the comment, `D` the
//! date, `F` each file, `R` a checksum of all files, `U` the user and `Z` a checksum of the cards.

use std::io::{BufRead, Write};

use jiff::Timestamp;
use md5::Md5;
use serde_json::json;
use sha1::{Digest, Sha1};

use super::json::{revision_json, with_path};
use crate::error::{Error, Result};
use crate::history::{History, Revision, walk_tree};
use crate::object::{Commit, Content, Entry, Source, TreePath};

/// Fossil holds a file in one buffer, and refuses to make one of this size.
const FOSSIL_BUFFER_LIMIT: u64 = 0x7fff_0000;

/// 0001-01-01, since a `D` card has no room for a sign.
const EARLIEST_SECOND: i64 = -62_135_596_800;

/// Writes the manifest. It has no `P` card, which would take the manifest of every ancestor.
pub(crate) fn write_manifest(
    history: &History,
    revision: &Revision,
    out: &mut dyn Write,
) -> Result<()> {
    let source = &*history.store;
    let commit = history.commit(revision)?;
    let mut cards = CardWriter { out, sum: Md5::new() };
    cards.add('C', &[non_empty_or(commit.message.trim_ascii(), b"(no comment)")])?;
    cards.add('D', &[date(&commit).as_bytes()])?;
    let mut tree_sum = Md5::new();
    for (path, entry) in expressible_files(source, &commit)? {
        tree_sum.update(path.as_bytes());
        tree_sum.update(format!(" {}\n", entry.content.size()));
        let hash = hash_content(source, &entry, &mut tree_sum)?;
        let mut words = vec![path.as_bytes(), hash.as_bytes()];
        if let Some(permission) = permission(&entry) {
            words.push(permission);
        }
        cards.add('F', &words)?;
    }
    cards.add('R', &[hex::encode(tree_sum.finalize()).as_bytes()])?;
    let user = non_empty_or(&commit.author.name, non_empty_or(&commit.author.email, b"anonymous"));
    cards.add('U', &[user])?;
    cards.finish()
}

/// Writes the revision's JSON, with the paths that its manifest leaves out.
pub(crate) fn write_commit_json(
    history: &History,
    revision: &Revision,
    out: &mut dyn Write,
) -> Result<()> {
    let commit = history.commit(revision)?;
    let mut omitted = Vec::new();
    visit_leaves(&*history.store, &commit, |path, entry| {
        if let Some(reason) = reason_to_omit(path, entry) {
            omitted.push(with_path(json!({ "reason": reason }), path));
        }
    })?;
    let mut value = revision_json(revision, &commit);
    value["manifest_omits"] = omitted.into();
    serde_json::to_writer_pretty(&mut *out, &value).map_err(Error::failed)?;
    Ok(writeln!(out)?)
}

/// Sorted by whole path, which puts `a.txt` before `a/b` where a walk has them the other way.
fn expressible_files(source: &dyn Source, commit: &Commit) -> Result<Vec<(TreePath, Entry)>> {
    let mut files = Vec::new();
    visit_leaves(source, commit, |path, entry| {
        if reason_to_omit(path, entry).is_none() {
            files.push((path.clone(), entry.clone()));
        }
    })?;
    files.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
    Ok(files)
}

/// Shows `visit` each entry below the root that has nothing below it.
fn visit_leaves(
    source: &dyn Source,
    commit: &Commit,
    mut visit: impl FnMut(&TreePath, &Entry),
) -> Result<()> {
    walk_tree(source, &TreePath::root(), commit.root(), &mut |path, entry| {
        if !path.is_root() && entry.as_dir().is_none_or(|dir| dir.entries == 0) {
            visit(path, entry);
        }
        Ok(true)
    })
}

/// Why Fossil cannot express a leaf, if it cannot.
fn reason_to_omit(path: &TreePath, entry: &Entry) -> Option<&'static str> {
    match entry.content {
        Content::Dir(_) => Some("empty-directory"),
        Content::Submodule(_) => Some("submodule"),
        Content::File(file) if file.size >= FOSSIL_BUFFER_LIMIT => Some("too-large"),
        Content::File(_) | Content::Symlink(_) => {
            let is_unwritable = path.as_bytes().iter().any(|byte| matches!(byte, b'\\' | b'\n'));
            (is_unwritable || is_reserved(path)).then_some("name")
        }
        _ => Some("special-file"),
    }
}

/// Fossil drops the names of its checkout database from any manifest that it reads.
fn is_reserved(path: &TreePath) -> bool {
    let Some(name) = path.names().next_back() else { return false };
    let name = name.as_bytes().to_ascii_lowercase();
    let suffix = name.strip_prefix(b"_fossil_").or_else(|| name.strip_prefix(b".fslckout"));
    matches!(suffix, Some(b"" | b"-wal" | b"-shm" | b"-journal"))
}

/// The plain SHA-1 of a file's bytes or a symlink's target, which also go into `tree_sum`.
fn hash_content(source: &dyn Source, entry: &Entry, tree_sum: &mut Md5) -> Result<String> {
    let mut hash = Sha1::new();
    let mut feed = |bytes: &[u8]| {
        hash.update(bytes);
        tree_sum.update(bytes);
    };
    if let Content::Symlink(target) = &entry.content {
        feed(target);
    } else if let Some(file) = entry.as_file() {
        let mut reader = file.reader(source);
        loop {
            let block = reader.fill_buf()?;
            if block.is_empty() {
                break;
            }
            feed(block);
            let length = block.len();
            reader.consume(length);
        }
    }
    Ok(hex::encode(hash.finalize()))
}

/// The last word of an `F` card, for a symlink or a file that its owner may execute.
fn permission(entry: &Entry) -> Option<&'static [u8]> {
    match entry.content {
        Content::Symlink(_) => Some(b"l"),
        _ if entry.attrs.mode & 0o100 != 0 => Some(b"x"),
        _ => None,
    }
}

/// In UTC, to the millisecond, with no zone.
fn date(commit: &Commit) -> String {
    // The constant is within the range of a timestamp, so the fallback is never used.
    let earliest = Timestamp::from_second(EARLIEST_SECOND).unwrap_or(Timestamp::UNIX_EPOCH);
    format!("{:.3}", commit.time.timestamp().max(earliest)).replace('Z', "")
}

/// A card cannot have an empty word.
fn non_empty_or<'a>(text: &'a [u8], fallback: &'a [u8]) -> &'a [u8] {
    if text.is_empty() { fallback } else { text }
}

/// Writes the cards of a manifest, and keeps the checksum of those written so far.
struct CardWriter<'a> {
    out: &'a mut dyn Write,
    sum: Md5,
}

impl CardWriter<'_> {
    fn add(&mut self, letter: char, words: &[&[u8]]) -> Result<()> {
        let mut line = vec![letter as u8];
        for word in words {
            line.push(b' ');
            for &byte in *word {
                match escape(byte) {
                    Some(letter) => line.extend([b'\\', letter]),
                    None => line.push(byte),
                }
            }
        }
        line.push(b'\n');
        self.sum.update(&line);
        Ok(self.out.write_all(&line)?)
    }

    /// Writes the `Z` card.
    fn finish(self) -> Result<()> {
        Ok(writeln!(self.out, "Z {}", hex::encode(self.sum.finalize()))?)
    }
}

/// What Fossil writes after a backslash in place of `byte`.
fn escape(byte: u8) -> Option<u8> {
    match byte {
        b' ' => Some(b's'),
        b'\n' => Some(b'n'),
        b'\\' => Some(b'\\'),
        b'\t' => Some(b't'),
        b'\r' => Some(b'r'),
        b'\x0b' => Some(b'v'),
        b'\x0c' => Some(b'f'),
        b'\0' => Some(b'0'),
        _ => None,
    }
}
