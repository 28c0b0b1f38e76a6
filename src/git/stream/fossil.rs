//! Importing a Fossil repository, through the stream that the `fossil` program writes.

use std::ffi::OsStr;
use std::io::{BufReader, ErrorKind, Read, Seek};
use std::path::Path;
use std::process::{Command, Stdio};

use super::Dialect;
use super::import::read_stream;
use crate::error::{Error, Result};
use crate::git::{ImportOptions, ImportReport};
use crate::progress::Progress;
use crate::work::Branches;

/// `file` is an absolute path, and `search_path` is where the user's shell looks for programs.
pub(crate) fn import_fossil(
    branches: &Branches,
    file: &Path,
    search_path: Option<&OsStr>,
    progress: &dyn Progress,
) -> Result<ImportReport> {
    // Fossil notes in the home directory each repository that it opens.
    let (home, mut complaints) = (tempfile::tempdir()?, tempfile::tempfile()?);
    let (stream, stream_end) = std::io::pipe()?;
    let mut child = Command::new("fossil")
        .args(["export", "--git", "-R"])
        .arg(file)
        .current_dir(&home)
        .env_clear()
        .env("HOME", home.path())
        .envs(search_path.map(|path| ("PATH", path)))
        .stdin(Stdio::null())
        .stdout(stream_end)
        .stderr(complaints.try_clone()?)
        .spawn()
        .map_err(|error| match error.kind() {
            ErrorKind::NotFound => Error::failed("the `fossil` program is missing")
                .with_hint("install Fossil, or put it on the PATH"),
            _ => Error::from(error).during("cannot run `fossil`"),
        })?;
    let read = read_stream(
        branches,
        &mut BufReader::with_capacity(1 << 20, stream),
        Dialect::Fossil,
        progress,
    );
    if read.is_err() {
        // It may have ended already.
        _ = child.kill();
    }
    let status = child.wait()?;
    // A failed export can stop between two commands, so a stream that parsed proves nothing.
    if !status.success() && (read.is_ok() || status.code().is_some()) {
        let mut said = Vec::new();
        complaints.rewind()?;
        complaints.take(4096).read_to_end(&mut said)?;
        let message = format!(
            "`fossil export` failed ({status}): {}",
            String::from_utf8_lossy(said.trim_ascii())
        );
        return Err(
            Error::failed(message).with_hint("check the file with `fossil test-integrity -R FILE`")
        );
    }
    read?.settle(branches, ImportOptions::default(), progress)
}
