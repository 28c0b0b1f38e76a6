//! The commands of a stream. Nothing here knows what a mark or a reference stands for.

use bytes::Bytes;
use gix::bstr::ByteSlice;

use super::Dialect;
use super::input::{Blob, Input, excerpt, number, truncated};
use super::path::{self, Path};
use crate::error::{Error, Result};
use crate::git::{GitMode, Ident, parse_id};
use crate::object::{Id, Sink};

/// A way to name an object.
pub(super) enum Handle {
    Mark(u64),
    Id(Id),
    Ref(Bytes),
}

pub(super) enum Command {
    Blob {
        mark: Option<u64>,
        blob: Blob,
    },
    /// Its changes follow, from [`Parser::change`].
    Commit(Box<CommitStart>),
    Tag(Box<TagCommand>),
    Reset {
        name: Bytes,
        from: Option<Handle>,
    },
    Alias {
        mark: u64,
        to: Handle,
    },
}

pub(super) struct CommitStart {
    pub name: Bytes,
    pub mark: Option<u64>,
    pub author: Ident,
    pub committer: Ident,
    /// The encoding and the signatures, as the commit has them in Git.
    pub fields: Bytes,
    pub message: Bytes,
    pub from: Option<Handle>,
    pub merges: Vec<Handle>,
}

pub(super) struct TagCommand {
    pub name: Bytes,
    pub mark: Option<u64>,
    pub from: Handle,
    pub tagger: Option<Ident>,
    pub message: Bytes,
}

pub(super) enum FileChange {
    Modify { mode: GitMode, data: Data, path: Path },
    Delete(Path),
    Copy(Path, Path),
    Rename(Path, Path),
}

pub(super) enum Data {
    Inline(Blob),
    Earlier(Handle),
}

pub(super) struct Parser<'a> {
    pub input: Input<'a>,
    /// Where the contents of files go.
    sink: &'a dyn Sink,
    dialect: Dialect,
    /// Whether the stream has promised to end with `done`.
    awaits_done: bool,
    /// Whether any commit has ended with the optional empty line.
    ends_commits: bool,
    /// Whether the stream stopped in a commit that lacks the empty line which others had.
    pub seems_cut: bool,
}

impl<'a> Parser<'a> {
    pub fn new(input: Input<'a>, sink: &'a dyn Sink, dialect: Dialect) -> Self {
        Self { input, sink, dialect, awaits_done: false, ends_commits: false, seems_cut: false }
    }

    /// The next command that has an effect. `None` at the end of the stream.
    pub fn command(&mut self) -> Result<Option<Command>> {
        while let Some(line) = self.input.line()? {
            if line.ends_with(b"\r") {
                return Err(Error::failed(
                    "a line ends in CRLF, so the byte counts cannot be trusted",
                )
                .with_hint(
                    "write the stream again, with a shell that does not convert line ends",
                ));
            }
            let (word, rest) = line.split_once_str(" ").unwrap_or((&line, b""));
            let name = line.slice_ref(rest);
            return Ok(Some(match (word, rest) {
                (b"blob", b"") => Command::Blob { mark: self.mark()?, blob: self.blob()? },
                (b"commit", [_, ..]) => Command::Commit(Box::new(self.commit(name)?)),
                (b"tag", [_, ..]) => Command::Tag(Box::new(self.tag(name)?)),
                (b"reset", [_, ..]) => Command::Reset { name, from: self.handle("from ")? },
                (b"alias", b"") => {
                    let mark = number(&self.input.require("mark :")?)?;
                    Command::Alias { mark, to: handle(&self.input.require("to ")?)? }
                }
                (b"done", b"") => return Ok(None),
                (b"feature", feature) => {
                    self.feature(feature)?;
                    continue;
                }
                (b"" | b"checkpoint", b"") | (b"progress" | b"option", _) => continue,
                _ => return Err(unknown(&line)),
            }));
        }
        if self.awaits_done {
            Err(truncated("without the `done` that it promised"))
        } else {
            Ok(None)
        }
    }

    /// The next change of the current commit.
    pub fn change(&mut self) -> Result<Option<FileChange>> {
        Ok(Some(if let Some(rest) = self.input.take("M ")? {
            self.modify(&rest)?
        } else if let Some(rest) = self.input.take("D ")? {
            FileChange::Delete(path::parse(&rest, self.dialect)?)
        } else if let Some(rest) = self.input.take("C ")? {
            path::parse_pair(&rest).map(|(from, to)| FileChange::Copy(from, to))?
        } else if let Some(rest) = self.input.take("R ")? {
            path::parse_pair(&rest).map(|(from, to)| FileChange::Rename(from, to))?
        } else if let Some(rest) = self.input.take("deleteall")? {
            rest.is_empty()
                .then(|| FileChange::Delete(Path::new()))
                .ok_or_else(|| unknown(&rest))?
        } else {
            let next = self.input.peek()?;
            self.seems_cut = self.ends_commits && next.is_none();
            self.ends_commits |= next.is_some_and(Bytes::is_empty);
            return Ok(None);
        }))
    }

