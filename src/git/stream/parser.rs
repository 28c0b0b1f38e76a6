//! Parsing the commands of a stream. Nothing here knows what a mark or a ref stands for.

use bytes::Bytes;
use gix::bstr::ByteSlice;

use super::command::{CommitCommand, DataRef, FileCommand, ObjectSpec, StreamCommand, TagCommand};
use super::input::{StreamInput, excerpt, parse_number, truncated};
use super::path::{StreamPath, parse_path, parse_path_pair};
use crate::error::{Error, Result};
use crate::git::format::commit::ENCODING_FIELD;
use crate::git::format::ident::Ident;
use crate::git::format::mode::GitMode;
use crate::git::format::object::parse_id;
use crate::object::Sink;

/// How each kind of signature begins in a stream, and in a commit.
const SIGNATURES: [(&str, &str); 2] =
    [("gpgsig sha1", "gpgsig "), ("gpgsig sha256", "gpgsig-sha256 ")];

const SHA1_DIGITS: usize = 40;
const SHA256_DIGITS: usize = 64;

pub(super) struct StreamParser<'a> {
    input: StreamInput<'a>,
    /// Where the contents of files go.
    sink: &'a dyn Sink,
    /// Whether the stream has promised to end with `done`.
    awaits_done: bool,
    /// Whether any commit has ended with the optional empty line.
    ends_commits_with_empty_line: bool,
    seems_truncated: bool,
}

impl<'a> StreamParser<'a> {
    pub fn new(input: StreamInput<'a>, sink: &'a dyn Sink) -> Self {
        Self {
            input,
            sink,
            awaits_done: false,
            ends_commits_with_empty_line: false,
            seems_truncated: false,
        }
    }

    /// The offset of the last line that was looked at.
    pub fn line_start(&self) -> u64 {
        self.input.line_start()
    }

    /// Whether the stream stopped in a commit that lacks the empty line which others had.
    pub fn seems_truncated(&self) -> bool {
        self.seems_truncated
    }

    /// The next command that has an effect. `None` at the end of the stream.
    pub fn next_command(&mut self) -> Result<Option<StreamCommand>> {
        while let Some(line) = self.input.next_line()? {
            if line.ends_with(b"\r") {
                return Err(converted_line_ends());
            }
            let (word, rest) = line.split_once_str(" ").unwrap_or((&line, b""));
            let command = match (word, rest) {
                (b"blob", b"") => self.blob()?,
                (b"commit", [_, ..]) => self.commit(line.slice_ref(rest))?,
                (b"tag", [_, ..]) => self.tag(line.slice_ref(rest))?,
                (b"reset", [_, ..]) => self.reset(line.slice_ref(rest))?,
                (b"alias", b"") => self.alias()?,
                (b"done", b"") => return Ok(None),
                (b"feature", feature) => {
                    self.enable_feature(feature)?;
                    continue;
                }
                (b"" | b"checkpoint", b"") | (b"progress" | b"option", _) => continue,
                _ => return Err(unknown_command(&line)),
            };
            return Ok(Some(command));
        }
        if self.awaits_done {
            return Err(truncated("without the `done` that it promised"));
        }
        Ok(None)
    }

    /// The next file command of the current commit. `None` at the end of the commit.
    pub fn next_file_command(&mut self) -> Result<Option<FileCommand>> {
        if let Some(rest) = self.input.take("M ")? {
            return self.modify(&rest).map(Some);
        }
        if let Some(rest) = self.input.take("D ")? {
            return Ok(Some(FileCommand::Delete(parse_path(&rest)?)));
        }
        if let Some(rest) = self.input.take("C ")? {
            let (from, to) = parse_path_pair(&rest)?;
            return Ok(Some(FileCommand::Copy { from, to }));
        }
        if let Some(rest) = self.input.take("R ")? {
            let (from, to) = parse_path_pair(&rest)?;
            return Ok(Some(FileCommand::Rename { from, to }));
        }
        if let Some(rest) = self.input.take("deleteall")? {
            if !rest.is_empty() {
                return Err(unknown_command(&rest));
            }
            return Ok(Some(FileCommand::Delete(StreamPath::new())));
        }
        let next = self.input.peek()?;
        self.seems_truncated = self.ends_commits_with_empty_line && next.is_none();
        self.ends_commits_with_empty_line |= next.is_some_and(Bytes::is_empty);
        Ok(None)
    }

    fn enable_feature(&mut self, feature: &[u8]) -> Result<()> {
        match feature {
            b"done" => self.awaits_done = true,
            b"force" | b"date-format=raw" | b"date-format=raw-permissive" => {}
            _ => {
                let feature = excerpt(feature);
                return Err(Error::failed(format!("the feature {feature} is not supported")));
            }
        }
        Ok(())
    }

    fn blob(&mut self) -> Result<StreamCommand> {
        let mark = self.optional_mark()?;
        self.skip_original_oid()?;
        let blob = self.input.store_blob(self.sink)?;
        Ok(StreamCommand::Blob { mark, blob })
    }

    fn commit(&mut self, ref_name: Bytes) -> Result<StreamCommand> {
        let mark = self.optional_mark()?;
        self.skip_original_oid()?;
        let author = self.optional_ident("author ")?;
        let committer = parse_ident(&self.input.require("committer ")?)?;
        let fields = self.commit_fields()?;
        let message = self.input.read_text()?;
        let from = self.optional_object("from ")?;
        let mut merges = Vec::new();
        while let Some(merge) = self.optional_object("merge ")? {
            merges.push(merge);
        }
        let author = author.unwrap_or_else(|| committer.clone());
        let commit =
            CommitCommand { ref_name, mark, author, committer, fields, message, from, merges };
        Ok(StreamCommand::Commit(Box::new(commit)))
    }

