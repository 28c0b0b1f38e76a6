//! Patches in Git's format, one file at a time.

mod binary;
mod blob;
mod hunks;
mod notes;

pub(crate) use self::blob::looks_binary;
use self::blob::{Blob, Body};
use self::hunks::LineDiff;
use super::{FileChange, Placed};
use crate::error::Result;
use crate::object::{Id, Source, TreePath, quote};
use crate::progress::Progress;

/// The part that a line plays in a patch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PatchLine {
    Header,
    /// `@@ -1,3 +1,4 @@`.
    Range,
    Context,
    Removed,
    Added,
    /// Begins with `#`, and tells of a change that Git's format has no words for.
    Note,
}

/// Takes each line of a patch, with its sign in front and without its newline.
pub(crate) type PatchSink<'a> = dyn FnMut(PatchLine, &[u8]) -> Result<()> + 'a;

/// How many lines a change adds and removes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LineCounts {
    pub added: u64,
    pub removed: u64,
}

/// Writes patches, holding at most two text files in memory.
pub(crate) struct Patcher<'a> {
    pub source: &'a dyn Source,
    pub progress: &'a dyn Progress,
    /// Whether binary files are written out for `git apply`, or only said to differ.
    pub with_binary: bool,
}

/// A file as Git would see it, and its path.
type Side<'a> = Option<(&'a TreePath, Blob<'a>)>;

impl Patcher<'_> {
    pub fn write(&self, change: &FileChange, out: &mut PatchSink) -> Result<()> {
        self.progress.advance(1)?;
        notes::write(change, out)?;
        let similarity =
            if let FileChange::Renamed(.., share) = change { Some(*share) } else { None };
        match (side(change.before()), side(change.after())) {
            // Git has no patch from one type of file to another.
            (Some(old), Some(new)) if !old.1.has_type_of(new.1) => {
                self.write_file((Some(old), None), None, out)?;
                self.write_file((None, Some(new)), None, out)
            }
            (old, new) if old == new => Ok(()),
            sides => self.write_file(sides, similarity, out),
        }
    }

    /// `None` if the file is binary, or too large to compare by line.
    pub fn count(&self, change: &FileChange) -> Result<Option<LineCounts>> {
        self.progress.advance(1)?;
        let [old, new] = [change.before(), change.after()].map(|at| side(at).map(|side| side.1));
        if old.map(Blob::content) == new.map(Blob::content) {
            return Ok(Some(LineCounts::default()));
        }
        let (old, new) = (Body::load(self.source, old)?, Body::load(self.source, new)?);
        Ok(old.text().zip(new.text()).map(|(old, new)| LineDiff::new(old, new).counts()))
    }

    fn write_file(
        &self,
        (old, new): (Side, Side),
        similarity: Option<u8>,
        out: &mut PatchSink,
    ) -> Result<()> {
        write_heading((old, new), similarity, out)?;
        let (old_blob, new_blob) = (old.map(|side| side.1), new.map(|side| side.1));
        // Only from an index line does `git apply` learn that a moved symlink frees its path.
        if old_blob.map(Blob::content) == new_blob.map(Blob::content)
            && !old_blob.is_some_and(Blob::is_symlink)
        {
            return Ok(());
        }
        let name = |prefix, side: Side| side.map_or("/dev/null".into(), |at| label(prefix, at.0));
        let (from, to) = (name("a/", old), name("b/", new));
        let bodies = [Body::load(self.source, old_blob)?, Body::load(self.source, new_blob)?];
        let texts = bodies[0].text().zip(bodies[1].text());
        if texts.is_none() && !(self.with_binary && bodies.iter().all(binary::fits)) {
            return header(out, format!("Binary files {from} and {to} differ"));
        }

        let id = |blob: Option<Blob>, body: &Body| {
            blob.map_or(Ok(Id([0; 20])), |blob| blob.git_id(body, self.source, self.progress))
        };
        let (old_id, new_id) = (id(old_blob, &bodies[0])?, id(new_blob, &bodies[1])?);
        let kept = old_blob.zip(new_blob).filter(|(old, new)| old.mode == new.mode);
        let mode = kept.map_or_else(String::new, |(blob, _)| format!(" {:o}", blob.mode));
        let Some((old_text, new_text)) = texts else {
            header(out, format!("index {old_id}..{new_id}{mode}"))?;
            return binary::write(self, &bodies[1], out);
        };
        header(out, format!("index {old_id:.7}..{new_id:.7}{mode}"))?;
        if old_text != new_text {
            // The tab tells a reader where a name with spaces ends.
            let end = |name: &str| if name.contains(' ') { "\t" } else { "" };
            header(out, format!("--- {from}{}", end(&from)))?;
            header(out, format!("+++ {to}{}", end(&to)))?;
        }
        LineDiff::new(old_text, new_text).write(out)
    }
}

fn side(placed: Option<&Placed>) -> Side<'_> {
    placed.and_then(|placed| Some((&placed.path, Blob::of(&placed.entry)?)))
}

/// The lines that say which file this is, and what happened to its name and mode.
fn write_heading(
    (old, new): (Side, Side),
    similarity: Option<u8>,
    out: &mut PatchSink,
) -> Result<()> {
    let (Some((from, before)), Some((to, after))) = (old.or(new), new.or(old)) else {
        return Ok(());
    };
    header(out, format!("diff --git {} {}", label("a/", from), label("b/", to)))?;
    if old.is_none() {
        header(out, format!("new file mode {:o}", after.mode))?;
    } else if new.is_none() {
        header(out, format!("deleted file mode {:o}", before.mode))?;
    } else if before.mode != after.mode {
        header(out, format!("old mode {:o}", before.mode))?;
        header(out, format!("new mode {:o}", after.mode))?;
    }
    if let Some(similarity) = similarity {
        header(out, format!("similarity index {similarity}%"))?;
        header(out, format!("rename from {from}"))?;
        header(out, format!("rename to {to}"))?;
    }
    Ok(())
}

fn label(prefix: &str, path: &TreePath) -> String {
    quote(&[prefix.as_bytes(), path.as_bytes()].concat()).into_owned()
}

fn header(out: &mut PatchSink, line: impl AsRef<[u8]>) -> Result<()> {
    out(PatchLine::Header, line.as_ref())
}
