//! Importing a Fossil repository, through the `fossil` program.
//!
//! `fossil export` gives the contents, check-ins and tags. But its lists of changed files come from a
//! cache that is wrong after a delta check-in. So those lists are replaced by the differences between
//! the check-ins' own manifests, and the result is imported as any other stream is.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::Path;
use std::process::Command;
use std::thread;

use gix::bstr::ByteSlice;
use nix::errno::Errno;

use super::import::import_commits;
use super::input::{excerpt, parse_number};
use super::path::quote_path;
use crate::error::{Error, Result};
use crate::git::import::ref_updates::{ImportOptions, ImportReport};
use crate::git::program::Program;
use crate::object::quote;
use crate::progress::Progress;
use crate::work::Branches;

/// Follows the rows of each check-in in the output of the queries.
const END_OF_ROWS: &str = "end";

/// `file` is an absolute path, and `search_path` is where the user's shell looks for programs.
pub(crate) fn import_fossil(
    branches: &Branches,
    file: &Path,
    search_path: Option<&OsStr>,
    progress: &dyn Progress,
) -> Result<ImportReport> {
    let fossil = Fossil { program: Program::new("fossil", search_path)?, file };
    let (reader, writer) = io::pipe()?;
    let (imported, written) = thread::scope(|scope| {
        let writing = scope.spawn(|| fossil.write_stream(&mut BufWriter::new(writer)));
        // The pipe is closed after this, so the other thread cannot be left waiting to write.
        let imported = import_commits(branches, &mut BufReader::new(reader), progress);
        (imported, writing.join().unwrap_or_else(|_| Err(Error::failed("a thread has failed"))))
    });
    match written {
        Ok(warnings) => {
            for warning in warnings {
                progress.warn(&warning);
            }
        }
        // The import stopped first, and says why.
        Err(error) if error.is(Errno::EPIPE) && imported.is_err() => {}
        Err(error) if error.hint().is_some() => return Err(error),
        Err(error) => {
            return Err(error.with_hint("check the file with `fossil test-integrity -R FILE`"));
        }
    }
    imported?.update_refs(branches, None, ImportOptions::default(), progress)
}

struct Fossil<'a> {
    program: Program<'a>,
    file: &'a Path,
}

/// What `fossil export` writes after the contents of the files.
#[derive(Default)]
struct Export {
    check_ins: Vec<CheckIn>,
    /// The commands, as they were written.
    tags: Vec<u8>,
}

#[derive(Default)]
struct CheckIn {
    ref_name: Vec<u8>,
    /// The command as it was written, after its first line and without its files.
    text: Vec<u8>,
    mark: u64,
    /// The mark of its primary parent.
    parent: Option<u64>,
    merged: Vec<u64>,
}

/// Which artifact each mark of the stream stands for, in both directions.
#[derive(Default)]
struct Marks {
    hash_of_check_in: HashMap<u64, String>,
    mark_of_content: HashMap<String, u64>,
}

