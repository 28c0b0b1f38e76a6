//! The patch of one changed file: its header lines, and the choice between text and binary.

use super::binary;
use super::blob::{Blob, BlobBytes};
use super::hunks::{LineCounts, LineDiff};
use super::notes::write_notes;
use super::output::{PatchSink, write_header};
use crate::error::Result;
use crate::history::tree::changes::{FileChange, PathEntry};
use crate::object::{Id, Source, TreePath, quote};
use crate::progress::Progress;

/// The id that Git gives to a side that is absent.
const NULL_ID: Id = Id([0; 20]);

/// Writes patches, holding at most two text files in memory.
pub(crate) struct Patcher<'a> {
    pub source: &'a dyn Source,
    pub progress: &'a dyn Progress,
    /// Whether binary files are written out for `git apply`, or only said to differ.
    pub with_binary: bool,
}

/// One side of a change as Git would see it.
#[derive(Clone, Copy, PartialEq)]
struct PatchedFile<'a> {
    path: &'a TreePath,
    blob: Blob<'a>,
}

impl<'a> PatchedFile<'a> {
    /// `None` if the side is absent, or is something that Git does not know.
    fn of(side: Option<&'a PathEntry>) -> Option<Self> {
        let side = side?;
        Some(Self { path: &side.path, blob: Blob::of(&side.entry)? })
    }
}

impl Patcher<'_> {
    /// Writes the notes on `change`, and then whatever Git's format can say of it.
    pub fn write(&self, change: &FileChange, out: &mut PatchSink) -> Result<()> {
        self.progress.advance(1)?;
        write_notes(change, out)?;
        let old = PatchedFile::of(change.before());
        let new = PatchedFile::of(change.after());
        if old == new {
            return Ok(());
        }
        if let (Some(old), Some(new)) = (old, new)
            && !old.blob.has_type_of(new.blob)
        {
            // Git has no patch from one type of file to another.
            self.write_file(Some(old), None, None, out)?;
            return self.write_file(None, Some(new), None, out);
        }
        let similarity = match change {
            FileChange::Renamed(_, _, percent) => Some(*percent),
            _ => None,
        };
        self.write_file(old, new, similarity, out)
    }

    /// `None` if the file is binary, or too large to compare by line.
    pub fn count(&self, change: &FileChange) -> Result<Option<LineCounts>> {
        self.progress.advance(1)?;
        let old = PatchedFile::of(change.before()).map(|file| file.blob);
        let new = PatchedFile::of(change.after()).map(|file| file.blob);
        if old.map(Blob::content) == new.map(Blob::content) {
            return Ok(Some(LineCounts::default()));
        }
        let old = BlobBytes::load(self.source, old)?;
        let new = BlobBytes::load(self.source, new)?;
        Ok(old.text().zip(new.text()).map(|(old, new)| LineDiff::new(old, new).counts()))
    }

    /// `similarity` is in percent, and makes it a rename.
    fn write_file(
        &self,
        old: Option<PatchedFile>,
        new: Option<PatchedFile>,
        similarity: Option<u8>,
        out: &mut PatchSink,
    ) -> Result<()> {
        write_heading(old, new, similarity, out)?;
        let old_blob = old.map(|file| file.blob);
        let new_blob = new.map(|file| file.blob);
        // Only from an index line does `git apply` learn that a moved symlink frees its path.
        if old_blob.map(Blob::content) == new_blob.map(Blob::content)
            && !old_blob.is_some_and(Blob::is_symlink)
        {
            return Ok(());
        }

        let from = label_or_null("a/", old);
        let to = label_or_null("b/", new);
        let old_bytes = BlobBytes::load(self.source, old_blob)?;
        let new_bytes = BlobBytes::load(self.source, new_blob)?;
        let texts = old_bytes.text().zip(new_bytes.text());
        let may_be_binary =
            self.with_binary && binary::fits(&old_bytes) && binary::fits(&new_bytes);
        if texts.is_none() && !may_be_binary {
            return write_header(out, format!("Binary files {from} and {to} differ"));
        }

        let old_id = self.git_id(old_blob, &old_bytes)?;
        let new_id = self.git_id(new_blob, &new_bytes)?;
        // A mode that changes has lines of its own in the heading.
        let mode = match (old_blob, new_blob) {
            (Some(old), Some(new)) if old.mode == new.mode => format!(" {:o}", old.mode),
            _ => String::new(),
        };
        let Some((old_text, new_text)) = texts else {
            // `git apply` takes a binary patch only with whole ids.
            write_header(out, format!("index {old_id}..{new_id}{mode}"))?;
            return binary::write_literal(self.source, &new_bytes, self.progress, out);
        };
        write_header(out, format!("index {old_id:.7}..{new_id:.7}{mode}"))?;
        if old_text != new_text {
            // The tab tells a reader where a name with spaces ends.
            let end = |name: &str| if name.contains(' ') { "\t" } else { "" };
            write_header(out, format!("--- {from}{}", end(&from)))?;
            write_header(out, format!("+++ {to}{}", end(&to)))?;
        }
        LineDiff::new(old_text, new_text).write(out)
    }

    fn git_id(&self, blob: Option<Blob>, bytes: &BlobBytes) -> Result<Id> {
        match blob {
            Some(blob) => blob.git_id(bytes, self.source, self.progress),
            None => Ok(NULL_ID),
        }
    }
}

/// The lines that say which file this is, and what happened to its name and mode.
fn write_heading(
    old: Option<PatchedFile>,
    new: Option<PatchedFile>,
    similarity: Option<u8>,
    out: &mut PatchSink,
) -> Result<()> {
    // The first line names two paths even for a file that was added or removed.
    let (Some(from), Some(to)) = (old.or(new), new.or(old)) else { return Ok(()) };
    write_header(out, format!("diff --git {} {}", label("a/", from.path), label("b/", to.path)))?;
    if old.is_none() {
        write_header(out, format!("new file mode {:o}", to.blob.mode))?;
    } else if new.is_none() {
        write_header(out, format!("deleted file mode {:o}", from.blob.mode))?;
    } else if from.blob.mode != to.blob.mode {
        write_header(out, format!("old mode {:o}", from.blob.mode))?;
        write_header(out, format!("new mode {:o}", to.blob.mode))?;
    }
    if let Some(similarity) = similarity {
        write_header(out, format!("similarity index {similarity}%"))?;
        write_header(out, format!("rename from {}", from.path))?;
        write_header(out, format!("rename to {}", to.path))?;
    }
    Ok(())
}

fn label_or_null(prefix: &str, file: Option<PatchedFile>) -> String {
    match file {
        Some(file) => label(prefix, file.path),
        None => "/dev/null".to_owned(),
    }
}

/// If the path needs quotes, the prefix goes inside them.
fn label(prefix: &str, path: &TreePath) -> String {
    quote(&[prefix.as_bytes(), path.as_bytes()].concat()).into_owned()
}
