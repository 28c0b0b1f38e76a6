//! Telling revisions from paths, in a command line that has no `--` between them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::place::readings_of_place;
use crate::cli::context::CommandContext;
use crate::error::{Error, ErrorKind, Result};
use crate::history::ever_had;
use crate::object::TreePath;
use crate::work::{Work, shows_path};

#[derive(Default)]
pub(in crate::cli) struct Operands {
    /// Each is a name or a range.
    pub revisions: Vec<String>,
    pub paths: Vec<TreePath>,
    /// Whether any was written as `REV:PATH`.
    pub has_place: bool,
}

pub(in crate::cli) struct OperandReader<'a> {
    cx: &'a CommandContext<'a>,
    /// Its files count as known, as those of history do.
    work: Option<&'a Work>,
}

impl<'a> OperandReader<'a> {
    pub fn new(cx: &'a CommandContext<'a>, work: Option<&'a Work>) -> Self {
        Self { cx, work }
    }

    /// Reads up to `max_revisions` revisions, and then paths. A word that could be either is a revision.
    pub fn read(
        &self,
        words: &[OsString],
        max_revisions: usize,
        after_dashes: &[PathBuf],
    ) -> Result<Operands> {
        let mut operands = Operands::default();
        let mut has_plain_path = false;
        for word in words {
            let mut error = None;
            // That would be a range from `latest` to itself.
            if !has_plain_path && operands.revisions.len() < max_revisions && word != ".." {
                match self.add_revision(word, &mut operands) {
                    Ok(()) => continue,
                    Err(unknown) if unknown.kind() == ErrorKind::NotFound => error = Some(unknown),
                    Err(other) => return Err(other),
                }
            }
            // A revision that has been forgotten must not be taken for a file with its number as a name.
            let path = match (self.known_path(Path::new(word))?, error) {
                (_, Some(error)) if is_number(word) || !after_dashes.is_empty() => {
                    return Err(error);
                }
                (Some(path), _) => path,
                (None, Some(error)) => return Err(nor_a_path(error)),
                (None, None) if self.add_revision(word, &mut Operands::default()).is_ok() => {
                    return Err(Error::usage(format!(
                        "{} names a revision, where only a path can stand",
                        word.display()
                    ))
                    .with_hint("revisions come before paths; `--help` says how many"));
                }
                (None, None) => return Err(no_revision_has(&word.display())),
            };
            operands.paths.push(path);
            has_plain_path = true;
        }
        for path in self.cx.tree_paths(after_dashes)? {
            if !self.is_known(&path)? {
                self.cx.progress().warn(&no_revision_has(&path).to_string());
            }
            operands.paths.push(path);
        }
        Ok(operands)
    }

    /// Adds a name, a range or both parts of `REV:PATH`.
    fn add_revision(&self, word: &OsStr, operands: &mut Operands) -> Result<()> {
        let name = word.to_string_lossy();
        let Err(unknown) = self.cx.resolve_range(&name) else {
            if !is_number(word) && self.known_path(Path::new(word))?.is_some() {
                let warning =
                    format!("{name} is taken for a revision; for the path, write ./{name}");
                self.cx.progress().warn(&warning);
            }
            operands.revisions.push(name.into_owned());
            return Ok(());
        };
        // If no reading fits, the error for the whole word says the most.
        let reading = readings_of_place(self.cx, word).find_map(Result::ok).ok_or(unknown)?;
        if !self.is_known(&reading.path)? {
            return Err(no_revision_has(&reading.path));
        }
        if operands.has_place && !operands.paths.contains(&reading.path) {
            return Err(Error::usage("both sides must name the same path").with_hint(
                "for two files, use `diff` on a mount, or on the output of `revfs cat`",
            ));
        }
        operands.revisions.push(reading.revision.number.to_string());
        operands.paths = vec![reading.path];
        operands.has_place = true;
        Ok(())
    }

    pub fn known_path(&self, typed: &Path) -> Result<Option<TreePath>> {
        // What cannot be a path is none that is known.
        let Ok(path) = self.cx.tree_path(typed) else { return Ok(None) };
        Ok((!typed.as_os_str().is_empty() && self.is_known(&path)?).then_some(path))
    }

    fn is_known(&self, path: &TreePath) -> Result<bool> {
        Ok(path.is_root()
            || ever_had(self.cx.history(), path, None)?
            || self.work.map_or(Ok(false), |work| shows_path(work, path))?)
    }
}

fn is_number(word: &OsStr) -> bool {
    word.as_bytes().iter().all(u8::is_ascii_digit)
}

fn no_revision_has(path: &dyn std::fmt::Display) -> Error {
    Error::not_found(format!("no revision has {path}")).with_hint("`revfs find` searches by name")
}

fn nor_a_path(error: Error) -> Error {
    if !error.to_string().starts_with("unknown revision") {
        return error;
    }
    Error::not_found(format!("{error}, and no revision has such a path")).with_hint(
        "`revfs log --all` lists the revisions, and `revfs find` searches for files by name",
    )
}
