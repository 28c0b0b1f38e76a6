//! Writing the commands of a stream, in the part of the format that both Git and Fossil read.

use std::collections::HashMap;
use std::io::Write;

use super::path::quote_path;
use crate::error::Result;
use crate::git::format::commit::GitCommit;
use crate::git::format::lfs::LfsPointer;
use crate::git::format::mode::GitMode;
use crate::git::format::object::GitKind;
use crate::git::format::tag::GitTag;
use crate::git::mapping::sink::{GitBody, GitObject, GitSink, copy_file};
use crate::object::{FileRef, Id, Source, TreePath};
use crate::progress::Progress;

/// `fossil import` reads no more of a line at a time.
const FOSSIL_LINE_BYTES: usize = 999;

/// Objects are passed by their Git ids, and named in the stream by marks.
pub(super) struct StreamWriter<'a> {
    out: &'a mut dyn Write,
    progress: &'a dyn Progress,
    marks: HashMap<Id, usize>,
    has_met_lfs: bool,
}

impl<'a> StreamWriter<'a> {
    pub fn new(out: &'a mut dyn Write, progress: &'a dyn Progress) -> Self {
        Self { out, progress, marks: HashMap::new(), has_met_lfs: false }
    }

    pub fn finish(&mut self) -> Result<()> {
        if self.has_met_lfs {
            self.progress.warn(
                "a stream has only the pointers of Git LFS files; `export --git` writes their contents too",
            );
        }
        // Git must see `done`, which Fossil refuses. Fossil takes the rest of a long comment for a line of
        // its own, and so is told to finish, and then that the last line is data.
        for command in ["checkpoint", "data 5"] {
            writeln!(self.out, "{:FOSSIL_LINE_BYTES$}{command}", "# For Fossil:")?;
        }
        Ok(writeln!(self.out, "done")?)
    }

    /// Writes the commit `id`. Its parents, and the blobs of `file_commands`, must come first.
    pub fn write_commit(
        &mut self,
        ref_name: &str,
        id: Id,
        commit: GitCommit,
        file_commands: &[u8],
    ) -> Result<()> {
        if commit.parents.is_empty() {
            // Otherwise whatever the ref is at would become the parent.
            writeln!(self.out, "reset {ref_name}")?;
        }
        let mark = self.mark(id);
        writeln!(self.out, "commit {ref_name}\nmark :{mark}")?;
        let author = commit.author.line("author");
        let committer = commit.committer.line("committer");
        self.out.write_all(&[&author, &committer, &commit.fields[..]].concat())?;
        self.write_data(GitBody::InMemory(commit.message))?;
        for (position, parent) in commit.parents.into_iter().enumerate() {
            let word = if position == 0 { "from" } else { "merge" };
            let mark = self.mark(parent);
            writeln!(self.out, "{word} :{mark}")?;
        }
        self.out.write_all(file_commands)?;
        Ok(writeln!(self.out)?)
    }

    /// Points a branch or a lightweight tag at a commit.
    pub fn write_reset(&mut self, ref_name: &str, commit: Id) -> Result<()> {
        let mark = self.mark(commit);
        Ok(writeln!(self.out, "reset {ref_name}\nfrom :{mark}\n")?)
    }

    pub fn write_tag(&mut self, tag: GitTag) -> Result<()> {
        let from = format!("\nfrom :{}\n", self.mark(tag.target));
        self.out
            .write_all(&[b"tag ", &tag.name[..], from.as_bytes(), &tag.tagger_line()].concat())?;
        self.write_data(GitBody::InMemory(tag.message))
    }

    /// The `M` line that puts a blob, or a submodule's commit, at `path`.
    pub fn modify_line(&mut self, mode: GitMode, id: Id, path: &TreePath) -> Vec<u8> {
        let start = match mode {
            GitMode::Submodule => format!("M {} {id} ", mode.octal()),
            _ => format!("M {} :{} ", mode.octal(), self.mark(id)),
        };
        [start.as_bytes(), &quote_path(path.as_bytes()), b"\n"].concat()
    }

    /// The mark of a blob or a commit, which gets the next one if it has none.
    fn mark(&mut self, id: Id) -> usize {
        let next = self.marks.len() + 1;
        *self.marks.entry(id).or_insert(next)
    }

    fn write_data(&mut self, body: GitBody) -> Result<()> {
        match body {
            GitBody::InMemory(bytes) => {
                writeln!(self.out, "data {}", bytes.len())?;
                self.out.write_all(&bytes)?;
            }
            GitBody::InStore(file, source) => {
                writeln!(self.out, "data {}", file.size)?;
                copy_file(source, file, self.out, self.progress)?;
            }
        }
        Ok(writeln!(self.out)?)
    }
}

/// Writes each blob once. Trees are not part of a stream.
impl GitSink for StreamWriter<'_> {
    fn put(&mut self, object: GitObject) -> Result<()> {
        if object.kind != GitKind::Blob || self.marks.contains_key(&object.id) {
            return Ok(());
        }
        let mark = self.mark(object.id);
        writeln!(self.out, "blob\nmark :{mark}")?;
        self.write_data(object.body)
    }

    fn put_lfs(&mut self, _: &LfsPointer, _: FileRef, _: &dyn Source) -> Result<()> {
        self.has_met_lfs = true;
        Ok(())
    }
}

/// The `D` line that removes `path`.
pub(super) fn delete_line(path: &TreePath) -> Vec<u8> {
    [b"D ", &quote_path(path.as_bytes())[..], b"\n"].concat()
}
