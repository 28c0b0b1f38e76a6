//! Importing a Fossil repository, through the stream that the `fossil` program writes.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufReader, PipeWriter, Read, Seek};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use super::dialect::Dialect;
use super::import::import_commits;
use crate::error::{Error, Result};
use crate::git::import::ref_updates::{ImportOptions, ImportReport};
use crate::progress::Progress;
use crate::work::Branches;

const PIPE_BUFFER_BYTES: usize = 1 << 20;
/// How much of Fossil's standard error a message shows.
const MAX_STDERR_BYTES: u64 = 4096;

/// `file` is an absolute path, and `search_path` is where the user's shell looks for programs.
pub(crate) fn import_fossil(
    branches: &Branches,
    file: &Path,
    search_path: Option<&OsStr>,
    progress: &dyn Progress,
) -> Result<ImportReport> {
    // Fossil notes in the home directory each repository that it opens.
    let home = tempfile::tempdir()?;
    // A file, since a pipe that nobody reads meanwhile could fill up and stop Fossil.
    let stderr = tempfile::tempfile()?;
    let (stream, stdout) = io::pipe()?;
    let mut child = spawn_export(file, home.path(), search_path, stdout, stderr.try_clone()?)?;

    let mut stream = BufReader::with_capacity(PIPE_BUFFER_BYTES, stream);
    let imported = import_commits(branches, &mut stream, Dialect::Fossil, progress);
    // With the pipe closed, Fossil cannot be left waiting to write.
    drop(stream);
    if imported.is_err() {
        // It may have ended already.
        _ = child.kill();
    }
    let status = child.wait()?;

    // A failed export can stop between two commands, so a stream that parsed proves nothing. But
    // if the import failed and a signal ended Fossil, the import's error is the one that explains.
    let was_stopped_by_us = imported.is_err() && status.code().is_none();
    if !status.success() && !was_stopped_by_us {
        let message = format!("`fossil export` failed ({status}): {}", read_stderr(stderr)?);
        let hint = "check the file with `fossil test-integrity -R FILE`";
        return Err(Error::failed(message).with_hint(hint));
    }
    imported?.update_refs(branches, ImportOptions::default(), progress)
}

/// Our copy of `stdout` is closed on return, so the stream ends when Fossil does.
fn spawn_export(
    file: &Path,
    home: &Path,
    search_path: Option<&OsStr>,
    stdout: PipeWriter,
    stderr: File,
) -> Result<Child> {
    let mut command = Command::new("fossil");
    command.args(["export", "--git", "-R"]).arg(file);
    command.current_dir(home).env_clear().env("HOME", home);
    if let Some(search_path) = search_path {
        command.env("PATH", search_path);
    }
    command.stdin(Stdio::null()).stdout(stdout).stderr(stderr);
    command.spawn().map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Error::failed("the `fossil` program is missing")
            .with_hint("install Fossil, or put it on the PATH"),
        _ => Error::from(error).during("cannot run `fossil`"),
    })
}

fn read_stderr(mut stderr: File) -> Result<String> {
    let mut text = Vec::new();
    stderr.rewind()?;
    stderr.take(MAX_STDERR_BYTES).read_to_end(&mut text)?;
    Ok(String::from_utf8_lossy(text.trim_ascii()).into_owned())
}