    /// In a commit the encoding comes before the signatures, and in a stream after them.
    fn commit_fields(&mut self) -> Result<Bytes> {
        let mut signatures = Vec::new();
        for (command, key) in SIGNATURES {
            if self.input.take(command)?.is_some() {
                // A field goes on over the lines that start with a space.
                let folded = self.input.read_text()?.trim_ascii_end().replace("\n", "\n ");
                signatures.extend([key.as_bytes(), &folded, b"\n"].concat());
            }
        }
        Ok(match self.input.take("encoding ")? {
            Some(name) => [ENCODING_FIELD, &name, b"\n", &signatures].concat().into(),
            None => signatures.into(),
        })
    }

    fn tag(&mut self, name: Bytes) -> Result<StreamCommand> {
        let mark = self.optional_mark()?;
        let from = parse_object_spec(&self.input.require("from ")?)?;
        self.skip_original_oid()?;
        let tagger = self.optional_ident("tagger ")?;
        let message = self.input.read_text()?;
        Ok(StreamCommand::Tag(Box::new(TagCommand { name, mark, from, tagger, message })))
    }

    fn reset(&mut self, ref_name: Bytes) -> Result<StreamCommand> {
        Ok(StreamCommand::Reset { ref_name, from: self.optional_object("from ")? })
    }

    fn alias(&mut self) -> Result<StreamCommand> {
        let mark = parse_number(&self.input.require("mark :")?)?;
        let to = parse_object_spec(&self.input.require("to ")?)?;
        Ok(StreamCommand::Alias { mark, to })
    }

    /// `rest` is what follows `M` on its line.
    fn modify(&mut self, rest: &[u8]) -> Result<FileCommand> {
        let words: Vec<&[u8]> = rest.splitn(3, |byte| *byte == b' ').collect();
        let [mode, data, path] = words[..] else {
            let found = excerpt(rest);
            return Err(Error::failed(format!("`M` needs a mode, data and a path, not {found}")));
        };
        let mode = parse_mode(mode)?;
        let path = parse_path(path)?;
        let data = match data {
            b"inline" => DataRef::Inline(self.input.store_blob(self.sink)?),
            // Only its start can be kept of a submodule's SHA-256 id.
            _ if mode == GitMode::Submodule && data.len() == SHA256_DIGITS => {
                DataRef::Earlier(parse_object_spec(&data[..SHA1_DIGITS])?)
            }
            _ => DataRef::Earlier(parse_object_spec(data)?),
        };
        Ok(FileCommand::Modify { mode, data, path })
    }

    /// Every id is worked out here, so the one that a stream claims is of no use.
    fn skip_original_oid(&mut self) -> Result<()> {
        self.input.take("original-oid ")?;
        Ok(())
    }

    fn optional_mark(&mut self) -> Result<Option<u64>> {
        self.input.take("mark :")?.as_deref().map(parse_number).transpose()
    }

    fn optional_ident(&mut self, prefix: &str) -> Result<Option<Ident>> {
        self.input.take(prefix)?.as_deref().map(parse_ident).transpose()
    }

    fn optional_object(&mut self, prefix: &str) -> Result<Option<ObjectSpec>> {
        self.input.take(prefix)?.as_deref().map(parse_object_spec).transpose()
    }
}

fn parse_mode(mode: &[u8]) -> Result<GitMode> {
    match mode {
        b"100644" | b"644" => Ok(GitMode::File),
        b"100755" | b"755" => Ok(GitMode::Executable),
        b"120000" => Ok(GitMode::Symlink),
        b"160000" => Ok(GitMode::Submodule),
        _ => Err(Error::failed(format!("the mode {} is not supported", excerpt(mode)))),
    }
}

fn parse_object_spec(text: &[u8]) -> Result<ObjectSpec> {
    if let Some(digits) = text.strip_prefix(b":") {
        return parse_number(digits).map(ObjectSpec::Mark);
    }
    // Zeros stand for no commit, with ids of either length.
    let text = if text == [b'0'; SHA256_DIGITS] { &text[..SHA1_DIGITS] } else { text };
    if let Some(id) = parse_id(text) {
        return Ok(ObjectSpec::Id(id));
    }
    // `REF^0` is how a stream goes on from a branch of an earlier import.
    let name = text.strip_suffix(b"^0").unwrap_or(text);
    Ok(ObjectSpec::Ref(Bytes::copy_from_slice(name)))
}

/// Unlike an ident in a repository, one in a stream must have a date.
fn parse_ident(line: &[u8]) -> Result<Ident> {
    let ident = Ident::parse(line);
    if !is_raw_date(&ident.date) {
        let found = excerpt(line);
        return Err(Error::failed(format!("{found} is not `NAME <ADDRESS> SECONDS ZONE`")));
    }
    Ok(ident)
}

/// Whether `date` is `SECONDS ZONE`, of whatever values.
fn is_raw_date(date: &[u8]) -> bool {
    let Some((secs, [b'+' | b'-', zone @ ..])) = date.split_once_str(" ") else { return false };
    let secs = secs.strip_prefix(b"-").unwrap_or(secs);
    parse_number(secs).is_ok() && parse_number(zone).is_ok()
}

fn converted_line_ends() -> Error {
    Error::failed("a line ends in CRLF, so the byte counts cannot be trusted")
        .with_hint("write the stream again, with a shell that does not convert line ends")
}

fn unknown_command(line: &[u8]) -> Error {
    Error::failed(format!("the command {} is unknown or not supported", excerpt(line))).with_hint(
        "the input must be a fast-import stream as `git fast-export` writes it, with no change of \
         line ends or encoding",
    )
}