    fn feature(&mut self, feature: &[u8]) -> Result<()> {
        match feature {
            b"done" => self.awaits_done = true,
            b"force" | b"date-format=raw" | b"date-format=raw-permissive" => {}
            _ => {
                return Err(Error::failed(format!(
                    "the feature {} is not supported",
                    excerpt(feature)
                )));
            }
        }
        Ok(())
    }

    fn blob(&mut self) -> Result<Blob> {
        self.input.take("original-oid ")?;
        self.input.blob(self.sink)
    }

    fn commit(&mut self, name: Bytes) -> Result<CommitStart> {
        let mark = self.mark()?;
        self.input.take("original-oid ")?;
        let author = self.input.take("author ")?.as_deref().map(ident).transpose()?;
        let committer = ident(&self.input.require("committer ")?)?;
        let (fields, message, from) = (self.fields()?, self.input.text()?, self.handle("from ")?);
        let merges =
            std::iter::from_fn(|| self.handle("merge ").transpose()).collect::<Result<_>>()?;
        let author = author.unwrap_or_else(|| committer.clone());
        Ok(CommitStart { name, mark, author, committer, fields, message, from, merges })
    }

    /// In a commit the encoding comes before the signatures, and in a stream after them.
    fn fields(&mut self) -> Result<Bytes> {
        let mut signatures = Vec::new();
        for (command, key) in [("gpgsig sha1", "gpgsig "), ("gpgsig sha256", "gpgsig-sha256 ")] {
            if self.input.take(command)?.is_some() {
                let folded = self.input.text()?.trim_ascii_end().replace("\n", "\n ");
                signatures.extend([key.as_bytes(), &folded, b"\n"].concat());
            }
        }
        let encoding =
            self.input.take("encoding ")?.map(|name| [b"encoding ", &name[..], b"\n"].concat());
        Ok([encoding.unwrap_or_default(), signatures].concat().into())
    }

    fn tag(&mut self, name: Bytes) -> Result<TagCommand> {
        let (mark, from) = (self.mark()?, handle(&self.input.require("from ")?)?);
        self.input.take("original-oid ")?;
        let tagger = self.input.take("tagger ")?.as_deref().map(ident).transpose()?;
        Ok(TagCommand { name, mark, from, tagger, message: self.input.text()? })
    }

    fn modify(&mut self, rest: &[u8]) -> Result<FileChange> {
        let [mode, data, path] = rest.splitn(3, |byte| *byte == b' ').collect::<Vec<_>>()[..]
        else {
            return Err(Error::failed(format!(
                "`M` needs a mode, data and a path, not {}",
                excerpt(rest)
            )));
        };
        let mode = match mode {
            b"100644" | b"644" => GitMode::File,
            b"100755" | b"755" => GitMode::Executable,
            b"120000" => GitMode::Symlink,
            b"160000" => GitMode::Submodule,
            _ => return Err(Error::failed(format!("the mode {} is not supported", excerpt(mode)))),
        };
        let path = path::parse(path, self.dialect)?;
        let data = match data {
            b"inline" => Data::Inline(self.input.blob(self.sink)?),
            _ => Data::Earlier(handle(data)?),
        };
        Ok(FileChange::Modify { mode, data, path })
    }

    fn mark(&mut self) -> Result<Option<u64>> {
        self.input.take("mark :")?.as_deref().map(number).transpose()
    }

    fn handle(&mut self, prefix: &str) -> Result<Option<Handle>> {
        self.input.take(prefix)?.as_deref().map(handle).transpose()
    }
}

fn handle(text: &[u8]) -> Result<Handle> {
    if let Some(digits) = text.strip_prefix(b":") {
        return number(digits).map(Handle::Mark);
    }
    let name = || Handle::Ref(Bytes::copy_from_slice(text.strip_suffix(b"^0").unwrap_or(text)));
    Ok(parse_id(text).map_or_else(name, Handle::Id))
}

fn ident(line: &[u8]) -> Result<Ident> {
    let ident = Ident::parse(line);
    let digits = |text: &[u8]| number(text).is_ok();
    let has_date = ident.date.split_once_str(" ").is_some_and(|(secs, zone)| {
        let secs = secs.strip_prefix(b"-").unwrap_or(secs);
        digits(secs) && matches!(zone, [b'+' | b'-', zone @ ..] if digits(zone))
    });
    let error = || Error::failed(format!("{} is not `NAME <ADDRESS> SECONDS ZONE`", excerpt(line)));
    has_date.then_some(ident).ok_or_else(error)
}

fn unknown(line: &[u8]) -> Error {
    Error::failed(format!("the command {} is unknown or not supported", excerpt(line))).with_hint(
        "the input must be a fast-import stream as `git fast-export` writes it, with no change of \
         line ends or encoding",
    )
}