impl Fossil<'_> {
    fn command(&self, subcommand: &str) -> Command {
        let mut command = self.program.command(subcommand);
        command.arg("-R").arg(self.file);
        command
    }

    /// Returns warnings of what it has left out.
    fn write_stream(&self, out: &mut dyn Write) -> Result<Vec<String>> {
        writeln!(out, "feature done")?;
        let marks_file = self.program.scratch().join("marks");
        let mut running = self
            .program
            .start(self.command("export").args(["--git", "--export-marks"]).arg(&marks_file))?;
        let export = split_export(&mut running.output, out);
        let Export { check_ins, tags } = running.finish_with(export)?;
        let marks = Marks::parse(&fs::read_to_string(marks_file)?)?;

        let queries = self.program.scratch().join("queries");
        write_queries(&check_ins, &marks, &mut BufWriter::new(File::create(&queries)?))?;
        let mut running = self
            .program
            .start(self.command("sql").arg("--readonly").stdin(File::open(queries)?))?;
        let written = self.write_check_ins(&check_ins, &marks, &mut running.output, out);
        let warnings = running.finish_with(written)?;
        out.write_all(&tags)?;
        writeln!(out, "\ndone")?;
        out.flush()?;
        Ok(warnings)
    }

    /// `answers` is the output of the queries.
    fn write_check_ins(
        &self,
        check_ins: &[CheckIn],
        marks: &Marks,
        answers: &mut dyn BufRead,
        out: &mut dyn Write,
    ) -> Result<Vec<String>> {
        let mut rows = answers.lines();
        let mut next_row = || rows.next().ok_or_else(|| unexpected(b"the end of the output"));
        let mut warnings = Vec::new();
        if next_row()?? != "0" {
            warnings.push("wiki pages, tickets, technotes and forum posts are left out".to_owned());
        }
        if let Some(branch) = branch_with_other_leaves(check_ins) {
            warnings.push(format!(
                "a branch with several leaves, such as {}, points at the last; `revfs log --all` lists the others",
                quote(branch.trim_ascii())
            ));
        }
        let mut first_missing = None;
        for CheckIn { ref_name, text, parent, .. } in check_ins {
            if parent.is_none() {
                // Otherwise whatever the ref is at would become the parent.
                out.write_all(&[b"reset ", &ref_name[..]].concat())?;
            }
            out.write_all(&[b"commit ", &ref_name[..], text].concat())?;
            loop {
                let row = next_row()??;
                if row == END_OF_ROWS {
                    break;
                }
                let missing = self.write_change(&row, marks, out)?;
                first_missing = first_missing.or(missing);
            }
            writeln!(out)?;
        }
        warnings.extend(first_missing.map(|path| {
            format!("files whose contents Fossil has shunned or not received are left out, such as {path}")
        }));
        Ok(warnings)
    }

    /// Writes the command for one row of a query. Returns the path if Fossil lacks its content.
    fn write_change(
        &self,
        row: &str,
        marks: &Marks,
        out: &mut dyn Write,
    ) -> Result<Option<String>> {
        let [name, hash, permission, is_present] = Vec::from_iter(row.split('|'))[..] else {
            return Err(unexpected(row.as_bytes()));
        };
        let name = hex::decode(name).map_err(|_| unexpected(row.as_bytes()))?;
        let path = quote_path(&name);
        if hash.is_empty() || is_present != "1" {
            out.write_all(&[b"D ", &path[..], b"\n"].concat())?;
            return Ok((!hash.is_empty()).then(|| quote(&name).into_owned()));
        }
        let mode = match permission {
            _ if permission.contains('x') => "100755",
            _ if permission.contains('l') => "120000",
            _ => "100644",
        };
        if let Some(mark) = marks.mark_of_content.get(hash) {
            out.write_all(&[format!("M {mode} :{mark} ").as_bytes(), &path, b"\n"].concat())?;
            return Ok(None);
        }
        // The export takes contents from the same cache, which lacks a check-in with no parent here.
        let content = self.program.output(self.command("artifact").arg(hash))?;
        out.write_all(&[format!("M {mode} inline ").as_bytes(), &path].concat())?;
        writeln!(out, "\ndata {}", content.len())?;
        out.write_all(&content)?;
        writeln!(out)?;
        Ok(None)
    }
}

/// The full name of a branch that has a check-in with no child, other than its last.
fn branch_with_other_leaves(check_ins: &[CheckIn]) -> Option<&[u8]> {
    let parents: HashSet<&u64> =
        check_ins.iter().flat_map(|it| it.parent.iter().chain(&it.merged)).collect();
    let mut seen = HashSet::new();
    let is_other_leaf =
        |it: &&CheckIn| !seen.insert(it.ref_name.clone()) && !parents.contains(&it.mark);
    check_ins.iter().rev().find(is_other_leaf).map(|it| &it.ref_name[..])
}

/// Passes the contents of the files on to `out`, and returns the rest.
fn split_export(input: &mut dyn BufRead, out: &mut dyn Write) -> Result<Export> {
    let mut export = Export::default();
    let mut line = Vec::new();
    while input.read_until(b'\n', &mut line)? > 0 {
        let (word, rest) = line.split_once_str(" ").unwrap_or((&line, b""));
        let number =
            || parse_number(rest.trim_ascii().strip_prefix(b":").unwrap_or(rest.trim_ascii()));
        let data_bytes = if word == b"data" { number()? } else { 0 };
        match (word, export.check_ins.last_mut()) {
            (b"tag", _) => {
                export.tags.extend(&line);
                input.read_to_end(&mut export.tags)?;
            }
            (b"commit", _) => {
                export.check_ins.push(CheckIn { ref_name: rest.to_vec(), ..CheckIn::default() });
            }
            (_, None) => {
                out.write_all(&line)?;
                io::copy(&mut input.take(data_bytes), out)?;
            }
            (b"M" | b"D" | b"deleteall\n" | b"\n", Some(_)) => {}
            (_, Some(check_in)) => {
                match word {
                    b"mark" => check_in.mark = number()?,
                    b"merge" => check_in.merged.push(number()?),
                    b"from" => check_in.parent = Some(number()?),
                    _ => {}
                }
                check_in.text.extend(&line);
                input.take(data_bytes).read_to_end(&mut check_in.text)?;
                if word == b"data" {
                    check_in.text.push(b'\n');
                }
            }
        }
        line.clear();
    }
    Ok(export)
}

impl Marks {
    /// Each line is like `c14 :15 HASH`, with `b` for a file's content.
    fn parse(text: &str) -> Result<Self> {
        let mut marks = Self::default();
        for line in text.lines() {
            let malformed = || unexpected(line.as_bytes());
            let (kind, rest) = line.split_once(" :").ok_or_else(malformed)?;
            let (mark, hash) = rest.split_once(' ').ok_or_else(malformed)?;
            // A hash goes into a query.
            if !hash.bytes().all(|byte| byte.is_ascii_hexdigit()) {
                return Err(malformed());
            }
            let mark = parse_number(mark.as_bytes())?;
            if kind.starts_with('c') {
                marks.hash_of_check_in.insert(mark, hash.to_owned());
            } else {
                marks.mark_of_content.insert(hash.to_owned(), mark);
            }
        }
        Ok(marks)
    }
}

/// One query counts what is no check-in. Then each check-in has one for the files that differ from its
/// parent's, as `NAME IN HEX|HASH|PERMISSION|WHETHER THE CONTENT IS THERE`. Removals have no hash, and come
/// first, so that a file is gone before a directory takes its name.
fn write_queries(check_ins: &[CheckIn], marks: &Marks, out: &mut dyn Write) -> Result<()> {
    let files = |mark: u64, side: &str| -> Result<String> {
        let hash = marks.hash_of_check_in.get(&mark);
        let hash = hash.ok_or_else(|| unexpected(format!(":{mark}").as_bytes()))?;
        Ok(format!(
            "SELECT filename, uuid, coalesce(perm, '') AS perm, {side} AS is_new FROM files_of_checkin('{hash}')"
        ))
    };
    writeln!(out, ".bail on\n.mode list\n.headers off")?;
    writeln!(out, "SELECT count(*) FROM event WHERE type IN ('w', 't', 'e', 'f');")?;
    for check_in in check_ins {
        let mut both = files(check_in.mark, "1")?;
        if let Some(parent) = check_in.parent {
            both += &format!(" UNION ALL {}", files(parent, "0")?);
        }
        writeln!(
            out,
            "SELECT hex(filename), hash, permission, (SELECT size >= 0 FROM blob WHERE uuid = hash) FROM \
             (SELECT filename, max(iif(is_new, uuid, '')) AS hash, max(iif(is_new, perm, '')) AS permission \
             FROM ({both}) GROUP BY filename HAVING count(*) = 1 OR min(uuid || perm) <> max(uuid || perm)) \
             ORDER BY hash <> '', filename;\nSELECT '{END_OF_ROWS}';"
        )?;
    }
    Ok(out.flush()?)
}

fn unexpected(text: &[u8]) -> Error {
    Error::failed(format!("`fossil` has printed what was not expected: {}", excerpt(text)))
}
